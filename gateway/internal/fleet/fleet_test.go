package fleet

import (
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"go.etcd.io/bbolt"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/clock"
)

// window is the shortest that JetStream allows.
const window = 100 * time.Millisecond

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A rig is an exporter between a stream and a log of events numbered from 1.
type rig struct {
	*testing.T
	config         Config
	js             jetstream.JetStream
	stream         jetstream.Stream
	exporter       *Exporter
	stop           func()
	pruned, newest atomic.Int64
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	centre := must(server.NewServer(&server.Options{DontListen: true, NoSigs: true, JetStream: true, JetStreamDomain: "hub", StoreDir: t.TempDir()}))
	centre.Start()
	t.Cleanup(centre.Shutdown)
	conn := must(nats.Connect("", nats.InProcessServer(centre), nats.Timeout(time.Minute)))
	t.Cleanup(conn.Close)
	db := must(bbolt.Open(filepath.Join(t.TempDir(), "db"), 0o600, &bbolt.Options{NoSync: true}))
	t.Cleanup(func() { db.Close() })
	r := &rig{T: t, js: must(jetstream.New(conn, jetstream.WithDefaultTimeout(time.Minute)))}
	r.config = Config{Settings: Settings{Stream: "LARCH", Domain: "hub"}, Gateway: "ridge", Centre: conn, Follow: r.follow, DB: db, Log: slog.New(slog.DiscardHandler)}
	r.exporter = NewExporter(r.config)
	return r
}

// limit makes the stream, with room for that many messages.
func (r *rig) limit(messages int64) {
	r.stream = must(r.js.CreateOrUpdateStream(r.Context(), jetstream.StreamConfig{
		Name: "LARCH", Subjects: []string{"fleet.*.event.*"}, AllowDirect: true, Duplicates: window,
		Storage: jetstream.MemoryStorage, MaxMsgs: messages, Discard: jetstream.DiscardNew,
	}))
}

func event(number int64) *larchv1.Event {
	message := &larchv1.Message{Direction: larchv1.Direction_DIRECTION_IN}
	if number%2 == 0 {
		message.Body = &larchv1.Message_Readings{Readings: &larchv1.Readings{}}
	}
	return &larchv1.Event{Cursor: fmt.Sprint(number), Kind: &larchv1.Event_Message{Message: message}}
}

func (r *rig) follow(ctx context.Context, cursor string, opened func(), handle func(*larchv1.Event) error) error {
	at, err := strconv.ParseInt(cursor, 10, 64)
	switch {
	case err != nil:
		return status.Error(codes.InvalidArgument, "not a cursor")
	case cursor == oldestCursor:
		at = r.pruned.Load()
	case at < r.pruned.Load():
		return status.Error(codes.FailedPrecondition, "too old")
	}
	for opened(); err == nil; {
		if at < r.newest.Load() {
			at++
			err = handle(event(at))
		} else {
			err = clock.Sleep(ctx, 5*time.Millisecond)
		}
	}
	return err
}

// run starts an exporter, with the log at that length.
func (r *rig) run(newest int64) {
	r.newest.Store(newest)
	ctx, cancel := context.WithCancel(r.Context())
	exporter := NewExporter(r.config)
	var running sync.WaitGroup
	running.Go(func() { must(0, exporter.Run(ctx)) })
	r.exporter, r.stop = exporter, func() { cancel(); running.Wait() }
	r.Cleanup(r.stop)
}

func (r *rig) await(what string, holds func() bool) {
	r.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatalf("still waiting for %s; the problem is %q", what, r.exporter.Problem())
		}
	}
}

// want waits for the last of the cursors to be saved, and compares the stream with them.
func (r *rig) want(cursors ...string) {
	r.Helper()
	r.await("the export", func() bool { exported, _ := r.exporter.load(); return exported == cursors[len(cursors)-1] })
	var got []string
	for sequence := range must(r.stream.Info(r.Context())).State.LastSeq {
		if message, err := r.stream.GetMsg(r.Context(), sequence+1); err == nil && strings.HasPrefix(message.Subject, "fleet.ridge.") {
			got = append(got, message.Header.Get(cursorHeader))
		}
	}
	if !slices.Equal(got, cursors) {
		r.Fatalf("the stream has %q, want %q", got, cursors)
	}
}

func TestUnsavedCursorRepeatsNothingPastTheDuplicateWindow(t *testing.T) {
	for _, saved := range []string{"2", ""} {
		t.Run("saved "+saved, func(t *testing.T) {
			r := newRig(t)
			r.limit(-1)
			r.run(3)
			r.want("1", "2", "3")
			r.stop()
			r.exporter.save(saved, "")
			must(r.js.Publish(t.Context(), "fleet.valley.event.received", nil))
			time.Sleep(5 * window)
			r.run(4)
			r.want("1", "2", "3", "4")
		})
	}
}

func TestCursorFoundInTheStreamOutlastsIt(t *testing.T) {
	r := newRig(t)
	r.limit(-1)
	r.run(1)
	r.want("1")
	// Event 2 is stored, and its acknowledgement is lost.
	must(r.js.PublishMsg(t.Context(), &nats.Msg{Subject: "fleet.ridge.event.readings", Header: nats.Header{cursorHeader: {"2"}}}))
	r.newest.Store(2)
	r.await("the end of the doubt", func() bool { _, found := r.exporter.load(); return found == "2" && r.exporter.Problem() == "" })
	r.stop()
	must(0, r.stream.Purge(t.Context()))
	r.run(3)
	r.want("3")
}

func TestPublishThatArrivesLateIsNotRepeated(t *testing.T) {
	r := newRig(t)
	r.limit(-1)
	r.run(1)
	r.want("1")
	// An attempt at event 2 that had timed out lands after the tail was read.
	must(r.js.PublishMsg(t.Context(), &nats.Msg{Subject: "fleet.ridge.event.readings", Header: nats.Header{cursorHeader: {"2"}}}))
	r.newest.Store(3)
	r.want("1", "2", "3")
}

func TestEventsWaitForAStreamAndForRoomInIt(t *testing.T) {
	r := newRig(t)
	r.run(3)
	r.await("a reason", func() bool { return strings.Contains(r.exporter.Problem(), "no stream LARCH") })
	r.limit(2)
	r.await("a reason", func() bool { return strings.Contains(r.exporter.Problem(), "maximum messages") })
	r.limit(-1)
	r.want("1", "2", "3")
	r.await("no problem", func() bool { return r.exporter.Problem() == "" && r.exporter.Exported() == 3 })
}

func TestStreamThatLosesMessages(t *testing.T) {
	r := newRig(t)
	r.limit(-1)
	r.run(2)
	r.want("1", "2")
	must(0, r.stream.Purge(t.Context()))
	r.newest.Store(4)
	r.want("3", "4")
	must(0, r.stream.DeleteMsg(t.Context(), 4))
	r.newest.Store(5)
	r.want("3", "4", "5")
}

func TestCursorsThatTheNodeRefuses(t *testing.T) {
	r := newRig(t)
	r.limit(-1)
	r.run(1)
	r.want("1")
	r.stop()
	r.pruned.Store(5)
	r.run(6)
	r.want("1", "6")
	must(r.js.PublishMsg(t.Context(), &nats.Msg{Subject: "fleet.ridge.event.received", Header: nats.Header{cursorHeader: {"junk"}}}))
	r.newest.Store(7)
	r.want("1", "6", "junk", "7")
}

func TestBadRequestsNeverReachTheNode(t *testing.T) {
	for _, test := range []struct {
		verb, body, want string
		readOnly         bool
	}{
		{verb: "send", body: `{"to": "a", "text": "b"}`, want: "idempotencyKey"},
		{verb: "send", body: `{"idempotencyKey": "` + strings.Repeat("k", 123) + `"}`, want: "1 to 122 bytes"},
		{verb: "send", body: `{"txet": "b"}`, want: `unknown field "txet"`},
		{verb: "send", body: strings.Repeat(" ", maxRequestBytes+1), want: "the most is"},
		{verb: "get", body: "\xff", want: "want a JSON object"},
		{verb: "tokens", want: "want send, get"},
		{verb: "send", want: "--fleet-send", readOnly: true},
		{verb: "cancel", want: "--fleet-send", readOnly: true},
	} {
		_, err := Config{Settings: Settings{Send: !test.readOnly}}.answer(t.Context(), test.verb, []byte(test.body))
		if err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("got %v, want %q", err, test.want)
		}
	}
}

func FuzzRequest(f *testing.F) {
	f.Add([]byte(`{"to": "a", "readings": {"values": [{"name": "n", "value": 1}]}}`))
	f.Add([]byte("{\"\xff\": 1}"))
	f.Fuzz(func(t *testing.T, body []byte) {
		if err := decode(body, &larchv1.SendMessageRequest{}); err != nil {
			if _, err := encode(status.Convert(err).Proto()); err != nil {
				t.Errorf("its refusal cannot be written: %v", err)
			}
		}
	})
}
