package rpc

import (
	"context"
	"slices"

	"go.opentelemetry.io/contrib/instrumentation/google.golang.org/grpc/otelgrpc"
	"go.opentelemetry.io/otel/metric/noop"
	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/stats"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func (c Config) serverTracer() stats.Handler {
	return tracer{otelgrpc.NewServerHandler(c.tracing()...), func(ctx context.Context) bool {
		return len(metadata.ValueFromIncomingContext(ctx, "traceparent")) > 0
	}}
}

func (c Config) clientTracer() stats.Handler {
	return tracer{otelgrpc.NewClientHandler(c.tracing()...), func(ctx context.Context) bool {
		return trace.SpanContextFromContext(ctx).IsSampled()
	}}
}

func (c Config) tracing() []otelgrpc.Option {
	return []otelgrpc.Option{
		otelgrpc.WithTracerProvider(c.Telemetry.TracerProvider()), otelgrpc.WithPropagators(c.Telemetry.Propagator()),
		otelgrpc.WithMeterProvider(noop.NewMeterProvider()),
	}
}

// A tracer traces the calls that are made within a trace, but for health checks
// and the calls that move frames: a frame names its own trace, and has spans
// that say more.
type tracer struct {
	stats.Handler
	inTrace func(context.Context) bool
}

var frameCalls = []string{
	larchv1.SyncdService_EnqueueFrame_FullMethodName, larchv1.SyncdService_WithdrawFrame_FullMethodName,
	larchv1.RadiodService_Transmit_FullMethodName,
}

type tracedKey struct{}

func (t tracer) TagRPC(ctx context.Context, call *stats.RPCTagInfo) context.Context {
	traced := t.inTrace(ctx) && !isHealthCheck(call.FullMethodName) && !slices.Contains(frameCalls, call.FullMethodName)
	// Set either way: a handler passes its context on to the calls that it makes.
	if ctx = context.WithValue(ctx, tracedKey{}, traced); traced {
		return t.Handler.TagRPC(ctx, call)
	}
	return ctx
}

func (t tracer) HandleRPC(ctx context.Context, event stats.RPCStats) {
	if traced, _ := ctx.Value(tracedKey{}).(bool); traced {
		t.Handler.HandleRPC(ctx, event)
	}
}
