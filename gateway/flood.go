package gateway

import (
	"flag"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func init() {
	extensions = append(extensions, func(*flag.FlagSet) mount { return mountFlood })
}

func mountFlood(s *server) error {
	publish(s, &larchv1.FloodService_ServiceDesc, s.routed, larchv1.NewFloodServiceClient, larchv1.RegisterFloodServiceHandlerClient)
	return nil
}
