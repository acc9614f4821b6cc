package bus

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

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

func TestWrongSecretIsNotLetIn(t *testing.T) {
	t.Parallel()
	if join(t, serve(t, "127.0.0.1:0").URL(), "n", "wrong").Connected() {
		t.Error("connected")
	}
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
