package telemetry

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/larchmesh/larch/mesh/core"
)

// setVariables replaces the OTEL_* variables. Names are given without the prefix.
func setVariables(t *testing.T, variables ...string) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "OTEL_") {
			t.Setenv(name, "")
		}
	}
	for _, variable := range variables {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv("OTEL_"+name, value)
	}
}

// hangingCollector reads each request and never answers.
func hangingCollector(t *testing.T) (endpoint string, asked <-chan struct{}) {
	requests := make(chan struct{}, 100)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		requests <- struct{}{}
		<-r.Context().Done()
	}))
	t.Cleanup(server.Close)
	return "EXPORTER_OTLP_ENDPOINT=" + server.URL, requests
}

func start(t *testing.T, variables ...string) Telemetry {
	setVariables(t, variables...)
	telemetry, err := New(t.Context(), "routed", "ridge", "1")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if telemetry.Tracing() {
			telemetry.spans.abandon()
		}
		_ = telemetry.Shutdown(context.Background())
	})
	return telemetry
}

func TestVariablesChooseWhatIsExported(t *testing.T) {
	endpoint, _ := hangingCollector(t)
	for _, c := range []struct {
		variables       []string
		traces, metrics bool
	}{
		{nil, false, false}, // the SDK's own default is to export to localhost
		{[]string{endpoint}, true, true},
		{[]string{endpoint, "SDK_DISABLED=TRUE"}, false, false},
		{[]string{endpoint, "METRICS_EXPORTER=none"}, true, false},
		{[]string{endpoint, "METRICS_EXPORTER=prometheus"}, true, false},
		{[]string{strings.Replace(endpoint, "OTLP_", "OTLP_METRICS_", 1)}, false, true},
	} {
		if got := start(t, c.variables...); got.Tracing() != c.traces || (got.metrics != nil) != c.metrics {
			t.Errorf("%v: got %+v", c.variables, got)
		}
	}
	for _, wrong := range []string{
		"EXPORTER_OTLP_ENDPOINT=collector:4318", "EXPORTER_OTLP_PROTOCOL=http/json", "TRACES_EXPORTER=zipkin", "TRACES_SAMPLER=some", "TRACES_SAMPLER_ARG=10%",
		"EXPORTER_OTLP_TRACES_ENDPOINT=jaeger:4318/v1/traces", "EXPORTER_OTLP_METRICS_PROTOCOL=http/json", "RESOURCE_ATTRIBUTES=ridge",
	} {
		setVariables(t, endpoint, "TRACES_SAMPLER=traceidratio", wrong)
		name, _, _ := strings.Cut(wrong, "=")
		if _, err := New(t.Context(), "routed", "ridge", "1"); err == nil || !strings.Contains(err.Error(), "OTEL_"+name+" ") {
			t.Errorf("%s: got %v", wrong, err)
		}
	}
}

func TestAllNodesSampleTheSameMessages(t *testing.T) {
	endpoint, _ := hangingCollector(t)
	variables := []string{endpoint, "TRACES_SAMPLER=parentbased_traceidratio", "TRACES_SAMPLER_ARG=0.25"}
	sender, relay := start(t, variables...), start(t, variables...)
	kept := 0
	for i := range 400 {
		id := core.NewTraceID("test", []byte(strconv.Itoa(i)))
		_, root := sender.StartMessage(t.Context(), id, "send")
		_, step := relay.Tracer().Start(InMessage(t.Context(), id), "relay")
		if root.IsRecording() != step.IsRecording() || root.IsRecording() != sender.StartDelivery(id, "deliver").IsRecording() {
			t.Fatalf("only a part of trace %s is kept", id)
		}
		if root.IsRecording() {
			kept++
		}
	}
	if kept < 70 || kept > 130 {
		t.Errorf("%d of 400 were kept, want a quarter", kept)
	}
}

func TestAMessageThatEndsTwiceRepeatsNoSpanID(t *testing.T) {
	endpoint, _ := hangingCollector(t)
	telemetry, id := start(t, endpoint), core.NewTraceID("test", nil)
	parent := trace.SpanContextFromContext(InMessage(t.Context(), id)).SpanID()
	first, second := telemetry.StartDelivery(id, "failed").SpanContext(), telemetry.StartDelivery(id, "delivered").SpanContext()
	if first.SpanID() != parent || second.SpanID() == parent || second.TraceID() != first.TraceID() {
		t.Errorf("steps hang under %s; the deliveries are %v and %v", parent, first, second)
	}
}

// With time-outs of an hour, any wait for the collector would hang the test.
func TestAHangingCollectorHoldsUpNothing(t *testing.T) {
	endpoint, asked := hangingCollector(t)
	telemetry := start(t, endpoint, "EXPORTER_OTLP_TIMEOUT=3600000", "BSP_EXPORT_TIMEOUT=3600000")
	for range 10_000 { // far more than the queue holds
		_, span := telemetry.Tracer().Start(InMessage(t.Context(), core.TraceID{1}), "step")
		span.End()
	}
	<-asked
	if err := telemetry.Shutdown(context.Background()); err != nil {
		t.Error(err)
	}
}

func TestAFailingCollectorIsLoggedOnceAndNotWaitedFor(t *testing.T) {
	var log strings.Builder
	c := &courier{signal: "traces", log: slog.New(slog.NewTextHandler(&log, nil))}
	refused := errors.New("refused")
	for _, step := range []struct {
		err      error
		patience time.Duration
		lines    int
	}{{nil, provenPatience, 0}, {refused, 0, 1}, {refused, 0, 1}, {nil, provenPatience, 2}} {
		c.carry(t.Context(), t.Context(), func(context.Context) error { return step.err })
		if c.patience() != step.patience || strings.Count(log.String(), "\n") != step.lines {
			t.Fatalf("after %+v, patience is %s and the log has:\n%s", step, c.patience(), &log)
		}
	}
	if c.since = time.Now().Add(-provenPatience); c.patience() > 0 {
		t.Errorf("an export that hangs gets another %s", c.patience())
	}
}

// It stops short of New, which would dial whatever the input names.
func FuzzVariables(f *testing.F) {
	f.Add("otlp", "http://user:hunter2@localhost:4318", "http/protobuf", "parentbased_traceidratio", "0.1")
	f.Add("", "unix:/run/collector", "grpc", "traceidratio", "NaN")
	f.Add("zipkin", "user:hunter2@localhost", "", "always_off", "")
	f.Fuzz(func(t *testing.T, exporter, endpoint, protocol, sampling, share string) {
		if strings.ContainsRune(exporter+endpoint+protocol+sampling+share, 0) {
			return // no variable can hold it
		}
		setVariables(t, "TRACES_EXPORTER="+exporter, "EXPORTER_OTLP_ENDPOINT="+endpoint, "EXPORTER_OTLP_PROTOCOL="+protocol,
			"TRACES_SAMPLER="+sampling, "TRACES_SAMPLER_ARG="+share)
		_, exportErr := exports("TRACES")
		sampler, samplerErr := newSampler()
		for _, err := range []error{exportErr, samplerErr} {
			if err != nil && !strings.HasPrefix(err.Error(), "OTEL_") {
				t.Errorf("%q does not name its variable", err)
			}
		}
		if samplerErr == nil && strings.Contains(sampler.Description(), "NaN") {
			t.Errorf("accepted %s", sampler.Description())
		}
	})
}
