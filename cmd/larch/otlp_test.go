package main

import (
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	metricservice "go.opentelemetry.io/proto/otlp/collector/metrics/v1"
	traceservice "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	otlpcommon "go.opentelemetry.io/proto/otlp/common/v1"
	otlpmetrics "go.opentelemetry.io/proto/otlp/metrics/v1"
	"google.golang.org/protobuf/proto"
)

// A seenSpan is a span as a backend has it. Ids are in hex.
type seenSpan struct {
	trace, id, parent string
	service, name     string
	start, end        time.Time
	tags              map[string]string
	links             []string // traces
	failed            bool
}

// drawTrace lists spans as a viewer would.
func drawTrace(spans []seenSpan) string {
	spans = slices.SortedFunc(slices.Values(spans), func(a, b seenSpan) int { return a.start.Compare(b.start) })
	var text strings.Builder
	for _, s := range spans {
		fmt.Fprintf(&text, "%8.1f ms %8.1f ms  %-8s %s\n", s.start.Sub(spans[0].start).Seconds()*1000, s.end.Sub(s.start).Seconds()*1000, s.service, s.name)
	}
	return text.String()
}

// An otlpReceiver takes spans and metrics by OTLP over HTTP.
type otlpReceiver struct {
	url string

	mu      sync.Mutex
	spans   []seenSpan
	metrics map[string]*otlpmetrics.Metric // the latest, by node and name
	raw     []byte                         // every request
}

func startOTLPReceiver(t testing.TB) *otlpReceiver {
	r := &otlpReceiver{metrics: map[string]*otlpmetrics.Metric{}}
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, request *http.Request) {
		body, err := io.ReadAll(request.Body)
		if err != nil {
			return // its sender was killed
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.raw = append(r.raw, body...); request.URL.Path == "/v1/metrics" {
			err = r.addMetrics(body)
		} else {
			err = r.addSpans(body)
		}
		if err != nil {
			t.Errorf("the receiver got %v", err)
		}
	}))
	t.Cleanup(server.Close)
	r.url = server.URL
	return r
}

// env has a node export to the receiver, and promptly.
func (r *otlpReceiver) env() []string {
	return []string{"OTEL_EXPORTER_OTLP_ENDPOINT=" + r.url, "OTEL_BSP_SCHEDULE_DELAY=200", "OTEL_METRIC_EXPORT_INTERVAL=2000"}
}

// trace returns one trace's spans so far, or for "" all spans.
func (r *otlpReceiver) trace(id string) []seenSpan {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.spans), func(s seenSpan) bool { return id != "" && s.trace != id })
}

func (r *otlpReceiver) metric(node, name string) *otlpmetrics.Metric {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.metrics[node+" "+name]
}

func (r *otlpReceiver) everything() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return string(r.raw)
}

func (r *otlpReceiver) addMetrics(body []byte) error {
	request := &metricservice.ExportMetricsServiceRequest{}
	err := proto.Unmarshal(body, request)
	for _, resource := range request.GetResourceMetrics() {
		for _, scope := range resource.GetScopeMetrics() {
			for _, metric := range scope.GetMetrics() {
				r.metrics[otlpTags(resource.GetResource().GetAttributes())["service.instance.id"]+" "+metric.GetName()] = metric
			}
		}
	}
	return err
}

func (r *otlpReceiver) addSpans(body []byte) error {
	request := &traceservice.ExportTraceServiceRequest{}
	err := proto.Unmarshal(body, request)
	for _, resource := range request.GetResourceSpans() {
		for _, scope := range resource.GetScopeSpans() {
			for _, s := range scope.GetSpans() {
				span := seenSpan{
					trace: hex.EncodeToString(s.GetTraceId()), id: hex.EncodeToString(s.GetSpanId()), parent: hex.EncodeToString(s.GetParentSpanId()),
					service: otlpTags(resource.GetResource().GetAttributes())["service.name"], name: s.GetName(),
					start: time.Unix(0, int64(s.GetStartTimeUnixNano())), end: time.Unix(0, int64(s.GetEndTimeUnixNano())),
					tags: otlpTags(s.GetAttributes()), failed: s.GetStatus().GetCode().String() == "STATUS_CODE_ERROR",
				}
				for _, link := range s.GetLinks() {
					span.links = append(span.links, hex.EncodeToString(link.GetTraceId()))
				}
				r.spans = append(r.spans, span)
			}
		}
	}
	return err
}

func otlpTags(attributes []*otlpcommon.KeyValue) map[string]string {
	tags := map[string]string{}
	for _, attribute := range attributes {
		value := attribute.GetValue().ProtoReflect()
		if field := value.WhichOneof(value.Descriptor().Oneofs().Get(0)); field != nil {
			tags[attribute.GetKey()] = fmt.Sprint(value.Get(field).Interface())
		}
	}
	return tags
}
