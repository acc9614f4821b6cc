// Package rpc gives every service the same gRPC server and client: validation,
// tracing, health, reflection, bounds, and the secret that the services share.
package rpc

import (
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/services/telemetry"
)

const (
	// MaxRequestBytes bounds every request.
	MaxRequestBytes = 512 << 10
	// MaxHeaderBytes bounds a request's metadata, which gRPC would let be 16 MiB.
	MaxHeaderBytes = 32 << 10
	// HandshakeTimeout is how long a new connection may stay silent.
	HandshakeTimeout = 10 * time.Second
	maxStreams       = 1024
	// callWorkers keep their stacks, which a new goroutine must grow for each call.
	// Calls beyond them still get one.
	callWorkers = 16
	// Fixed windows for flow control spare each call the ping with which gRPC
	// would size them.
	streamWindow     = 256 << 10
	connectionWindow = 1 << 20
	// stopGrace is how long calls in progress get at shutdown. Followers never
	// finish by themselves.
	stopGrace = 500 * time.Millisecond

	unixPrefix = "unix:"
	// maxSocketPath is what fits in sockaddr_un on Linux.
	maxSocketPath = 107
)

// Config is what servers and clients share.
type Config struct {
	// Secret, if set, must come with every call but a health check.
	Secret    string
	Log       *slog.Logger
	Telemetry telemetry.Telemetry
	// Admit, if set, may refuse a unary call before its request is read, which is
	// earlier than an interceptor can. done is called when the call has been handled.
	Admit func(ctx context.Context, method string) (done func(), err error)
}

// A Server is a gRPC server with health and reflection. It starts as SERVING.
type Server struct {
	*grpc.Server
	config Config
	health *health.Server
}

// NewServer returns a server. Interceptors in options run before validation.
func NewServer(config Config, options ...grpc.ServerOption) *Server {
	options = append([]grpc.ServerOption{
		grpc.MaxRecvMsgSize(MaxRequestBytes), grpc.MaxConcurrentStreams(maxStreams), grpc.NumStreamWorkers(callWorkers),
		grpc.MaxHeaderListSize(MaxHeaderBytes), grpc.ConnectionTimeout(HandshakeTimeout),
		grpc.StaticStreamWindowSize(streamWindow), grpc.StaticConnWindowSize(connectionWindow),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: keepaliveTime / 2, PermitWithoutStream: true}),
	}, options...)
	options = append(options, grpc.ChainUnaryInterceptor(config.guardUnary), grpc.ChainStreamInterceptor(config.guardStream))
	config.Telemetry.LogTo(config.Log)
	if config.Telemetry.Tracing() {
		options = append(options, grpc.StatsHandler(config.serverTracer()))
	}
	s := &Server{Server: grpc.NewServer(options...), config: config, health: health.NewServer()}
	grpc_health_v1.RegisterHealthServer(s, s.health)
	reflection.Register(s.Server)
	return s
}

// RegisterService serves a service. A caller without the secret is refused before
// its request is read, or it could fill the memory with requests that never end.
func (s *Server) RegisterService(service *grpc.ServiceDesc, implementation any) {
	guarded := *service
	guarded.Methods = nil
	for _, method := range service.Methods {
		method.Handler = s.config.admitting("/"+service.ServiceName+"/"+method.MethodName, method.Handler)
		guarded.Methods = append(guarded.Methods, method)
	}
	s.Server.RegisterService(&guarded, implementation)
}

// SetServing sets what health checks answer.
func (s *Server) SetServing(serving bool) {
	state := grpc_health_v1.HealthCheckResponse_NOT_SERVING
	if serving {
		state = grpc_health_v1.HealthCheckResponse_SERVING
	}
	s.health.SetServingStatus("", state)
}

// Run serves until ctx ends, and then returns nil.
func (s *Server) Run(ctx context.Context, listener net.Listener) error {
	patience, hangUp := context.WithCancel(context.Background())
	stop := func() { hangUp(); s.Stop() }
	defer hangUp()
	served := make(chan error, 1)
	go func() { served <- s.Serve(impatientListener{listener, patience}) }()
	select {
	case err := <-served:
		stop()
		return err
	case <-ctx.Done():
	}
	impatience := time.AfterFunc(stopGrace, stop)
	defer impatience.Stop()
	s.GracefulStop()
	if err := <-served; !errors.Is(err, grpc.ErrServerStopped) { // stopped before it began
		return err
	}
	return nil
}

// An impatientListener closes its newest connections when patience ends. Even
// gRPC's Stop waits for one that has not finished its handshake.
type impatientListener struct {
	net.Listener
	patience context.Context
}

func (l impatientListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err == nil {
		forget := context.AfterFunc(l.patience, func() { _ = conn.Close() })
		time.AfterFunc(HandshakeTimeout, func() { forget() })
	}
	return conn, err
}

// Listen opens "unix:PATH" or "HOST:PORT". A socket is for its owner only, and
// replaces one that a dead process left behind.
func Listen(address string) (net.Listener, error) {
	path, isSocket := strings.CutPrefix(address, unixPrefix)
	if !isSocket {
		return net.Listen("tcp", address)
	}
	if len(path) > maxSocketPath {
		return nil, fmt.Errorf("socket path %s is over %d bytes: choose a shorter one", path, maxSocketPath)
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	if info, err := os.Lstat(path); err == nil && info.Mode()&fs.ModeSocket != 0 {
		if conn, err := net.Dial("unix", path); err == nil {
			return nil, errors.Join(fmt.Errorf("%s is in use: is the service running already?", path), conn.Close())
		}
		if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	listener, err := net.Listen("unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

func isHealthCheck(method string) bool { return strings.HasPrefix(method, "/grpc.health.v1.Health/") }

func (c Config) authorize(ctx context.Context, method string) error {
	if c.Secret == "" || isHealthCheck(method) {
		return nil
	}
	for _, given := range metadata.ValueFromIncomingContext(ctx, "authorization") {
		if subtle.ConstantTimeCompare([]byte(given), []byte(bearer+c.Secret)) == 1 {
			return nil
		}
	}
	return status.Error(codes.Unauthenticated, "wrong or missing secret: the services of a node must share one secret file")
}

func (c Config) admitting(method string, handle grpc.MethodHandler) grpc.MethodHandler {
	return func(service any, ctx context.Context, receive func(any) error, intercept grpc.UnaryServerInterceptor) (any, error) {
		if err := c.authorize(ctx, method); err != nil {
			return nil, err
		}
		if c.Admit != nil {
			done, err := c.Admit(ctx, method)
			if err != nil {
				return nil, err
			}
			defer done()
		}
		return handle(service, ctx, receive, intercept)
	}
}

func (c Config) guardUnary(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	// Again, for a service that was registered on the embedded server.
	if err := c.authorize(ctx, info.FullMethod); err != nil {
		return nil, err
	}
	if message, ok := request.(proto.Message); ok {
		if err := Validate(message); err != nil {
			return nil, err
		}
	}
	response, err := handle(ctx, request)
	return response, Status(err)
}

func (c Config) guardStream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	if err := c.authorize(stream.Context(), info.FullMethod); err != nil {
		return err
	}
	return Status(handle(service, validatingStream{stream}))
}

type validatingStream struct{ grpc.ServerStream }

func (s validatingStream) RecvMsg(request any) error {
	if err := s.ServerStream.RecvMsg(request); err != nil {
		return err
	}
	if message, ok := request.(proto.Message); ok {
		return Validate(message)
	}
	return nil
}
