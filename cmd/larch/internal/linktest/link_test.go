// Package linktest tests radiod, syncd, the virtual air and the bus together,
// with the test in routed's place.
package linktest

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	otlp "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/radiod"
	"github.com/larchmesh/larch/radiod/ether"
	"github.com/larchmesh/larch/services/bus"
	"github.com/larchmesh/larch/services/clock"
	"github.com/larchmesh/larch/services/convert"
	"github.com/larchmesh/larch/services/daemon"
	"github.com/larchmesh/larch/services/rpc"
	"github.com/larchmesh/larch/services/telemetry"
	"github.com/larchmesh/larch/syncd"
)

// A pair is the nodes "a" and "b", whose parts can be restarted one by one.
type pair struct {
	t       *testing.T
	ctx     context.Context
	folder  string
	busURL  string
	tracing telemetry.Telemetry
	duty    float64
	start   map[string]func()
	stop    map[string]func()
	syncds  map[string]larchv1.SyncdServiceClient
	events  chan string
	frames  core.FrameID
}

func ok[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var quiet = slog.New(slog.DiscardHandler)

func newPair(t *testing.T, tracing telemetry.Telemetry, duty float64) *pair {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	p := &pair{
		t: t, ctx: ctx, folder: ok(os.MkdirTemp("", "link")), busURL: "127.0.0.1:0", tracing: tracing, duty: duty, events: make(chan string, 10_000),
		start: map[string]func(){}, stop: map[string]func(){}, syncds: map[string]larchv1.SyncdServiceClient{},
	}
	t.Cleanup(func() { cancel(); os.RemoveAll(p.folder) })
	p.start["bus"] = func() {
		server := ok(bus.StartServer(bus.ServerConfig{Listen: strings.TrimPrefix(p.busURL, "nats://"), Log: quiet}))
		p.busURL, p.stop["bus"] = server.URL(), server.Close
		t.Cleanup(server.Close)
	}
	p.start["bus"]()
	p.addNode("a")
	p.addNode("b")
	p.run("ether", func(ctx context.Context) error {
		return ether.Run(ctx, ok(rpc.Listen(p.socket("ether"))), rpc.Config{Telemetry: tracing}, ether.Layout{Open: true})
	})
	return p
}

func (p *pair) socket(name string) string { return "unix:" + p.folder + "/" + name + ".sock" }

func (p *pair) run(name string, service func(context.Context) error) {
	p.start[name] = func() {
		ctx, cancel := context.WithCancel(p.ctx)
		var running sync.WaitGroup
		running.Go(func() {
			if err := service(ctx); err != nil {
				p.t.Errorf("%s: %v", name, err)
			}
		})
		p.stop[name] = func() { cancel(); running.Wait() }
		p.t.Cleanup(p.stop[name])
	}
	p.start[name]()
}

func (p *pair) addNode(node string) {
	envOf := func(service string, tracing telemetry.Telemetry) daemon.Env {
		conn := ok(bus.Connect(bus.Config{URL: p.busURL, Node: node, Service: service, Log: quiet, Telemetry: tracing}))
		p.t.Cleanup(conn.Close)
		return daemon.Env{
			Node: node, DataDir: p.folder + "/" + node, Log: quiet, Bus: conn, Telemetry: tracing,
			Addresses: daemon.Addresses{Radiod: p.socket(node + "-radiod"), Syncd: p.socket(node + "-syncd")},
		}
	}
	above, middle, below := envOf("routed", telemetry.Telemetry{}), envOf("syncd", p.tracing), envOf("radiod", p.tracing)
	p.run(node+" syncd", func(ctx context.Context) error { return syncd.Run(ctx, middle, syncd.Settings{}) })
	p.run(node+" radiod", func(ctx context.Context) error {
		return radiod.Run(ctx, below, radiod.Settings{Ether: p.socket("ether"), Duty: p.duty})
	})
	conn := ok(rpc.Dial(above.RPC(), above.Addresses.Syncd))
	p.t.Cleanup(func() { conn.Close() })
	p.syncds[node] = larchv1.NewSyncdServiceClient(conn)
	ok(0, bus.Subscribe(above.Bus, "syncd", "heard", func(_ context.Context, heard *larchv1.HeardFrame) {
		p.events <- fmt.Sprintf("%s heard %s", node, heard.GetData())
	}))
	ok(0, bus.Subscribe(above.Bus, "syncd", "report", func(_ context.Context, report *larchv1.FrameReport) {
		p.events <- fmt.Sprintf("%s %s", node, convert.ReportFromProto(report).Fate)
	}))
}

// sendUntil repeats a frame, as a router would, until the event follows.
func (p *pair) sendUntil(from string, frame core.Frame, event string) {
	p.t.Helper()
	for p.ctx.Err() == nil {
		idle := true
		for _, client := range p.syncds {
			attached, err := client.Attach(p.ctx, &larchv1.AttachRequest{Session: 1})
			idle = idle && err == nil && len(attached.GetQueued()) == 0
		}
		_ = clock.Sleep(p.ctx, 50*time.Millisecond)
		for len(p.events) > 0 {
			if <-p.events == event {
				return
			}
		}
		if p.frames++; idle {
			frame.ID = p.frames
			_, _ = p.syncds[from].EnqueueFrame(p.ctx, &larchv1.EnqueueFrameRequest{Session: 1, Frame: convert.FrameToProto(frame)})
		}
	}
	p.t.Fatalf("never saw %q", event)
}

func TestEveryPartSurvivesEveryOthersRestart(t *testing.T) {
	t.Parallel()
	p := newPair(t, telemetry.Telemetry{}, 1)
	for i, parts := range [][]string{
		{}, {"a radiod"}, {"a syncd"}, {"bus"}, {"ether"},
		{"a syncd", "a radiod", "ether", "bus"}, {"bus", "ether", "a radiod", "a syncd"},
	} {
		for _, part := range parts {
			p.stop[part]()
		}
		for _, part := range parts {
			p.start[part]()
		}
		text := fmt.Sprint("round ", i)
		p.sendUntil("a", core.Frame{Data: []byte(text)}, "b heard "+text)
		p.sendUntil("b", core.Frame{Data: []byte(text)}, "a heard "+text)
	}
}

func TestOnlyFramesOfAMessageMakeSpans(t *testing.T) {
	var mu sync.Mutex
	var exported []byte // requests in a row decode as one
	collector := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, request *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		exported = append(exported, ok(io.ReadAll(request.Body))...)
	}))
	defer collector.Close()
	t.Setenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", collector.URL)
	t.Setenv("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "http/protobuf")
	tracing := ok(telemetry.New(t.Context(), "test", "a", ""))

	// The hour has 0.8 s: room for short frames, and then not for a full one.
	p := newPair(t, tracing, 0.8/3600)
	id := core.NewTraceID("test", nil)
	p.sendUntil("a", core.Frame{Data: []byte("beacon")}, "a sent")
	p.sendUntil("b", core.Frame{Data: []byte("private"), Kind: "data", Trace: id}, "b sent")
	p.sendUntil("a", core.Frame{Data: []byte(strings.Repeat("private", 36)), Trace: id}, "a deferred")
	for _, stop := range p.stop {
		stop()
	}
	ok(0, tracing.Shutdown(p.ctx))

	mu.Lock()
	defer mu.Unlock()
	var spans otlp.ExportTraceServiceRequest
	ok(0, proto.Unmarshal(exported, &spans))
	var all strings.Builder
	for _, resource := range spans.GetResourceSpans() {
		for _, scope := range resource.GetScopeSpans() {
			for _, span := range scope.GetSpans() {
				if core.TraceID(span.GetTraceId()) != id {
					t.Errorf("span %q is outside the message's trace", span.GetName())
				}
				all.WriteString(span.GetName() + ":")
				for _, a := range span.GetAttributes() {
					fmt.Fprintf(&all, " %s", strings.Trim(fmt.Sprint(a.GetValue().GetValue()), "&{}"))
				}
				all.WriteString("\n")
			}
		}
	}
	for _, want := range []string{"wait for queue @ a: csma data 0 sent", "wait for duty limit @ a: 3", "transmit data @ a: data 7 0.088576 sent", " 252 0.713216 duty_limited"} {
		if !strings.Contains(all.String(), want) {
			t.Errorf("no span %q among\n%s", want, &all)
		}
	}
	if strings.Contains(string(exported), "private") {
		t.Error("a payload is in a span")
	}
}
