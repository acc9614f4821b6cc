package gateway

import (
	"flag"

	"github.com/larchmesh/larch/gateway/classic"
	"github.com/larchmesh/larch/gateway/internal/access"
)

func init() {
	extensions = append(extensions, func(*flag.FlagSet) mount { return mountClassic })
}

func mountClassic(s *server) error {
	handler := classic.New(s.ctx, classic.Config{API: s.api, Routed: s.routed, Protocol: s.env.Protocol, DB: s.db})
	s.handle("/api/", access.ByMethod, handler)
	s.handle("/api/clear", access.Write, handler) // a GET that changes things
	return nil
}
