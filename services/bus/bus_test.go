package bus

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

var quiet = slog.New(slog.DiscardHandler)

func serve(t *testing.T, address string) *Server {
	t.Helper()
	server, err := StartServer(ServerConfig{Listen: address, Secret: "right", Log: quiet})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(server.Close)
	return server
}

func join(t *testing.T, url, node, secret string) *Conn {
	t.Helper()
	conn, err := Connect(Config{URL: url, Node: node, Service: "radiod", Secret: secret, Log: quiet})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(conn.Close)
	return conn
}

func follow(t *testing.T, conn *Conn) <-chan string {
	t.Helper()
	texts := make(chan string, 10_000)
	if err := Subscribe(conn, "radiod", "heard", func(_ context.Context, text *wrapperspb.StringValue) { texts <- text.GetValue() }); err != nil {
		t.Fatal(err)
	}
	return texts
}

// first publishes text again and again, and returns the first event to arrive.
func first(t *testing.T, from *Conn, text string, texts <-chan string) string {
	t.Helper()
	for range 3000 {
		from.Publish(t.Context(), "heard", wrapperspb.String(text))
		select {
		case got := <-texts:
			return got
		case <-time.After(20 * time.Millisecond):
		}
	}
	t.Fatalf("%q never arrived", text)
	return ""
}

func TestOnlyTheNodesOwnWellFormedEventsArrive(t *testing.T) {
	t.Parallel()
	url := serve(t, "127.0.0.1:0").URL()
	own, other := join(t, url, "ridge", "right"), join(t, url, "valley", "right")
	texts := follow(t, own)
	if err := own.NATS().Flush(); err != nil {
		t.Fatal(err)
	}
	other.Publish(t.Context(), "heard", wrapperspb.String("another node's"))
	if err := errors.Join(other.NATS().Publish("larch.ridge.radiod.heard", []byte{0xff}), other.NATS().Flush()); err != nil {
		t.Fatal(err)
	}
	if got := first(t, own, "ours", texts); got != "ours" {
		t.Errorf("got %q", got)
	}
}

func TestSubscriptionsOutlastTheServerAndOldEventsDoNot(t *testing.T) {
	t.Parallel()
	server := serve(t, "127.0.0.1:0")
	url := server.URL()
	early := join(t, url, "n", "right")
	texts := follow(t, early)
	server.Close()
	late := join(t, url, "n", "right") // needs no server yet
	late.Publish(t.Context(), "heard", wrapperspb.String("stale"))
	serve(t, strings.TrimPrefix(url, "nats://"))
	if got := first(t, late, "fresh", texts); got != "fresh" {
		t.Errorf("got %q", got)
	}
}

func TestWrongSecretIsReportedOnceAndTriedAgain(t *testing.T) {
	t.Parallel()
	strict, log := serve(t, "127.0.0.1:0"), &logText{}
	address := strings.TrimPrefix(strict.URL(), "nats://")
	conn := must(Connect(Config{URL: strict.URL(), Node: "n", Secret: "other", Log: slog.New(slog.NewTextHandler(log, nil))}))
	defer conn.Close()
	eventually(t, "several refusals", func() bool { return conn.NATS().Stats().Reconnects > 3 && log.has("--secret-file") })
	log.mu.Lock()
	if text := log.text.String(); conn.Connected() || strings.Count(text, "\n") != 1 {
		t.Errorf("connected is %v, and the log has:\n%s", conn.Connected(), text)
	}
	log.mu.Unlock()
	strict.Close()
	defer must(StartServer(ServerConfig{Listen: address, Secret: "other", Log: quiet})).Close()
	eventually(t, "the bus", conn.Connected)
}

func TestTakenPortIsReported(t *testing.T) {
	t.Parallel()
	address := strings.TrimPrefix(serve(t, "127.0.0.1:0").URL(), "nats://")
	if _, err := StartServer(ServerConfig{Listen: address, Log: quiet}); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("got %v", err)
	}
}

func TestNodeNameIsOneToken(t *testing.T) {
	for _, name := range []string{"", "a.b", "*", ">", "a b", "a\n", strings.Repeat("a", 65)} {
		if _, err := Connect(Config{Node: name}); err == nil {
			t.Errorf("%q was accepted", name)
		}
	}
}

func TestAConnectionClosedForGoodStopsItsService(t *testing.T) {
	t.Parallel()
	for _, which := range []string{"own", "fleet"} {
		t.Run(which, func(t *testing.T) {
			_, uplink := startCentre(t, func(*server.Options) {})
			leaf, _ := startLeaf(t, uplink)
			own, fleet := joinFleet(t, leaf, "right")
			conn := map[string]*nats.Conn{"own": own.NATS(), "fleet": fleet}[which]
			eventually(t, "the bus", conn.IsConnected)
			ctx, cancel := context.WithTimeout(t.Context(), patience)
			defer cancel()
			err := own.Supervise(ctx, func(ctx context.Context) error {
				must(0, conn.Publish(strings.Repeat("x", 2*server.MAX_CONTROL_LINE_SIZE), nil))
				<-ctx.Done()
				return nil
			})
			if err == nil || ctx.Err() != nil || !strings.Contains(strings.ToLower(err.Error()), "control line") {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestAServiceMayLeaveTheFleet(t *testing.T) {
	t.Parallel()
	_, uplink := startCentre(t, func(*server.Options) {})
	leaf, _ := startLeaf(t, uplink)
	own, fleet := joinFleet(t, leaf, "right")
	err := own.Supervise(t.Context(), func(context.Context) error {
		fleet.Close()
		first(t, own, "still here", follow(t, own))
		return nil
	})
	if err != nil {
		t.Error(err)
	}
}

func TestAMalformedURLIsNotRepeated(t *testing.T) {
	_, err := Connect(Config{URL: "nats://user:hunter2/x@127.0.0.1:1", Node: "n", Log: quiet})
	if err == nil || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("got %v", err)
	}
}
