package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
)

var jaegerBinary = flag.String("jaeger", "", "the path of Jaeger 2, for TestJaegerShowsTheTrace")

const jaegerConfig = `
service:
  extensions: [jaeger_storage, jaeger_query]
  pipelines: {traces: {receivers: [otlp], exporters: [jaeger_storage_exporter]}}
  telemetry: {metrics: {level: none}}
extensions:
  jaeger_storage: {backends: {kept: {memory: {max_traces: 1000}}}}
  jaeger_query: {storage: {traces: kept}, http: {endpoint: "127.0.0.1:%d"}, grpc: {endpoint: "127.0.0.1:%d"}}
receivers:
  otlp: {protocols: {http: {endpoint: "127.0.0.1:%d"}}}
exporters:
  jaeger_storage_exporter: {trace_storage: kept}
`

// runBackend runs another project's server until the test ends.
func runBackend(t *testing.T, path string, args ...string) {
	var output strings.Builder
	cmd := exec.CommandContext(t.Context(), path, args...)
	cmd.Stdout, cmd.Stderr = &output, &output
	nodetest.Must(t, cmd.Start())
	t.Cleanup(func() {
		if _ = cmd.Wait(); t.Failed() {
			t.Logf("%s printed:\n%s", path, &output)
		}
	})
}

// askBackend decodes the data of an answer from Jaeger or Prometheus.
func askBackend(address string, data any) error {
	response, err := (&http.Client{Timeout: nodetest.Patience}).Get(address)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return err
	}
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: status %d: %s", address, response.StatusCode, body)
	}
	return json.Unmarshal(body, &struct{ Data any }{data})
}

func jaegerSpans(address string) (spans []seenSpan, err error) {
	var traces []struct {
		Spans []struct {
			TraceID, SpanID, OperationName, ProcessID string
			StartTime, Duration                       int64
			References                                []struct{ RefType, TraceID, SpanID string }
			Tags                                      []struct {
				Key   string
				Value any
			}
		}
		Processes map[string]struct{ ServiceName string }
	}
	err = askBackend(address, &traces)
	for _, trace := range traces {
		for _, s := range trace.Spans {
			span := seenSpan{
				trace: s.TraceID, id: s.SpanID, service: trace.Processes[s.ProcessID].ServiceName, name: s.OperationName,
				start: time.UnixMicro(s.StartTime), end: time.UnixMicro(s.StartTime + s.Duration), tags: map[string]string{},
			}
			for _, tag := range s.Tags {
				span.tags[tag.Key] = fmt.Sprint(tag.Value)
			}
			for _, reference := range s.References {
				if reference.TraceID == s.TraceID {
					span.parent = reference.SpanID
				} else {
					span.links = append(span.links, reference.TraceID)
				}
			}
			spans = append(spans, span)
		}
	}
	return spans, err
}

func TestJaegerShowsTheTrace(t *testing.T) {
	if *jaegerBinary == "" {
		t.Skip("needs Jaeger: make check-jaeger builds it")
	}
	nodetest.Binary(t)
	port, config := nodetest.FreePorts(t, 3), filepath.Join(t.TempDir(), "jaeger.yaml")
	nodetest.Must(t, os.WriteFile(config, fmt.Appendf(nil, jaegerConfig, port, port+1, port+2), 0o600))
	runBackend(t, *jaegerBinary, "--config", config)
	api := fmt.Sprintf("http://127.0.0.1:%d/api/", port)
	nodetest.Eventually(t, func() error { return askBackend(api+"services", new([]string)) })

	demo, nodes := startDemo(t, 4, []string{fmt.Sprintf("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT=http://127.0.0.1:%d/v1/traces", port+2)}, "--nodes=4")
	demo.Await("DELIVERED")
	sent := sendTraced(t, nodes)
	var message []seenSpan
	nodetest.Eventually(t, func() (err error) {
		if message, err = jaegerSpans(api + "traces/" + sent.GetTraceId()); err != nil {
			return err
		}
		caller, err := jaegerSpans(api + "traces/" + callerTrace)
		if err != nil {
			return err
		}
		return checkTraced(message, caller)
	})
	t.Log("\n" + drawTrace(message))
	if strings.Contains(fmt.Sprint(message), tracedText) {
		t.Error("Jaeger has the message's text")
	}
	found, err := jaegerSpans(api + "traces?service=gateway&tags=" + url.QueryEscape(fmt.Sprintf(`{"larch.message.id": %q}`, sent.GetId())))
	if err != nil || len(found) == 0 || found[0].trace != sent.GetTraceId() {
		t.Errorf("a search by the message's id finds %v, %v", found, err)
	}
}
