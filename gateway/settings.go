package gateway

import (
	"errors"
	"flag"
	"fmt"
)

const (
	// DefaultPort is the port of REST and the console.
	DefaultPort = 8080
	// grpcPortOffset takes 8080 to 9090, and lets nodes that share a host differ
	// in one setting.
	grpcPortOffset = 1010
	maxPort        = 65535
	maxRate        = 10_000_000
	// mostFollowers is as many as routed takes, and half of a port's connections.
	mostFollowers = 512
)

// Settings are the gateway's. Bind gives them their defaults.
type Settings struct {
	// Listen is the host to serve on.
	Listen string
	// Port is HTTP's, or 0 for any free one. GRPCPort is 0 for 1010 above Port.
	Port, GRPCPort int
	// Ether is the address of a virtual air to show under /v1/ether, if any.
	Ether string
	// Serving, if set, is called once both ports are open.
	Serving func(Endpoints)

	requireToken        bool
	tls                 bool
	tlsCert, tlsKey     string
	readRate, writeRate int
	maxFollowers        int
	mounts              []mount
}

// Bind declares the settings and their defaults.
func (s *Settings) Bind(flags *flag.FlagSet) {
	flags.StringVar(&s.Listen, "listen", "127.0.0.1", "the `host` that the API serves on; any but loopback requires a token")
	flags.IntVar(&s.Port, "port", DefaultPort, "the port of the REST API; 0 takes a free one")
	flags.IntVar(&s.GRPCPort, "grpc-port", 0, "the port of the gRPC API; by default 1010 above --port, which makes 9090")
	flags.BoolVar(&s.requireToken, "require-token", false, "require a token on loopback too, as behind a reverse proxy")
	flags.BoolVar(&s.tls, "tls", false, "serve both ports over TLS, with a self-signed certificate unless --tls-cert gives one")
	flags.StringVar(&s.tlsCert, "tls-cert", "", "a PEM `file` with the TLS certificate and its chain")
	flags.StringVar(&s.tlsKey, "tls-key", "", "a PEM `file` with the key of --tls-cert")
	flags.IntVar(&s.readRate, "read-rate", 20000, "the most reads a second from one client address")
	flags.IntVar(&s.writeRate, "write-rate", 500, "the most writes a second from one client address")
	flags.IntVar(&s.maxFollowers, "max-followers", 256, "the most streams that may be open at once")
	s.mounts = nil
	for _, bind := range extensions {
		s.mounts = append(s.mounts, bind(flags))
	}
}

func (s *Settings) check() error {
	switch {
	case s.Port < 0 || s.Port > maxPort:
		return fmt.Errorf("--port %d is outside 0 to %d", s.Port, maxPort)
	case s.GRPCPort < 0 || s.GRPCPort > maxPort:
		return fmt.Errorf("--grpc-port %d is outside 0 to %d", s.GRPCPort, maxPort)
	case s.Port != 0 && s.Port == s.GRPCPort:
		return fmt.Errorf("--port and --grpc-port are both %d: each needs its own", s.Port)
	case (s.tlsCert == "") != (s.tlsKey == ""):
		return errors.New("--tls-cert and --tls-key go together: give both")
	case min(s.readRate, s.writeRate) < 1 || max(s.readRate, s.writeRate) > maxRate:
		return fmt.Errorf("--read-rate and --write-rate must each be from 1 to %d", maxRate)
	case s.maxFollowers < 1 || s.maxFollowers > mostFollowers:
		return fmt.Errorf("--max-followers is %d: want 1 to %d", s.maxFollowers, mostFollowers)
	}
	return nil
}

func (s *Settings) grpcPort() int {
	if s.GRPCPort != 0 || s.Port == 0 || s.Port+grpcPortOffset > maxPort {
		return s.GRPCPort
	}
	return s.Port + grpcPortOffset
}
