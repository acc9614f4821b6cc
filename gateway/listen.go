package gateway

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/net/netutil"

	"github.com/larchmesh/larch/gateway/internal/access"
	"github.com/larchmesh/larch/gateway/internal/tokens"
	"github.com/larchmesh/larch/services/store"
)

const (
	// maxConnections bounds each port; further callers wait their turn.
	maxConnections = 1024
	endpointsFile  = "gateway.json"
)

// Endpoints says how to reach a gateway from its own host.
type Endpoints struct {
	// URL is REST's, as in "http://127.0.0.1:8080".
	URL string `json:"url"`
	// GRPC is a host and port.
	GRPC          string `json:"grpc"`
	TokenRequired bool   `json:"tokenRequired"`
	// Certificate is the path of the TLS certificate, if both ports use TLS.
	Certificate string `json:"certificate,omitempty"`
}

type storedEndpoints struct {
	Format int `json:"format"`
	Endpoints
}

// ReadEndpoints returns where the gateway of a data folder last served.
func ReadEndpoints(dataDir string) (Endpoints, error) {
	path := filepath.Join(dataDir, endpointsFile)
	data, err := os.ReadFile(path)
	if err != nil {
		return Endpoints{}, err
	}
	var stored storedEndpoints
	if err := json.Unmarshal(data, &stored); err != nil {
		return Endpoints{}, fmt.Errorf("%s: %w", path, err)
	}
	return stored.Endpoints, nil
}

// Tokens are the tokens of one data folder. They can change while its gateway runs.
type Tokens = tokens.Store

// TokensIn returns the tokens of a data folder.
func TokensIn(dataDir string) *Tokens { return tokens.In(dataDir) }

type ports struct {
	http, grpc net.Listener
	tls        *tls.Config
	Endpoints
}

func (s *server) listen() (p *ports, err error) {
	p = &ports{}
	if p.http, err = s.open("--port", s.settings.Port); err != nil {
		return nil, err
	}
	if p.grpc, err = s.open("--grpc-port", s.settings.grpcPort()); err != nil {
		return nil, err
	}
	p.TokenRequired = s.settings.requireToken || p.exposed()
	p.URL, p.GRPC = "http://"+dialable(p.http), dialable(p.grpc)
	if !s.settings.tls && s.settings.tlsCert == "" {
		return p, nil
	}
	p.URL = "https://" + dialable(p.http)
	if p.Certificate, err = filepath.Abs(cmp.Or(s.settings.tlsCert, filepath.Join(s.env.DataDir, "gateway.crt"))); err != nil {
		return nil, err
	}
	key := cmp.Or(s.settings.tlsKey, filepath.Join(s.env.DataDir, "gateway.key"))
	if s.settings.tlsCert == "" {
		if err := access.SelfSign(p.Certificate, key); err != nil {
			return nil, fmt.Errorf("make a TLS certificate: %w", err)
		}
	}
	p.tls, err = access.LoadTLS(p.Certificate, key)
	return p, err
}

func (s *server) open(setting string, port int) (net.Listener, error) {
	if _, _, err := net.SplitHostPort(s.settings.Listen); err == nil {
		return nil, fmt.Errorf("--listen %q has a port: give the host alone, and the port with --port", s.settings.Listen)
	}
	// An empty host would mean every interface.
	host := cmp.Or(strings.Trim(s.settings.Listen, "[] "), "127.0.0.1")
	listener, err := net.Listen("tcp", net.JoinHostPort(host, strconv.Itoa(port)))
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("port %d is taken: stop the program that uses it, or choose another with %s", port, setting)
	}
	if err != nil {
		return nil, fmt.Errorf("--listen %s with %s %d: %w", host, setting, port, err)
	}
	s.onStop(func() error {
		_ = listener.Close() // its server has closed it, if it came to serve
		return nil
	})
	return netutil.LimitListener(listener, maxConnections), nil
}

// exposed goes by what was bound, not by what the host's name looked like.
func (p *ports) exposed() bool {
	return !p.http.Addr().(*net.TCPAddr).IP.IsLoopback() || !p.grpc.Addr().(*net.TCPAddr).IP.IsLoopback()
}

func dialable(listener net.Listener) string {
	address := *listener.Addr().(*net.TCPAddr)
	if address.IP.IsUnspecified() {
		address.IP = net.IPv4(127, 0, 0, 1)
	}
	return address.String()
}

func mountGuard(p *ports) mount {
	return func(s *server) error {
		config := access.Config{
			ReadRate: s.settings.readRate, WriteRate: s.settings.writeRate, MaxFollowers: s.settings.maxFollowers, Log: s.env.Log,
		}
		if p.TokenRequired {
			config.Tokens = tokens.In(s.env.DataDir)
			if err := config.Tokens.Init(); err != nil {
				return err
			}
		}
		s.guard = access.NewGuard(config)
		s.handle("/v1/session", access.Public, http.HandlerFunc(s.guard.ServeSession))
		return nil
	}
}

func (s *server) announce(p *ports) {
	s.env.Log.Info("serving the API", "url", p.URL, "grpc", p.GRPC)
	if p.TokenRequired {
		s.env.Log.Info("the API requires a token: 'larch token show' prints it", "file", tokens.In(s.env.DataDir).FirstPath())
	}
	if p.exposed() && p.tls == nil {
		s.env.Log.Warn("tokens and messages cross the network in clear: add --tls unless you trust it", "listen", p.http.Addr())
	}
	path := filepath.Join(s.env.DataDir, endpointsFile)
	data, err := json.Marshal(storedEndpoints{Format: 1, Endpoints: p.Endpoints})
	if old, _ := os.ReadFile(path); err == nil && !bytes.Equal(old, data) {
		err = store.WriteFile(path, data)
	}
	if err != nil {
		s.env.Log.Warn("cannot note the API's address for local clients", "error", err)
	}
	if s.settings.Serving != nil {
		s.settings.Serving(p.Endpoints)
	}
}
