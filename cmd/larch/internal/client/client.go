// Package client talks to a node's gateway for the command line. It finds the
// gateway, turns names into addresses, resumes streams, and words failures so
// that they say what to do next.
package client

import (
	"context"
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	connectTimeout = 10 * time.Second
	// callTimeout bounds a call that has no deadline of its own.
	callTimeout      = time.Minute
	maxResponseBytes = 16 << 20
)

// A Client has every service of the public API.
type Client struct {
	larchv1.MessageServiceClient
	larchv1.NodeServiceClient
	larchv1.RadioServiceClient
	larchv1.ContactServiceClient
	larchv1.GroupServiceClient
	larchv1.ProbeServiceClient
	larchv1.SensorServiceClient

	conn   *grpc.ClientConn
	target target
}

// Dial returns a client, which connects on first use.
func Dial(settings *Settings) (*Client, error) {
	t, err := settings.target()
	if err != nil {
		return nil, err
	}
	transport := insecure.NewCredentials()
	if t.tls != nil {
		transport = credentials.NewTLS(t.tls)
	}
	conn, err := grpc.NewClient("passthrough:///"+t.address,
		grpc.WithTransportCredentials(transport), grpc.WithPerRPCCredentials(bearer(t.token)),
		grpc.WithContextDialer(dial), grpc.WithUnaryInterceptor(bounded),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxResponseBytes)),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 2 * time.Second},
			MinConnectTimeout: connectTimeout,
		}))
	if err != nil {
		return nil, Errorf(BadInput, "--gateway: %v", err)
	}
	return &Client{
		larchv1.NewMessageServiceClient(conn), larchv1.NewNodeServiceClient(conn), larchv1.NewRadioServiceClient(conn),
		larchv1.NewContactServiceClient(conn), larchv1.NewGroupServiceClient(conn), larchv1.NewProbeServiceClient(conn),
		larchv1.NewSensorServiceClient(conn), conn, t,
	}, nil
}

// Close ends the connection.
func (c *Client) Close() error { return c.conn.Close() }

// Address returns the gateway's host and port.
func (c *Client) Address() string { return c.target.address }

// dial has Go's TCP keep-alives, which gRPC's own dialer turns off. They tell a
// quiet stream that its node has lost power.
func dial(ctx context.Context, address string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}

func bounded(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, callTimeout)
		defer cancel()
	}
	return invoke(ctx, method, request, reply, conn, options...)
}

type bearer string

func (b bearer) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	if b == "" {
		return nil, nil
	}
	return map[string]string{"authorization": "Bearer " + string(b)}, nil
}

func (bearer) RequireTransportSecurity() bool { return false }
