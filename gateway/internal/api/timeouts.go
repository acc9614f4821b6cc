package api

import (
	"context"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/tap"
)

const (
	// RequestTimeout is how long a request may take to arrive.
	RequestTimeout = 30 * time.Second
	// StallLimit ends a stream that is not being read. Its client can resume.
	StallLimit = time.Minute
)

// A watchdog cuts its call off when its timer fires.
type watchdog struct {
	*time.Timer
	cut context.CancelFunc
}

type watchdogKey struct{}

// Timeouts returns the options that apply both limits to gRPC, which would wait
// for ever. A call that passes one ends as CANCELLED: only a context from a tap
// interrupts a blocked read or write, and gRPC then chooses the status.
func Timeouts() []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.InTapHandle(func(ctx context.Context, _ *tap.Info) (context.Context, error) {
			ctx, cancel := context.WithCancel(ctx)
			dog := watchdog{time.AfterFunc(RequestTimeout, cancel), cancel}
			// Else a refused call would stay in memory until the timer fires.
			context.AfterFunc(ctx, func() { dog.Stop() })
			return context.WithValue(ctx, watchdogKey{}, dog), nil
		}),
		grpc.ChainUnaryInterceptor(func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
			watchdogOf(ctx).Stop()
			return handle(ctx, request)
		}),
		grpc.ChainStreamInterceptor(func(service any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
			return handle(service, watchedStream{stream, watchdogOf(stream.Context())})
		}),
	}
}

// Cut ends a gRPC call under Timeouts, even if it is blocked on its client.
func Cut(call context.Context) { watchdogOf(call).cut() }

func watchdogOf(ctx context.Context) watchdog { return ctx.Value(watchdogKey{}).(watchdog) }

type watchedStream struct {
	grpc.ServerStream
	watchdog watchdog
}

func (s watchedStream) RecvMsg(request any) error {
	defer s.watchdog.Stop()
	return s.ServerStream.RecvMsg(request)
}

func (s watchedStream) SendMsg(message any) error {
	s.watchdog.Reset(StallLimit)
	defer s.watchdog.Stop()
	return s.ServerStream.SendMsg(message)
}
