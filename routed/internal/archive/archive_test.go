package archive

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.etcd.io/bbolt"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/store"
)

const (
	queued    = larchv1.MessageState_MESSAGE_STATE_QUEUED
	delivered = larchv1.MessageState_MESSAGE_STATE_DELIVERED
	received  = larchv1.MessageState_MESSAGE_STATE_RECEIVED
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func testConfig(t testing.TB) Config {
	return Config{
		Path: filepath.Join(t.TempDir(), "routed.db"), Protocol: "tree", PublicKey: []byte("public key"),
		Retention: Retention{Age: 1000 * time.Hour, Messages: 1e7, Bytes: 1e10}, MaxUnwritten: 3,
		Log: slog.New(slog.DiscardHandler), Date: time.Now,
	}
}

func open(t testing.TB, config Config) *Archive {
	a := must(Open(config))
	t.Cleanup(func() { _ = a.Close() })
	return a
}

func message(id, peer string, port uint32, state larchv1.MessageState) *larchv1.StoredMessage {
	m := &larchv1.Message{
		Id: id, From: "me", To: peer, Port: port, State: state, Direction: larchv1.Direction_DIRECTION_OUT,
		Protocol: "tree", Body: &larchv1.Message_Text{Text: "text of " + id},
	}
	if state == received {
		m.From, m.To, m.Direction = peer, "me", larchv1.Direction_DIRECTION_IN
	}
	return &larchv1.StoredMessage{Message: m, Pending: state == queued}
}

func rain(id string, value float64) *larchv1.StoredMessage {
	stored := message(id, "gauge", 0, received)
	stored.Message.Body = &larchv1.Message_Readings{Readings: &larchv1.Readings{Values: []*larchv1.Reading{{Name: "rain", Value: value}}}}
	return stored
}

func listAll(a *Archive, request *larchv1.ListMessagesRequest) (ids []string) {
	for request = proto.CloneOf(request); ; {
		page := must(a.List(request))
		for _, m := range page.GetMessages() {
			ids = append(ids, m.GetId())
		}
		if request.PageToken = page.GetNextPageToken(); request.GetPageToken() == "" {
			return ids
		}
	}
}

func readAll(f *Follower) (all []string) {
	for {
		events, more, err := f.Next()
		must(0, err)
		for _, event := range events {
			all = append(all, event.GetMessage().GetId()+" "+strings.TrimPrefix(event.GetMessage().GetState().String(), "MESSAGE_STATE_"))
		}
		select {
		case <-more:
		default:
			return all
		}
	}
}

func wantRefusal(t *testing.T, err error, cause core.Cause, words string) {
	t.Helper()
	if refusal, ok := errors.AsType[*core.Refusal](err); !ok || refusal.Cause != cause || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want cause %d with %q", err, cause, words)
	}
}

func TestEveryFilterAgreesWithAScan(t *testing.T) {
	config, random := testConfig(t), rand.New(rand.NewPCG(1, 2))
	config.Retention.Messages = 1500 // so that pruning has emptied some pages
	a := open(t, config)
	peers, ports := []string{"a", "ab", "broadcast"}, []uint32{0, 1, 127, 65535}
	var all []*larchv1.StoredMessage
	for range 20 {
		var batch []*larchv1.StoredMessage
		for range 100 {
			stored := message(fmt.Sprint(len(all)), peers[random.IntN(3)], ports[random.IntN(4)], larchv1.MessageState(1+random.IntN(6)))
			all, batch = append(all, stored), append(batch, stored)
			if earlier := all[random.IntN(len(all))]; earlier.GetPending() {
				earlier.Message.State, earlier.Pending, batch = delivered, false, append(batch, earlier)
			}
		}
		must(a.commit(batch, nil))
	}
	all = slices.DeleteFunc(all, func(s *larchv1.StoredMessage) bool { _, err := a.Get(s.GetMessage().GetId()); return err != nil })
	slices.Reverse(all)
	if len(all) < 1500 || len(all) == 2000 {
		t.Fatalf("%d messages are kept", len(all))
	}
	for combination := range 3 * 7 * 4 * 5 {
		request := &larchv1.ListMessagesRequest{
			PageSize: 37, Direction: larchv1.Direction(combination % 3), State: larchv1.MessageState(combination / 3 % 7),
			Peer: append(peers, "")[combination/21%4],
		}
		if i := combination / 84; i < len(ports) {
			request.Port = &ports[i]
		}
		var want []string
		for _, stored := range all {
			m := stored.GetMessage()
			if (request.Direction == 0 || request.Direction == m.Direction) && (request.State == 0 || request.State == m.State) &&
				slices.Contains([]string{"", m.From, m.To}, request.Peer) && (request.Port == nil || *request.Port == m.Port) {
				want = append(want, m.GetId())
			}
		}
		if got := listAll(a, request); !slices.Equal(got, want) {
			t.Fatalf("%v: got %v, want %v", request, got, want)
		}
	}
}

func TestPagesAreBoundedInBytes(t *testing.T) {
	a := open(t, testConfig(t))
	var batch []*larchv1.StoredMessage
	for i := range 40 {
		batch = append(batch, message(fmt.Sprint(i), "a", 0, received))
		batch[i].Message.Body = &larchv1.Message_Data{Data: make([]byte, 65536)}
	}
	must(a.commit(batch, nil))
	request := &larchv1.ListMessagesRequest{PageSize: 1000}
	events, _, _ := must(a.Follow(oldestCursor, nil)).Next()
	if size := proto.Size(must(a.List(request))); size > maxPageBytes+70_000 || len(listAll(a, request)) != 40 || len(events) != 2 {
		t.Errorf("a page has %d bytes, and a read of the log %d events", size, len(events))
	}
}

func TestFollowing(t *testing.T) {
	a := open(t, testConfig(t))
	must(a.Commit(message("before", "a", 0, received), nil))
	cursor, live := must(a.List(&larchv1.ListMessagesRequest{})).GetCursor(), must(a.Follow("", nil))
	_, more, _ := live.Next()
	must(a.Commit(message("out", "a", 7, queued), nil))
	must(a.Commit(message("in", "a", 0, received), nil))
	must(a.Commit(message("out", "a", 7, delivered), nil))
	<-more
	want := []string{"before RECEIVED", "out QUEUED", "in RECEIVED", "out DELIVERED"}
	for f, want := range map[*Follower][]string{
		live: want[1:], must(a.Follow(cursor, nil)): want[1:], must(a.Follow(oldestCursor, nil)): want,
		must(a.Follow(oldestCursor, proto.Uint32(7))): {want[1], want[3]}, must(a.Follow("", nil)): nil,
	} {
		if got := readAll(f); !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestBadCursors(t *testing.T) {
	config := testConfig(t)
	a := open(t, config)
	shared := must(a.Commit(message("1", "a", 0, received), nil))[0].GetCursor()
	var backup bytes.Buffer
	must(0, a.Snapshot(&backup))
	lost := must(a.Commit(message("2", "a", 0, received), nil))[0].GetCursor()

	other := open(t, testConfig(t))
	_, err := other.Follow(shared, nil)
	wantRefusal(t, err, core.Precondition, "another node")
	_, err = other.List(&larchv1.ListMessagesRequest{PageToken: a.pageToken(1)})
	wantRefusal(t, err, core.Invalid, "page_token")

	config.Path += ".restored"
	must(0, os.WriteFile(config.Path, backup.Bytes(), 0o600))
	restored := open(t, config)
	for _, id := range []string{"3", "4"} { // before and after the number is used again
		_, err = restored.Follow(lost, nil)
		wantRefusal(t, err, core.Precondition, "backup")
		must(restored.Commit(message(id, "a", 0, received), nil))
	}
	if got := readAll(must(restored.Follow(shared, nil))); len(got) != 2 {
		t.Errorf("a cursor from before the backup gave %q", got)
	}
}

func TestRetention(t *testing.T) {
	for name, keep := range map[string]Retention{
		"count": {Age: time.Hour, Messages: 10, Bytes: 1e9},
		"bytes": {Age: time.Hour, Messages: 1e9, Bytes: 2000},
		"age":   {Age: time.Nanosecond, Messages: 1e9, Bytes: 1e9},
	} {
		config := testConfig(t)
		config.Retention = keep
		a := open(t, config)
		away := must(a.Follow("", nil))
		cursor := away.Cursor()
		batch := []*larchv1.StoredMessage{message("waits", "a", 0, queued)}
		for i := range 3 * pruneBatch {
			batch = append(batch, rain(fmt.Sprint(i), float64(i)))
			batch[i+1].Message.IdempotencyKey = fmt.Sprint("key ", i)
		}
		must(a.commit(batch, nil))
		for must(a.Commit(nil, nil)); a.Due().Sub(a.Now()) <= prunePause; {
			must(a.Commit(nil, nil))
		}
		ids := listAll(a, &larchv1.ListMessagesRequest{})
		kept := len(ids) - 1
		if ok := map[string]bool{"count": kept == 10, "bytes": kept > 5 && kept < 20, "age": kept == 0}; !ok[name] ||
			ids[kept] != "waits" || kept > 0 && ids[0] != fmt.Sprint(3*pruneBatch-1) {
			t.Errorf("by %s: kept %q", name, ids)
		}
		must(0, a.keeper.View(func(tx *bbolt.Tx) error {
			for bucket, want := range map[string]int{"messages": kept + 1, "ids": kept + 1, "index": 4 * (kept + 1), "keys": kept, "sensors": kept, "events": kept} {
				if got := tx.Bucket([]byte(bucket)).Stats().KeyN; got != want {
					t.Errorf("by %s: %d keys in %s, want %d", name, got, bucket, want)
				}
			}
			return nil
		}))
		_, err := a.Follow(cursor, nil)
		wantRefusal(t, err, core.Precondition, "too old")
		_, _, err = away.Next()
		wantRefusal(t, err, core.Precondition, "too old")

		// The one that waited is announced when it ends, though its first event is gone.
		f := must(a.Follow("", nil))
		must(a.Commit(message("waits", "a", 0, delivered), nil))
		if got := readAll(f); !slices.Equal(got, []string{"waits DELIVERED"}) {
			t.Errorf("by %s: then came %q", name, got)
		}
	}
}

func TestUnwrittenChangesAreBounded(t *testing.T) {
	a := open(t, testConfig(t))
	for i := range 10 {
		if err := a.Change(message(fmt.Sprint(i%5), "a", 0, delivered)); (err == nil) != (i%5 < a.config.MaxUnwritten) {
			t.Errorf("change %d: %v", i, err)
		}
	}
}

func TestAlteredMessageIsReported(t *testing.T) {
	config := testConfig(t)
	a := open(t, config)
	must(a.Commit(message("1", "a", 0, received), nil))
	must(0, a.Close())
	must(0, os.WriteFile(config.Path, bytes.ReplaceAll(must(os.ReadFile(config.Path)), []byte("text of"), []byte("test of")), 0o600))
	if _, err := open(t, config).Get("1"); !errors.Is(err, store.ErrDamaged) {
		t.Errorf("got %v", err)
	}
}

// Retention reaches every record in the end, and would again after each restart.
func TestAlteredHistoryDoesNotStopWrites(t *testing.T) {
	want := []string{"5", "4"} // the first message stays, and counts
	for _, bucket := range []string{"messages", "events"} {
		var log bytes.Buffer
		config := testConfig(t)
		config.Retention.Messages, config.Log = 3, slog.New(slog.NewTextHandler(&log, nil))
		a := open(t, config)
		must(a.commit([]*larchv1.StoredMessage{message("1", "a", 0, received), message("2", "a", 0, received)}, nil))
		must(0, a.keeper.Commit(nil, func(tx *bbolt.Tx) error {
			record := slices.Clone(tx.Bucket([]byte(bucket)).Get(numbered(nil, 1)))
			record[len(record)-1]++
			return tx.Bucket([]byte(bucket)).Put(numbered(nil, 1), record)
		}))
		for _, id := range []string{"3", "4", "5"} {
			if _, err := a.Commit(message(id, "b", 0, received), nil); err != nil {
				t.Fatalf("with one of the %s altered, message %s: %v", bucket, id, err)
			}
		}
		if ids := listAll(a, &larchv1.ListMessagesRequest{Peer: "b"}); !slices.Equal(ids, want) {
			t.Errorf("with one of the %s altered, kept %q", bucket, ids)
		}
		if events := readAll(must(a.Follow(oldestCursor, nil))); len(events) != len(want) || strings.Count(log.String(), "checksum") != 1 {
			t.Errorf("with one of the %s altered, the events are %q and the log is %q", bucket, events, &log)
		}
	}
}

// format1 returns a store that the first release wrote, and that must never be made again.
func format1() []byte {
	packed := must(os.ReadFile("testdata/format1.db.gz"))
	return must(io.ReadAll(must(gzip.NewReader(bytes.NewReader(packed)))))
}

func TestFormat1OpensWhole(t *testing.T) {
	config := testConfig(t)
	must(0, os.WriteFile(config.Path, format1(), 0o600))
	config.Retention.Age = 100 * 365 * 24 * time.Hour // the host's uptime counts
	a := open(t, config)
	outbox, keyed := must(a.Outbox()), must(a.ByKey("order 17")).GetMessage()
	sensors := must(a.Sensors(&larchv1.ListSensorsRequest{})).GetSensors()
	history := must(a.History(&larchv1.ListSensorValuesRequest{Address: "gauge", Name: "rain"})).GetValues()
	for what, c := range map[string][2]any{
		"messages":     {listAll(a, &larchv1.ListMessagesRequest{}), "[parked rain2 rain1 in waits done]"},
		"conversation": {listAll(a, &larchv1.ListMessagesRequest{Peer: "ridge", Port: proto.Uint32(8080), State: delivered}), "[done]"},
		"events": {
			readAll(must(a.Follow(oldestCursor, nil))),
			"[done QUEUED waits QUEUED done DELIVERED in RECEIVED rain1 RECEIVED rain2 RECEIVED parked QUEUED]",
		},
		"after a cursor": {readAll(must(a.Follow(format1Cursor, nil))), "[rain2 RECEIVED parked QUEUED]"},
		"outbox":         {[]any{len(outbox), string(outbox[0].GetToken()), outbox[0].GetExpiresNs(), outbox[1].GetMessage().GetProtocol()}, "[2 token 90000000000000 flood]"},
		"key":            {[]any{keyed.GetId(), keyed.GetText(), keyed.GetCreateTime().GetSeconds()}, "[done text of done 1000000000]"},
		"sensors":        {[]any{len(sensors), sensors[0].GetValue(), len(history), history[1].GetValue()}, "[1 2.5 2 1.5]"},
		"saves":          {fmt.Sprintf("%s", must(a.Saved())), "[{epoch 3} {seen in}]"},
		"link":           {must(a.Link()).GetMaxFrameBytes(), "200"},
		"clock":          {a.Now().Seconds() > 3600, "true"},
	} {
		if got := fmt.Sprint(c[0]); got != c[1] {
			t.Errorf("%s: got %s, want %s", what, got, c[1])
		}
	}
	must(a.Commit(message("waits", "ridge", 0, delivered), nil))
	must(0, a.Close())
	config.Protocol, config.Retention.Messages = "flood", 1
	a = open(t, config)
	must(a.Commit(nil, nil))
	if got := fmt.Sprintf("%s %s", must(a.Saved()), listAll(a, &larchv1.ListMessagesRequest{})); got != "[{id 9}] [parked waits]" {
		t.Errorf("under flood, with less kept: %s", got)
	}
}

const format1Cursor = "27e32e60c30200000000000000050000034632f56809"

func FuzzCursorsAndTokens(f *testing.F) {
	a := open(f, testConfig(f))
	f.Add(must(a.Commit(rain("1", 1), nil))[0].GetCursor())
	f.Add(a.pageToken(2))
	f.Add("Z2F1Z2UAcmFpbgA")
	f.Fuzz(func(t *testing.T, text string) {
		_, followErr := a.Follow(text, nil)
		_, listErr := a.List(&larchv1.ListMessagesRequest{PageToken: text})
		_, sensorsErr := a.Sensors(&larchv1.ListSensorsRequest{PageToken: text})
		_, historyErr := a.History(&larchv1.ListSensorValuesRequest{Address: "gauge", Name: "rain", PageToken: text})
		for _, err := range []error{followErr, listErr, sensorsErr, historyErr} {
			if _, refused := errors.AsType[*core.Refusal](err); err != nil && !refused {
				t.Errorf("got %v, want a refusal", err)
			}
		}
	})
}
