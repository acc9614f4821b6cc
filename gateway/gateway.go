// Package gateway serves a node's public API over gRPC and REST. It keeps the
// contacts and the tokens, and passes all else on to the service that owns it.
package gateway

import (
	"context"
	"errors"
	"flag"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"

	"github.com/larchmesh/larch/gateway/internal/access"
	"github.com/larchmesh/larch/gateway/internal/api"
	"github.com/larchmesh/larch/gateway/internal/rest"
	"github.com/larchmesh/larch/services/daemon"
	"github.com/larchmesh/larch/services/rpc"
	"github.com/larchmesh/larch/services/store"
)

const (
	idleTimeout = 2 * time.Minute
	// answerTimeout outlasts a traceroute on the slowest modem. Streams renew it.
	answerTimeout = 30 * time.Minute
	stopGrace     = 500 * time.Millisecond
)

// A mount adds a part to a gateway that is about to serve.
type mount func(*server) error

// extensions are the gateway's optional parts. Each adds itself from a file of
// its own, declares its settings, and returns what mounts it:
//
//	func init() {
//		extensions = append(extensions, func(flags *flag.FlagSet) mount {
//			return func(s *server) error {
//				s.handle("GET /api/clear", access.Write, handler)
//				return nil
//			}
//		})
//	}
var extensions []func(*flag.FlagSet) mount

// server is one running gateway, and what its parts have to work with.
type server struct {
	env      daemon.Env
	settings Settings
	// ctx ends when the gateway stops, which then waits for the tasks.
	ctx   context.Context
	tasks *errgroup.Group
	// api is the public API, also for use from inside, past the guard:
	// larchv1.NewMessageServiceClient(s.api).
	api *api.Router
	// dhtd is nil if the protocol has no directory.
	radiod, syncd, routed, dhtd *api.Backend
	db                          *store.Shared
	metrics                     *prometheus.Registry

	guard     *access.Guard
	mux       *http.ServeMux
	registers []restRegistration
	closers   []func() error
}

// Run serves until ctx ends. It needs no other service to be up.
func Run(ctx context.Context, env daemon.Env, settings Settings) (err error) {
	if err := settings.check(); err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	s := &server{env: env, settings: settings, api: &api.Router{}, mux: http.NewServeMux()}
	s.tasks, s.ctx = errgroup.WithContext(ctx)
	defer func() {
		stop()
		err = errors.Join(err, s.tasks.Wait())
		for _, closer := range s.closers {
			err = errors.Join(err, closer())
		}
	}()
	ports, err := s.listen()
	if err != nil {
		return err
	}
	mounts := []mount{mountGuard(ports), mountServices, mountNode, mountFrames, mountEther, mountContacts, mountMetrics}
	for _, mount := range append(append(mounts, settings.mounts...), mountREST) {
		if err := mount(s); err != nil {
			return err
		}
	}
	s.serveGRPC(ports)
	s.serveHTTP(ports)
	s.announce(ports)
	<-s.ctx.Done()
	return nil
}

// handle serves a pattern of http.ServeMux behind the guard. A console takes "/".
func (s *server) handle(pattern string, need access.Need, handler http.Handler) {
	s.mux.Handle(pattern, s.guard.Protect(need, handler))
}

// onStop has closer called once nothing is served any more.
func (s *server) onStop(closer func() error) { s.closers = append(s.closers, closer) }

func (s *server) serveGRPC(ports *ports) {
	options := append([]grpc.ServerOption{
		grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionIdle: idleTimeout}),
		grpc.ChainUnaryInterceptor(s.recoverUnary, s.keepCallTrace),
		grpc.ChainStreamInterceptor(s.recoverStream, s.guard.Streams(s.api)),
	}, api.Timeouts()...)
	if ports.tls != nil {
		options = append(options, grpc.Creds(credentials.NewTLS(ports.tls)))
	}
	server := rpc.NewServer(rpc.Config{Log: s.env.Log, Telemetry: s.env.Telemetry, Admit: s.guard.Unary(s.api)}, options...)
	s.api.Register(server)
	s.tasks.Go(func() error { return server.Run(s.ctx, ports.grpc) })
}

func (s *server) serveHTTP(ports *ports) {
	requests, endRequests := context.WithCancelCause(context.Background())
	server := &http.Server{
		Handler: s.traced(http.HandlerFunc(s.route)), TLSConfig: ports.tls.Clone(),
		MaxHeaderBytes: rpc.MaxHeaderBytes, ReadHeaderTimeout: rpc.HandshakeTimeout, WriteTimeout: answerTimeout, IdleTimeout: idleTimeout,
		// Any stranger can cause these, with a failed handshake.
		ErrorLog:    slog.NewLogLogger(s.env.Log.Handler(), slog.LevelDebug),
		BaseContext: func(net.Listener) context.Context { return requests },
	}
	s.tasks.Go(func() (err error) {
		if ports.tls != nil {
			err = server.ServeTLS(ports.http, "", "")
		} else {
			err = server.Serve(ports.http)
		}
		if errors.Is(err, http.ErrServerClosed) {
			return nil
		}
		return err
	})
	s.tasks.Go(func() error {
		<-s.ctx.Done()
		endRequests(rest.ErrStopping)
		grace, cancel := context.WithTimeout(context.Background(), stopGrace)
		defer cancel()
		if server.Shutdown(grace) != nil {
			return server.Close()
		}
		return nil
	})
}
