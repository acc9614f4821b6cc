package rpc

import (
	"context"
	"strings"

	"go.opentelemetry.io/contrib/instrumentation/google.golang.org/grpc/otelgrpc"
	"go.opentelemetry.io/otel/metric/noop"
	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/stats"
)

func (c Config) serverTracer() stats.Handler {
	return tracer{otelgrpc.NewServerHandler(c.tracing()...), func(ctx context.Context) bool {
		return len(metadata.ValueFromIncomingContext(ctx, "traceparent")) > 0
	}}
}

func (c Config) clientTracer() stats.Handler {
	return tracer{otelgrpc.NewClientHandler(c.tracing()...), func(ctx context.Context) bool {
		return trace.SpanContextFromContext(ctx).IsValid()
	}}
}

func (c Config) tracing() []otelgrpc.Option {
	return []otelgrpc.Option{
		otelgrpc.WithTracerProvider(c.Telemetry.TracerProvider()), otelgrpc.WithPropagators(c.Telemetry.Propagator()),
		otelgrpc.WithMeterProvider(noop.NewMeterProvider()),
	}
}

// A tracer leaves out the calls that would bury the spans that matter: polls,
// the virtual air's own, and those for frames that serve no message.
type tracer struct {
	stats.Handler
	inTrace func(context.Context) bool
}

type tracedKey struct{}

func (t tracer) TagRPC(ctx context.Context, call *stats.RPCTagInfo) context.Context {
	service, method, _ := strings.Cut(strings.TrimPrefix(call.FullMethodName, "/"), "/")
	traced := true
	switch {
	case isHealthCheck(call.FullMethodName) || method == "Attach" || service == "larch.v1.EtherService":
		traced = false
	case service == "larch.v1.SyncdService" || service == "larch.v1.RadiodService":
		traced = t.inTrace(ctx)
	}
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
