package main

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/telemetry"
)

func TestSpansCrossHTTPAndGRPCAndNATS(t *testing.T) {
	t.Parallel()
	const callerTrace, callerSpan, text = "0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331", "not for the collector"
	collector := nodetest.StartCollector(t)
	demo, nodes := startDemo(t, 2, []string{"OTEL_EXPORTER_OTLP_ENDPOINT=" + collector.URL, "OTEL_BSP_SCHEDULE_DELAY=200"}, "--nodes", "2")
	sent := &larchv1.Message{}
	nodetest.Must(t, nodes[0].Do("POST", "/v1/messages", fmt.Sprintf(`{"to": %q, "text": %q}`, nodes[1].Address(), text), sent,
		"Traceparent", "00-"+callerTrace+"-"+callerSpan+"-01"))
	nodes[0].WaitDelivered(sent.GetId())

	nodetest.Eventually(t, func() error {
		spans := collector.Spans()
		byID := map[string]nodetest.Span{callerSpan: {Service: "caller"}}
		for _, span := range spans {
			byID[span.ID] = span
		}
		for _, want := range []struct{ trace, parent, node, service, name string }{
			{callerTrace, "caller", "node-0", "gateway", "POST /v1/messages"},
			{callerTrace, "gateway", "node-0", "routed", "SendMessage"},
			{sent.GetTraceId(), "routed", "node-0", "syncd", "EnqueueFrame"},
			{sent.GetTraceId(), "syncd", "node-0", "radiod", "Transmit"},
			{sent.GetTraceId(), "syncd", "node-0", "routed", "process syncd.report"},
			{sent.GetTraceId(), "routed", "node-1", "routed", "store arrival"},
		} {
			if !slices.ContainsFunc(spans, func(s nodetest.Span) bool {
				return s.Trace == want.trace && s.Node == want.node && s.Service == want.service &&
					strings.HasSuffix(s.Name, want.name) && byID[s.Parent].Service == want.parent
			}) {
				return fmt.Errorf("no span %+v among %d", want, len(spans))
			}
		}
		if !slices.ContainsFunc(spans, func(s nodetest.Span) bool {
			return s.Trace == sent.GetTraceId() && slices.Contains(s.Links, callerTrace)
		}) {
			return fmt.Errorf("the message's trace does not link to the caller's")
		}
		return nil
	})
	demo.Stop()
	for _, span := range collector.Spans() {
		if strings.Contains(span.Text, text) {
			t.Errorf("a span holds the message: %s", span.Text)
		}
	}
}

func TestNothingIsExportedUnlessConfigured(t *testing.T) {
	t.Parallel()
	collector := nodetest.StartCollector(t)
	demo, _ := startDemo(t, 2, []string{"OTEL_EXPORTER_OTLP_ENDPOINT=" + collector.URL, "OTEL_SDK_DISABLED=true"}, "--nodes", "2")
	demo.Await("DELIVERED")
	demo.Stop() // which would flush
	if spans := collector.Spans(); len(spans) > 0 {
		t.Errorf("%d spans were exported, such as %+v", len(spans), spans[0])
	}
}

// The OpenTelemetry SDK's own default is to export to localhost.
func TestNoExporterStartsWithoutVariables(t *testing.T) {
	for _, name := range []string{"OTEL_EXPORTER_OTLP_ENDPOINT", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "OTEL_TRACES_EXPORTER"} {
		t.Setenv(name, "")
	}
	if tracing, err := telemetry.New(t.Context(), "gateway", "node", "test"); err != nil || tracing.Tracing() {
		t.Errorf("tracing is %v, %v", tracing.Tracing(), err)
	}
}
