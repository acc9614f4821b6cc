package rpc

import (
	"context"
	"fmt"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
)

const (
	bearer = "Bearer "
	// keepaliveTime is the shortest that gRPC allows.
	keepaliveTime    = 10 * time.Second
	keepaliveTimeout = 5 * time.Second
	// maxResponseBytes leaves room for a page of large messages.
	maxResponseBytes = 16 << 20
)

// Dial returns a connection to another service at "unix:PATH" or "HOST:PORT".
// It connects on first use, and within a second of the service coming back.
func Dial(config Config, address string, options ...grpc.DialOption) (*grpc.ClientConn, error) {
	options = append([]grpc.DialOption{
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy(),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 20 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 800 * time.Millisecond},
			MinConnectTimeout: 5 * time.Second,
		}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: keepaliveTime, Timeout: keepaliveTimeout}),
		grpc.WithStaticStreamWindowSize(streamWindow), grpc.WithStaticConnWindowSize(connectionWindow),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxResponseBytes)),
	}, options...)
	if config.Secret != "" {
		options = append(options, grpc.WithPerRPCCredentials(secret(config.Secret)))
	}
	if config.Telemetry.Tracing() {
		options = append(options, grpc.WithStatsHandler(config.clientTracer()))
	}
	target := address
	if !strings.HasPrefix(address, unixPrefix) {
		// gRPC's own resolver keeps a name for 30 s, and a restarted container may
		// have a new address. This way each attempt resolves it afresh.
		target = "passthrough:///" + address
	}
	conn, err := grpc.NewClient(target, options...)
	if err != nil {
		return nil, fmt.Errorf("address %q: %w", address, err)
	}
	return conn, nil
}

type secret string

func (s secret) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{"authorization": bearer + string(s)}, nil
}

func (secret) RequireTransportSecurity() bool { return false }
