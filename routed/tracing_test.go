package routed

import (
	"context"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	collector "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	otlp "go.opentelemetry.io/proto/otlp/trace/v1"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/services/clock"
	"github.com/larchmesh/larch/services/rpc"
	"github.com/larchmesh/larch/services/telemetry"
)

type spanSink struct {
	collector.UnimplementedTraceServiceServer
	spans record[*otlp.Span]
}

func (s *spanSink) Export(_ context.Context, request *collector.ExportTraceServiceRequest) (*collector.ExportTraceServiceResponse, error) {
	for _, resource := range request.GetResourceSpans() {
		for _, scope := range resource.GetScopeSpans() {
			for _, span := range scope.GetSpans() {
				s.spans.add(span)
			}
		}
	}
	return &collector.ExportTraceServiceResponse{}, nil
}

func TestOneMessageIsOneTrace(t *testing.T) {
	r, sink := newRig(t), new(spanSink)
	server, listener := rpc.NewServer(rpc.Config{}), must(rpc.Listen("127.0.0.1:0"))
	collector.RegisterTraceServiceServer(server, sink)
	r.background(func(ctx context.Context) error { return server.Run(ctx, listener) })
	t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", "http://"+listener.Addr().String())
	t.Setenv("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc")
	t.Setenv("OTEL_BSP_SCHEDULE_DELAY", "10")
	r.env.Telemetry = must(telemetry.New(r.ctx(), "routed", "test", "1"))
	r.startSyncd()
	r.start()

	r.transmit("pulse")
	request := text("2", "a secret")
	request.IdempotencyKey = "another secret"
	m := r.send(request)
	r.await(m.GetId(), sent)
	r.output(core.Output{Spans: []core.Span{
		{Trace: traceOf(m), Name: "hop", Duration: time.Second, Peer: "0x0003", Attempt: 2, Signal: &mesh.Signal{RSSI: -101, SNR: 4}, Problem: "no answer"},
		{Name: "untraced"},
	}})
	arrival := incoming("0x0002", "a third secret")
	arrival.TraceId = m.GetTraceId()
	r.arrive(arrival)
	r.arrive(incoming("0x0002", "untraced"))
	r.confirm(m.GetId())
	r.stop()
	delivery := func(span *otlp.Span) bool { return span.GetName() == "deliver @ test" }
	for ctx := r.ctx(); !slices.ContainsFunc(sink.spans.all(), delivery); {
		must(0, clock.Sleep(ctx, 10*time.Millisecond))
	}
	must(0, r.env.Telemetry.Shutdown(r.ctx()))

	var names []string
	spans := sink.spans.all()
	parent := spans[slices.IndexFunc(spans, delivery)]
	for _, span := range spans {
		name := strings.TrimSuffix(span.GetName(), " @ test")
		names = append(names, name)
		want := parent.GetSpanId()
		if name == "deliver" || name == "store message" {
			want = parent.GetParentSpanId()
		}
		if hex.EncodeToString(span.GetTraceId()) != m.GetTraceId() || !slices.Equal(span.GetParentSpanId(), want) {
			t.Errorf("wrong trace or parent: %v", span)
		}
		if name == "hop" && (len(span.GetAttributes()) != 4 || span.GetStatus().GetMessage() != "no answer" ||
			span.GetEndTimeUnixNano()-span.GetStartTimeUnixNano() != uint64(time.Second)) {
			t.Errorf("the router's span became %v", span)
		}
	}
	slices.Sort(names)
	if want := []string{"deliver", "hop", "message DELIVERED", "message SENT", "store arrival", "store message"}; !slices.Equal(names, want) {
		t.Errorf("the trace has %q, want %q", names, want)
	}
	if all := fmt.Sprint(sink.spans.all(), r.log.all()); strings.Contains(all, "secret") {
		t.Errorf("a body or key leaked: %s", all)
	}
}
