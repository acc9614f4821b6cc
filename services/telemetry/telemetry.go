// Package telemetry sets up OpenTelemetry for one service of one node. Nothing
// is global, because a process may run many, and nothing is exported unless the
// standard OTEL_* variables ask for it.
package telemetry

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"strings"
	"time"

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

// Telemetry is one service's tracing and export of metrics. The zero value
// records nothing.
type Telemetry struct {
	identity *resource.Resource
	// Each is nil unless its signal is exported.
	traces    *sdktrace.TracerProvider
	spans     *spanExporter
	delivered *recentTraces
	metrics   *courier
}

// New starts the exporters that the environment asks for.
func New(ctx context.Context, service, node, version string) (t Telemetry, err error) {
	traces, tracesErr := exports("TRACES")
	metrics, metricsErr := exports("METRICS")
	if err := cmp.Or(tracesErr, metricsErr); err != nil || !traces && !metrics {
		return Telemetry{}, err
	}
	t.identity, err = resource.New(ctx, resource.WithAttributes(
		attribute.String("service.name", service), attribute.String("service.namespace", "larch"),
		attribute.String("service.instance.id", node), attribute.String("service.version", version),
	), resource.WithFromEnv())
	if err != nil {
		return Telemetry{}, fmt.Errorf("OTEL_RESOURCE_ATTRIBUTES is not a list of NAME=VALUE: %w", err)
	}
	if metrics {
		t.metrics = &courier{signal: "metrics"}
	}
	if !traces {
		return t, nil
	}
	sampler, err := newSampler()
	if err != nil {
		return Telemetry{}, err
	}
	t.delivered = &recentTraces{}
	t.spans = &spanExporter{courier: courier{signal: "traces"}, node: node}
	if overGRPC("TRACES") {
		t.spans.SpanExporter, err = otlptracegrpc.New(ctx)
	} else {
		t.spans.SpanExporter, err = otlptracehttp.New(ctx)
	}
	if err != nil {
		return Telemetry{}, fmt.Errorf("trace exporter: %w", err)
	}
	t.spans.life, t.spans.abandon = context.WithCancel(context.Background())
	// The batcher drops spans when its queue is full, so a dead collector slows nothing.
	t.traces = sdktrace.NewTracerProvider(sdktrace.WithBatcher(t.spans), sdktrace.WithResource(t.identity),
		sdktrace.WithSampler(sampler), sdktrace.WithIDGenerator(messageIDs{}))
	return t, nil
}

// LogTo names the log that hears of a collector's failure and recovery.
func (t Telemetry) LogTo(log *slog.Logger) {
	if t.spans != nil {
		t.spans.logTo(log)
	}
	if t.metrics != nil {
		t.metrics.logTo(log)
	}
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

// Shutdown sends the spans that are buffered. It waits a second at most, and not
// at all for a collector that is known to fail or hang.
func (t Telemetry) Shutdown(ctx context.Context) error {
	if t.traces == nil {
		return nil
	}
	defer t.spans.abandon()
	defer time.AfterFunc(t.spans.patience(), t.spans.abandon).Stop()
	return t.traces.Shutdown(ctx)
}

// exports reports whether a signal, such as TRACES, has somewhere to go.
func exports(signal string) (bool, error) {
	exporter := strings.ToLower(strings.TrimSpace(os.Getenv("OTEL_" + signal + "_EXPORTER")))
	endpoint, protocol := setting(signal, "ENDPOINT"), setting(signal, "PROTOCOL")
	switch {
	case strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true"), exporter == "none", exporter == "" && endpoint == "":
		return false, nil
	case exporter == "prometheus" && signal == "METRICS": // /metrics is always served
		return false, nil
	case exporter != "" && exporter != "otlp":
		return false, fmt.Errorf("OTEL_%s_EXPORTER is %q: want otlp or none", signal, exporter)
	case protocol != "" && protocol != "grpc" && protocol != "http/protobuf":
		return false, fmt.Errorf("%s is %q: want grpc or http/protobuf", variable(signal, "PROTOCOL"), protocol)
	case endpoint != "" && !isEndpoint(endpoint, overGRPC(signal)):
		// The SDK would send to localhost instead. The value may hold a password.
		return false, fmt.Errorf("%s is not a URL: want one that starts with http:// or https://", variable(signal, "ENDPOINT"))
	}
	return true, nil
}

func isEndpoint(text string, grpc bool) bool {
	u, err := url.Parse(strings.TrimSpace(text))
	return err == nil && ((u.Scheme == "http" || u.Scheme == "https") && u.Host != "" || grpc && u.Scheme == "unix")
}

func overGRPC(signal string) bool { return setting(signal, "PROTOCOL") == "grpc" }

func setting(signal, name string) string { return os.Getenv(variable(signal, name)) }

// variable names a signal's own OTLP variable if that is set, or else the general one.
func variable(signal, name string) string {
	if own := "OTEL_EXPORTER_OTLP_" + signal + "_" + name; os.Getenv(own) != "" {
		return own
	}
	return "OTEL_EXPORTER_OTLP_" + name
}
