package api

import (
	"context"
	"errors"
	"io"
	"time"

	"go.opentelemetry.io/otel/propagation"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/services/rpc"
	"github.com/larchmesh/larch/services/telemetry"
)

// openWait is how long a stream's caller waits to learn whether a service that
// sends no early headers refuses the request.
const openWait = 250 * time.Millisecond

// A Backend is a connection to a service behind the gateway, for generated
// clients. Its errors name the service when that is at fault.
type Backend struct {
	Name      string
	conn      *grpc.ClientConn
	telemetry telemetry.Telemetry
}

// Dial returns a backend, which need not be up yet.
func Dial(config rpc.Config, name, address string) (*Backend, error) {
	conn, err := rpc.Dial(config, address)
	if err != nil {
		return nil, err
	}
	return &Backend{Name: name, conn: conn, telemetry: config.Telemetry}, nil
}

// Close ends the connection.
func (b *Backend) Close() error { return b.conn.Close() }

// Invoke calls a method.
func (b *Backend) Invoke(ctx context.Context, name string, request, reply any, options ...grpc.CallOption) error {
	return b.explain(b.conn.Invoke(b.outgoing(ctx), name, request, reply, options...))
}

// NewStream opens a stream.
func (b *Backend) NewStream(ctx context.Context, desc *grpc.StreamDesc, name string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	stream, err := b.conn.NewStream(b.outgoing(ctx), desc, name, options...)
	return stream, b.explain(err)
}

func (b *Backend) follow(ctx context.Context, m *Method, request proto.Message, sink Sink) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := b.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true}, m.Name)
	if err != nil {
		return err
	}
	// A failure to send shows, with its status, in RecvMsg.
	_ = stream.SendMsg(request)
	_ = stream.CloseSend()
	if accepted(stream) {
		if err := sink.Open(); err != nil {
			return err
		}
	}
	for {
		message := m.output.New().Interface()
		if err := stream.RecvMsg(message); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return b.explain(err)
		}
		if err := sink.Send(message); err != nil {
			return err
		}
	}
}

// accepted is false if the stream ends before its headers.
func accepted(stream grpc.ClientStream) bool {
	answered := make(chan bool, 1)
	go func() {
		header, _ := stream.Header() // returns when the stream's context ends
		answered <- header != nil
	}()
	select {
	case ok := <-answered:
		return ok
	case <-time.After(openWait):
		return true
	}
}

// outgoing drops the caller's metadata, which may hold a token. Its trace goes
// on even if the gateway itself exports none.
func (b *Backend) outgoing(ctx context.Context) context.Context {
	carrier := propagation.MapCarrier{}
	if !b.telemetry.Tracing() {
		b.telemetry.Propagator().Inject(ctx, carrier)
	}
	return metadata.NewOutgoingContext(ctx, metadata.New(carrier))
}

func (b *Backend) explain(err error) error {
	switch code := status.Code(err); {
	case code == codes.Unauthenticated:
		// The caller's token is not what is wrong.
		return status.Errorf(codes.Unavailable, "%s refuses the gateway: give both the same --secret-file", b.Name)
	case code == codes.Unavailable && b.conn.GetState() != connectivity.Ready:
		return status.Errorf(codes.Unavailable, "%s is not running, or cannot be reached at %s", b.Name, b.conn.Target())
	case code == codes.Unavailable:
		named := status.Convert(err).Proto()
		named.Message = b.Name + ": " + named.GetMessage()
		return status.ErrorProto(named)
	}
	return err
}
