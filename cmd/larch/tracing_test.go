package main

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc/metadata"

	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	callerTrace  = "0af7651916cd43dd8448eb211c80319c"
	callerSpan   = "b7ad6b7169203331"
	callerHeader = "00-" + callerTrace + "-" + callerSpan + "-01"
	tracedText   = "not for the collector"
	tracedKey    = "an idempotency key of mine"
)

// A wantedSpan is named by the start of its name, and must have the tag, if any.
type wantedSpan struct{ service, name, tag string }

func findSpans(spans []seenSpan, wanted ...wantedSpan) error {
	for _, want := range wanted {
		if !slices.ContainsFunc(spans, func(s seenSpan) bool {
			return s.service == want.service && strings.HasPrefix(s.name, want.name) && (want.tag == "" || s.tags[want.tag] != "")
		}) {
			return fmt.Errorf("no span %+v in\n%s", want, drawTrace(spans))
		}
	}
	return nil
}

// checkShape wants one tree: every id once, one root, and no span without its parent.
func checkShape(spans []seenSpan) error {
	ids, roots := map[string]int{}, 0
	for _, s := range spans {
		if ids[s.id]++; s.parent == "" {
			roots++
		}
	}
	for _, s := range spans {
		if roots != 1 || ids[s.id] != 1 || s.parent != "" && ids[s.parent] == 0 || s.end.Before(s.start) {
			return fmt.Errorf("with %d roots, %+v does not fit in\n%s", roots, s, drawTrace(spans))
		}
	}
	return nil
}

// sendTraced sends, as a traced caller, along a line of four. The last sends to
// the second, which neither it nor the demo's own message has looked up.
func sendTraced(t *testing.T, nodes []*nodetest.Client) *larchv1.Message {
	sent, body := &larchv1.Message{}, fmt.Sprintf(`{"to": %q, "text": %q, "idempotencyKey": %q}`, nodes[1].Address(), tracedText, tracedKey)
	for range 2 { // the repeat must not give the trace a second root
		nodetest.Must(t, nodes[3].Do("POST", "/v1/messages", body, sent, "Traceparent", callerHeader))
	}
	nodes[3].WaitDelivered(sent.GetId())
	return sent
}

// checkTraced looks for what sendTraced should have caused.
func checkTraced(message, caller []seenSpan) error {
	err := findSpans(message, []wantedSpan{
		{"gateway", "send message @ node-3", "larch.message.id"}, {"gateway", "send message again @ node-3", ""},
		{"routed", "store message @ node-3", ""}, {"routed", "deliver @ node-3", "larch.state"}, {"routed", "lookup @ node-3", "larch.peer"},
		{"syncd", "wait for queue @ node-3", ""}, {"radiod", "transmit data @ node-3", "larch.power_dbm"},
		{"routed", "relay data @ node-2", "larch.snr"}, {"syncd", "wait for queue @ node-2", ""}, {"radiod", "transmit data @ node-2", "larch.frame.airtime_s"},
		{"routed", "receive data @ node-1", "larch.rssi"}, {"routed", "store arrival @ node-1", ""}, {"routed", "publish routed.event @ node-1", ""},
		{"radiod", "transmit receipt @ node-1", ""}, {"radiod", "transmit receipt @ node-2", ""},
		{"routed", "receipt @ node-3", "larch.snr"}, {"routed", "message DELIVERED @ node-3", ""},
	}...)
	if err != nil {
		return err
	}
	if err := findSpans(caller, wantedSpan{"gateway", "POST /v1/messages", ""}, wantedSpan{"routed", "larch.v1.MessageService/SendMessage", ""}); err != nil {
		return err
	}
	for _, s := range message {
		if strings.Contains(s.name, "larch.v1.") || strings.Contains(s.name, "syncd.report") {
			return fmt.Errorf("%q is noise", s.name)
		}
		if s.parent == "" && !slices.Contains(s.links, callerTrace) {
			return fmt.Errorf("the root does not link to the caller's trace: %+v", s)
		}
	}
	if !slices.ContainsFunc(caller, func(s seenSpan) bool { return s.parent == callerSpan && slices.Contains(s.links, message[0].trace) }) {
		return fmt.Errorf("the caller's trace does not link to the message's: %+v", caller)
	}
	return checkShape(message)
}

func TestOneMessageIsOneTraceAcrossTheMesh(t *testing.T) {
	t.Parallel()
	const networkKey, refused = "a network key that nobody may see", "refused and still private"
	receiver := startOTLPReceiver(t)
	demo, nodes := startDemo(t, 4, receiver.env(), "--nodes=4", "--log-level=debug", "--tree-network-key", networkKey)
	demo.Await("DELIVERED")
	sent := sendTraced(t, nodes)
	nodetest.Eventually(t, func() error { return checkTraced(receiver.trace(sent.GetTraceId()), receiver.trace(callerTrace)) })
	t.Log("\n" + drawTrace(receiver.trace(sent.GetTraceId())))

	// A refusal repeats what the caller sent, in its path or its error.
	if nodes[0].Do("GET", "/v1/sensors/"+refused+"/level", "", nil, "Traceparent", callerHeader) == nil {
		t.Error("a bad address was accepted")
	}
	nodetest.Eventually(t, func() error {
		if receiver.metric("node-3", "larch.frames") == nil || receiver.metric("node-3", "larch.delivery.latency").GetHistogram().GetDataPoints()[0].GetCount() != 1 {
			return fmt.Errorf("the metrics do not show the delivery")
		}
		return findSpans(receiver.trace(callerTrace), wantedSpan{"routed", "larch.v1.SensorService/", ""}, wantedSpan{"gateway", "GET /v1/sensors/", ""})
	})

	// There has been much polling, and only two messages.
	wanted := map[string]bool{callerTrace: true}
	for _, n := range nodes {
		page := &larchv1.ListMessagesResponse{}
		n.Get("/v1/messages", page)
		for _, message := range page.GetMessages() {
			wanted[message.GetTraceId()] = true
		}
	}
	demo.Stop()
	for _, s := range receiver.trace("") {
		if !wanted[s.trace] {
			t.Errorf("a span is in no message's trace: %+v", s)
		}
	}
	for _, secret := range []string{tracedText, tracedKey, networkKey, refused} {
		for _, form := range []string{secret, hex.EncodeToString([]byte(secret)), base64.StdEncoding.EncodeToString([]byte(secret[:18]))} {
			if strings.Contains(receiver.everything(), form) || strings.Contains(demo.Output.String(), form) {
				t.Errorf("%q was exported or logged, as %q", secret, form)
			}
		}
	}
}

func TestATraceShowsRetriesAndTheDutyLimit(t *testing.T) {
	t.Parallel()
	receiver := startOTLPReceiver(t)
	demo, nodes := startDemo(t, 2, receiver.env(), "--nodes=2", "--duty=0.001")
	demo.Await("DELIVERED")
	to, messages := nodes[1].Address(), larchv1.NewMessageServiceClient(nodes[0].Conn)
	cut := func(cut bool) {
		nodetest.Must(t, nodes[0].Do("PATCH", "/v1/ether/links/node-0/node-1", fmt.Sprintf(`{"on": %t}`, !cut), nil))
	}
	cut(true)
	retried, err := messages.SendMessage(metadata.AppendToOutgoingContext(patient(t), "traceparent", callerHeader),
		&larchv1.SendMessageRequest{To: to, Body: &larchv1.SendMessageRequest_Text{Text: "again"}})
	nodetest.Must(t, err)
	nodetest.Eventually(t, func() error {
		return findSpans(slices.DeleteFunc(receiver.trace(retried.GetTraceId()), func(s seenSpan) bool { return !s.failed }),
			wantedSpan{"routed", "hop data @ node-0", "larch.attempt"})
	})
	cut(false)
	nodes[0].WaitDelivered(retried.GetId())
	nodetest.Eventually(t, func() error {
		spans := receiver.trace(retried.GetTraceId())
		if strings.Count(drawTrace(spans), "transmit data @ node-0") < 2 ||
			!slices.ContainsFunc(spans, func(s seenSpan) bool { return slices.Contains(s.links, callerTrace) }) {
			return fmt.Errorf("no second transmission, or no link to a gRPC caller, in\n%s", drawTrace(spans))
		}
		return checkShape(spans)
	})

	// Raw frames spend the hour's 3.6 s.
	nodetest.Eventually(t, func() error {
		err := nodes[0].Do("POST", "/v1/radio/frames", fmt.Sprintf(`{"data": %q}`, base64.StdEncoding.EncodeToString(make([]byte, 200))), nil)
		if err == nil || !strings.Contains(err.Error(), "duty limit") {
			return fmt.Errorf("the duty limit is not reached: %w", err)
		}
		return nil
	})
	held := nodes[0].Send("broadcast", strings.Repeat("long ", 24))
	nodetest.Eventually(t, func() error {
		return findSpans(receiver.trace(held.GetTraceId()), wantedSpan{"radiod", "cast not sent: duty limited @ node-0", ""})
	})
	_, err = messages.CancelMessage(patient(t), &larchv1.CancelMessageRequest{Id: held.GetId()})
	nodetest.Must(t, err)
	nodetest.Eventually(t, func() error {
		return findSpans(receiver.trace(held.GetTraceId()), wantedSpan{"syncd", "wait for duty limit @ node-0", "larch.duty.wait_s"})
	})
}

func TestANodeWorksAndStopsWithoutItsCollector(t *testing.T) {
	t.Parallel()
	var asked atomic.Int32
	hanging := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		asked.Add(1)
		<-r.Context().Done()
	}))
	t.Cleanup(hanging.Close)
	dead := fmt.Sprintf("http://127.0.0.1:%d", nodetest.FreePorts(t, 1))
	for name, url := range map[string]string{"hanging": hanging.URL, "dead": dead} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// With time-outs of an hour and room for 4 spans, any wait for it would hang the test.
			demo, nodes := startDemo(t, 2, []string{
				"OTEL_EXPORTER_OTLP_ENDPOINT=" + url, "OTEL_EXPORTER_OTLP_TIMEOUT=3600000", "OTEL_BSP_EXPORT_TIMEOUT=3600000", "OTEL_METRIC_EXPORT_TIMEOUT=3600000",
				"OTEL_BSP_SCHEDULE_DELAY=100", "OTEL_BSP_MAX_QUEUE_SIZE=4", "OTEL_BSP_MAX_EXPORT_BATCH_SIZE=2", "OTEL_METRIC_EXPORT_INTERVAL=500",
			}, "--nodes=2")
			demo.Await("DELIVERED")
			for range 3 {
				nodes[0].WaitDelivered(nodes[0].Send(nodes[1].Address(), "unwatched").GetId())
			}
			nodetest.Must(t, nodes[0].Do("GET", "/metrics", "", nil))
			if url == dead {
				demo.Await("the collector does not take traces")
			} else if asked.Load() == 0 {
				t.Error("the collector was never tried")
			}
			if demo.Stop(); strings.Contains(demo.Output.String(), "the last spans were not exported") {
				t.Error("the stop waited for the collector until its time-out")
			}
		})
	}
}
