package nodetest

import (
	"encoding/hex"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"

	collector "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/protobuf/proto"
)

// A Span is what a Collector keeps of one. Ids are in hex.
type Span struct {
	Node, Service, Name string
	Trace, ID, Parent   string
	// Links holds the traces that it links to.
	Links []string
	// Text is all of it, for searching.
	Text string
}

// A Collector receives spans by OTLP over HTTP.
type Collector struct {
	// URL is for OTEL_EXPORTER_OTLP_ENDPOINT.
	URL string

	mu    sync.Mutex
	spans []Span
}

// StartCollector runs a collector until the test ends.
func StartCollector(t testing.TB) *Collector {
	c := &Collector{}
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		if request := (&collector.ExportTraceServiceRequest{}); err == nil && r.URL.Path == "/v1/traces" {
			if err := proto.Unmarshal(body, request); err != nil {
				t.Errorf("the collector got %v", err)
			}
			c.add(request)
		}
	}))
	t.Cleanup(server.Close)
	c.URL = server.URL
	return c
}

// Spans returns those received so far.
func (c *Collector) Spans() []Span {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.spans)
}

func (c *Collector) add(request *collector.ExportTraceServiceRequest) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, resource := range request.GetResourceSpans() {
		identity := map[string]string{}
		for _, attribute := range resource.GetResource().GetAttributes() {
			identity[attribute.GetKey()] = attribute.GetValue().GetStringValue()
		}
		for _, scope := range resource.GetScopeSpans() {
			for _, s := range scope.GetSpans() {
				span := Span{
					Node: identity["service.instance.id"], Service: identity["service.name"], Name: s.GetName(), Text: s.String(),
					Trace: hex.EncodeToString(s.GetTraceId()), ID: hex.EncodeToString(s.GetSpanId()), Parent: hex.EncodeToString(s.GetParentSpanId()),
				}
				for _, link := range s.GetLinks() {
					span.Links = append(span.Links, hex.EncodeToString(link.GetTraceId()))
				}
				c.spans = append(c.spans, span)
			}
		}
	}
}
