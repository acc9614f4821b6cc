// Package telemetry sets up OpenTelemetry for one service of one node. Nothing
// is global, because a process may run many, and nothing is exported unless the
// standard OTEL_* variables ask for it.
package telemetry

import (
	"context"
	"fmt"
	"os"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"
)

const scope = "github.com/larchmesh/larch"

// Telemetry is one service's tracing. The zero value records nothing.
type Telemetry struct {
	traces *sdktrace.TracerProvider
}

// New starts the exporters that the environment asks for.
func New(ctx context.Context, service, node, version string) (Telemetry, error) {
	if !exports("TRACES") {
		return Telemetry{}, nil
	}
	identity, err := resource.New(ctx, resource.WithAttributes(
		attribute.String("service.name", service), attribute.String("service.namespace", "larch"),
		attribute.String("service.instance.id", node), attribute.String("service.version", version),
	), resource.WithFromEnv())
	if err != nil {
		return Telemetry{}, fmt.Errorf("OTEL_RESOURCE_ATTRIBUTES: %w", err)
	}
	var exporter sdktrace.SpanExporter
	switch protocol := setting("TRACES", "PROTOCOL"); protocol {
	case "grpc":
		exporter, err = otlptracegrpc.New(ctx)
	case "", "http/protobuf":
		exporter, err = otlptracehttp.New(ctx)
	default:
		err = fmt.Errorf("OTEL_EXPORTER_OTLP_PROTOCOL is %q: want grpc or http/protobuf", protocol)
	}
	if err != nil {
		return Telemetry{}, fmt.Errorf("trace exporter: %w", err)
	}
	// The batcher drops spans when its queue is full, so a dead collector slows nothing.
	return Telemetry{traces: sdktrace.NewTracerProvider(
		sdktrace.WithBatcher(exporter), sdktrace.WithResource(identity), sdktrace.WithIDGenerator(messageIDs{}),
	)}, nil
}

// Tracing reports whether spans are exported.
func (t Telemetry) Tracing() bool { return t.traces != nil }

// TracerProvider returns the provider, for instrumentation libraries.
func (t Telemetry) TracerProvider() trace.TracerProvider {
	if t.traces == nil {
		return noop.NewTracerProvider()
	}
	return t.traces
}

// Tracer returns the tracer for Larch's own spans.
func (t Telemetry) Tracer() trace.Tracer { return t.TracerProvider().Tracer(scope) }

// Propagator carries trace context in gRPC, HTTP and NATS headers.
func (Telemetry) Propagator() propagation.TextMapPropagator { return propagation.TraceContext{} }

// Shutdown sends what is buffered, for as long as ctx allows.
func (t Telemetry) Shutdown(ctx context.Context) error {
	if t.traces == nil {
		return nil
	}
	return t.traces.Shutdown(ctx)
}

// exports reports whether a signal, such as TRACES, has somewhere to go.
func exports(signal string) bool {
	exporter := os.Getenv("OTEL_" + signal + "_EXPORTER")
	if strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true") || exporter == "none" {
		return false
	}
	return exporter == "otlp" || setting(signal, "ENDPOINT") != ""
}

// setting returns a signal's own OTLP variable, or else the general one.
func setting(signal, name string) string {
	if value := os.Getenv("OTEL_EXPORTER_OTLP_" + signal + "_" + name); value != "" {
		return value
	}
	return os.Getenv("OTEL_EXPORTER_OTLP_" + name)
}
