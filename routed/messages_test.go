package routed

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/bus"
	"github.com/larchmesh/larch/services/rpc"
)

func TestMessageIsStoredSentAndConfirmed(t *testing.T) {
	r := running(t)
	var announced record[*larchv1.Event]
	gateway := r.join("gateway")
	must(0, bus.Subscribe(gateway, "routed", "event", func(_ context.Context, e *larchv1.Event) { announced.add(e) }))
	must(0, gateway.NATS().Flush())
	stream := r.follow("")

	m := r.send(text(" 0x2 ", "gate open"))
	if !r.onDisk("gate open") || m.GetTo() != "0x0002" || m.GetProtocol() != "toy" || m.GetCreateTime() == nil || len(m.GetTraceId()) != 32 {
		t.Errorf("accepted %v, on disk: %t", m, r.onDisk("gate open"))
	}
	r.await(m.GetId(), sent)
	r.confirm(m.GetId())

	eventually(t, "three events on the bus", func() bool { return len(announced.all()) == 3 })
	for i, state := range []larchv1.MessageState{queued, sent, delivered} {
		event := must(stream.Recv())
		if event.GetMessage().GetState() != state || event.GetMessage().GetText() != "gate open" {
			t.Errorf("event %d is %v, want %s", i, event, state)
		}
		wantEqual(t, announced.all()[i], event)
	}
	stats := must(r.routed.GetDeliveryStats(r.ctx(), &larchv1.GetDeliveryStatsRequest{}))
	if slowest := stats.GetLatency()[len(stats.GetLatency())-1]; stats.GetAccepted() != 1 || stats.GetDelivered() != 1 ||
		stats.GetSent() != 0 || slowest.GetCount() != 1 || stats.GetLatencySumSeconds() <= 0 {
		t.Errorf("stats are %v", stats)
	}
	if node := r.node(); node.GetOutbox() != 0 || node.GetNeighbors() != 1 || !node.GetJoined() || len(node.GetWarnings()) != 0 {
		t.Errorf("node is %v", node)
	}
}

func TestRestartKeepsIdentityOutboxSavesAndClock(t *testing.T) {
	r := running(t)
	m, key := r.send(text("2", "hello")), r.node().GetPublicKey()
	r.await(m.GetId(), sent)
	r.arrive(incoming("0x0002", "hi"), core.Save{Key: "seen", Value: []byte("1")})
	r.output(core.Output{Saves: []core.Save{{Key: "idle", Value: []byte("2")}}})
	r.stop()
	steps := len(r.instants.all())
	const downtime = 300 * time.Millisecond
	time.Sleep(downtime)
	r.start()

	if submits := seen[core.Submit](r); len(submits) != 2 || string(submits[1].Token) != "token "+m.GetId() || submits[1].Message.GetAttempts() != 2 {
		t.Errorf("submits are %v", submits)
	}
	if !slices.Equal(key, r.node().GetPublicKey()) || r.saved() != "idle=2 seen=1" || r.lastConfig().Link != r.syncd.link {
		t.Errorf("restarted with saves %q and link %v", r.saved(), r.lastConfig().Link)
	}
	instants := r.instants.all()
	if gap := instants[steps].Sub(instants[steps-1]); !slices.IsSorted(instants) || gap < downtime || gap > 2*patience {
		t.Errorf("the clock moved by %s over a restart", gap)
	}
	if _, first := r.events.all()[steps].(core.Wake); !first {
		t.Errorf("the first event was %T", r.events.all()[steps])
	}
}

func TestIdempotencyKey(t *testing.T) {
	r := running(t)
	request := text("0x0002", "once")
	request.IdempotencyKey = "k"
	var ids record[string]
	var clients sync.WaitGroup
	for range 8 {
		clients.Go(func() { ids.add(must(r.messages.SendMessage(r.ctx(), request)).GetId()) })
	}
	clients.Wait()
	r.restart()
	respelled := proto.CloneOf(request)
	respelled.To, respelled.Priority = "2", larchv1.Priority_PRIORITY_NORMAL
	ids.add(r.send(respelled).GetId())
	if len(slices.Compact(ids.all())) != 1 || len(r.list(nil)) != 1 {
		t.Errorf("one key made messages %v", ids.all())
	}
	for _, change := range []func(*larchv1.SendMessageRequest){
		func(q *larchv1.SendMessageRequest) { q.To = "3" },
		func(q *larchv1.SendMessageRequest) { q.Port = 3 },
		func(q *larchv1.SendMessageRequest) { q.Receipt = proto.Bool(false) },
		func(q *larchv1.SendMessageRequest) { q.Body = &larchv1.SendMessageRequest_Data{Data: []byte("once")} },
	} {
		other := proto.CloneOf(request)
		change(other)
		_, err := r.messages.SendMessage(r.ctx(), other)
		wantRefusal(t, err, codes.AlreadyExists, "idempotency_key: it was used for message "+ids.all()[0])
	}
}

func TestCancelRetryAndLateReceipt(t *testing.T) {
	r := running(t)
	id := r.send(text("2", "hello")).GetId()
	cancel := func() (*larchv1.Message, error) {
		return r.messages.CancelMessage(r.ctx(), &larchv1.CancelMessageRequest{Id: strings.ToUpper(id)})
	}
	retry := func() (*larchv1.Message, error) {
		return r.messages.RetryMessage(r.ctx(), &larchv1.RetryMessageRequest{Id: id})
	}
	if first, again := must(cancel()), must(cancel()); first.GetState() != cancelled || again.GetState() != cancelled || len(seen[core.Cancel](r)) != 1 {
		t.Errorf("after cancelling: %v", r.get(id))
	}
	r.restart()
	if len(seen[core.Submit](r)) != 1 {
		t.Error("a cancelled message was sent after a restart")
	}
	if m := must(retry()); m.GetState() != queued || m.GetId() != id {
		t.Errorf("after retrying: %v", m)
	}
	r.await(id, sent)
	must(cancel())
	r.confirm(id)
	r.await(id, delivered)
	_, err := cancel()
	wantRefusal(t, err, codes.FailedPrecondition, "DELIVERED")
	_, err = retry()
	wantRefusal(t, err, codes.FailedPrecondition, "DELIVERED")
	id = "nothing"
	_, err = cancel()
	wantRefusal(t, err, codes.NotFound, `"nothing"`)
}

func TestHealthFollowsTheOutbox(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.settings.outboxLimit = 2
	r.start() // with no syncd
	first := r.send(text("2", "a"))
	if !r.serving() || !r.warns("syncd") {
		t.Errorf("serving: %t; warnings: %q", r.serving(), r.node().GetWarnings())
	}
	r.send(text("2", "b"))
	_, err := r.messages.SendMessage(r.ctx(), text("2", "c"))
	wantRefusal(t, err, codes.ResourceExhausted, "outbox is full")
	if r.serving() {
		t.Error("serving with a full outbox")
	}
	must(r.messages.CancelMessage(r.ctx(), &larchv1.CancelMessageRequest{Id: first.GetId()}))
	if !r.serving() {
		t.Error("not serving with room in the outbox")
	}
}

func TestChangingProtocolLosesNothing(t *testing.T) {
	r := running(t)
	lasting, brief := text("2", "lasting"), text("2", "brief")
	lasting.IdempotencyKey, brief.Deadline = "k", durationpb.New(2*time.Second)
	r.arrive(readings("0x0002", 0, "rain", 1), core.Save{Key: "state", Value: []byte("toy's")})
	id, briefID := r.send(lasting).GetId(), r.send(brief).GetId()

	r.env.Protocol = r.env.Protocols[1]
	r.restart()
	r.output(core.Output{Saves: []core.Save{{Key: "state", Value: []byte("other's")}}})
	if r.saved() != "" || len(seen[core.Submit](r)) != 2 || !strings.Contains(r.get(id).GetReason(), "toy protocol") || !r.warns("another protocol") {
		t.Errorf("the other router got saves %q and submits %v; the message is %v", r.saved(), seen[core.Submit](r), r.get(id))
	}
	sensors := must(larchv1.NewSensorServiceClient(r.conn).ListSensors(r.ctx(), &larchv1.ListSensorsRequest{}))
	if old := r.list(&larchv1.ListMessagesRequest{Peer: "0x2"}); len(old) != 2 || len(sensors.GetSensors()) != 0 {
		t.Errorf("the old conversation is %v, and the sensors %v", old, sensors)
	}
	_, err := r.messages.RetryMessage(r.ctx(), &larchv1.RetryMessageRequest{Id: id})
	wantRefusal(t, err, codes.FailedPrecondition, "--protocol toy")
	r.await(briefID, failed)

	r.env.Protocol = r.env.Protocols[0]
	r.restart()
	if submits := seen[core.Submit](r); r.saved() != "state=toy's" || len(submits) != 3 || submits[2].Message.GetId() != id ||
		strings.Contains(r.get(id).GetReason(), "protocol") {
		t.Errorf("back with saves %q and submits %v", r.saved(), submits)
	}
}

func TestDateJumpsDisturbNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	var year atomic.Int64
	r.settings.date = func() time.Time { return time.Date(int(year.Load()), 1, 1, 0, 0, 0, 0, time.UTC) }
	r.settings.retention = age(time.Hour)
	r.startSyncd()
	r.start()
	years := []int64{1970, 2090, 1999, 2026}
	for _, y := range years {
		year.Store(y)
		r.arrive(readings("0x0002", time.Hour, "year", float64(y)))
		r.await(r.send(text(fmt.Sprint(y), "hello")).GetId(), sent)
		r.restart()
	}
	page := r.list(&larchv1.ListMessagesRequest{State: sent})
	history := must(larchv1.NewSensorServiceClient(r.conn).ListSensorValues(r.ctx(), &larchv1.ListSensorValuesRequest{Address: "2", Name: "year"})).GetValues()
	if len(page) != len(years) || len(history) != len(years) {
		t.Fatalf("kept %d waiting messages and %d values", len(page), len(history))
	}
	slices.Reverse(years)
	for i, y := range years {
		if page[i].GetCreateTime().AsTime().Year() != int(y) || history[i].GetValue() != float64(y) || history[i].GetExpired() {
			t.Errorf("place %d holds %v and %v, want those of %d", i, page[i], history[i], y)
		}
	}
}

func TestHundredFollowersAndAStalledOne(t *testing.T) {
	r := running(t)
	const followers, small, large = 100, 20, 12
	// Its own connection, with more sent to it than flow control lets through.
	conn := must(rpc.Dial(r.env.RPC(), r.env.Addresses.Routed))
	defer conn.Close()
	stalled := must(larchv1.NewMessageServiceClient(conn).StreamEvents(r.ctx(), &larchv1.StreamEventsRequest{}))
	must(stalled.Header())
	for range large {
		r.arrive(incoming("0x0002", strings.Repeat("x", 65536)))
	}
	var clients sync.WaitGroup
	for range followers {
		stream := r.follow("")
		clients.Go(func() {
			for i := range small {
				if event, err := stream.Recv(); event.GetMessage().GetText() != fmt.Sprint(i) {
					t.Errorf("event %d is %v, %v", i, event, err)
					return
				}
			}
		})
	}
	for i := range small {
		r.arrive(incoming("0x0002", fmt.Sprint(i)))
	}
	clients.Wait()

	var cursor string
	for range large + 5 {
		cursor = must(stalled.Recv()).GetCursor()
	}
	r.restart()
	if next := must(r.follow(cursor).Recv()); next.GetMessage().GetText() != "5" {
		t.Errorf("resumed at %v", next)
	}
	_, err := r.follow("banana").Recv()
	wantRefusal(t, err, codes.InvalidArgument, "not a cursor")
}

func readings(from string, life time.Duration, name string, value float64) *larchv1.Message {
	body := &larchv1.Readings{Values: []*larchv1.Reading{{Name: name, Value: value}}}
	if life > 0 {
		body.ExpiresIn = durationpb.New(life)
	}
	return &larchv1.Message{From: from, To: "broadcast", Body: &larchv1.Message_Readings{Readings: body}}
}

func TestSensors(t *testing.T) {
	r := running(t)
	client := larchv1.NewSensorServiceClient(r.conn)
	r.arrive(readings("0x000B", 0, "rain", 1))
	r.arrive(readings("0x000B", 0, "rain", 2))
	r.arrive(readings("0x000B", time.Nanosecond, "rain.day", 3))
	r.arrive(readings("0x000A", time.Hour, "wind", 4))
	describe := func(values []*larchv1.SensorValue) (s string) {
		for _, v := range values {
			s += fmt.Sprintln(v.GetAddress(), v.GetName(), v.GetValue(), v.GetExpired())
		}
		return s
	}
	first := must(client.ListSensors(r.ctx(), &larchv1.ListSensorsRequest{PageSize: 2}))
	rest := must(client.ListSensors(r.ctx(), &larchv1.ListSensorsRequest{PageToken: first.GetNextPageToken()}))
	if got := describe(first.GetSensors()) + "|" + describe(rest.GetSensors()); got != "0x000A wind 4 false\n0x000B rain 2 false\n|0x000B rain.day 3 true\n" {
		t.Errorf("latest values:\n%s", got)
	}
	if got := describe(must(client.ListSensors(r.ctx(), &larchv1.ListSensorsRequest{Address: "a"})).GetSensors()); got != "0x000A wind 4 false\n" {
		t.Errorf("one node's values:\n%s", got)
	}
	newer := must(client.ListSensorValues(r.ctx(), &larchv1.ListSensorValuesRequest{Address: "b", Name: "rain", PageSize: 1}))
	older := must(client.ListSensorValues(r.ctx(), &larchv1.ListSensorValuesRequest{Address: "b", Name: "rain", PageToken: newer.GetNextPageToken()}))
	if got := describe(newer.GetValues()) + describe(older.GetValues()); got != "0x000B rain 2 false\n0x000B rain 1 false\n" || older.GetNextPageToken() != "" {
		t.Errorf("history:\n%s", got)
	}
	_, err := client.ListSensorValues(r.ctx(), &larchv1.ListSensorValuesRequest{Address: "b", Name: "snow"})
	wantRefusal(t, err, codes.NotFound, "snow")
	_, err = client.ListSensors(r.ctx(), &larchv1.ListSensorsRequest{PageToken: "x"})
	wantRefusal(t, err, codes.InvalidArgument, "page_token")
}

func TestCalls(t *testing.T) {
	r := running(t)
	probes, groups := larchv1.NewProbeServiceClient(r.conn), larchv1.NewGroupServiceClient(r.conn)
	if from := must(probes.Ping(r.ctx(), &larchv1.PingRequest{To: " ab "})).GetFrom(); from != "0x00AB" {
		t.Errorf("the router was asked to ping %q", from)
	}
	must(groups.CreateGroup(r.ctx(), &larchv1.CreateGroupRequest{Name: "shepherds"}))
	if !r.onDisk("shepherds") {
		t.Error("a group was confirmed before it was on disk")
	}
	_, err := probes.Ping(r.ctx(), &larchv1.PingRequest{To: "0xffff"})
	wantRefusal(t, err, codes.InvalidArgument, "to: ")
	_, err = probes.Traceroute(r.ctx(), &larchv1.TracerouteRequest{To: "2"})
	wantRefusal(t, err, codes.FailedPrecondition, "the toy protocol has no traceroute; use --protocol other")
	_, err = groups.ListGroups(r.ctx(), &larchv1.ListGroupsRequest{})
	wantRefusal(t, err, codes.FailedPrecondition, "use --protocol other")
	_, err = groups.SetGroupMember(r.ctx(), &larchv1.SetGroupMemberRequest{Name: "shepherds", Member: "2"})
	wantRefusal(t, err, codes.FailedPrecondition, "use --protocol hub")

	before := len(seen[core.Call](r))
	ctx, leave := context.WithCancel(r.ctx())
	var clients sync.WaitGroup
	for range maxOpenCalls {
		clients.Go(func() { _, _ = probes.Ping(ctx, &larchv1.PingRequest{To: "dead"}) })
	}
	eventually(t, "the calls", func() bool { return len(seen[core.Call](r)) == before+maxOpenCalls })
	leave()
	clients.Wait()
	_, err = probes.Ping(r.ctx(), &larchv1.PingRequest{To: "2"})
	wantRefusal(t, err, codes.ResourceExhausted, "64 requests")
	r.output(core.Output{Replies: []core.Reply{{ID: seen[core.Call](r)[before].ID, Err: core.Refuse(core.NoAnswer, "", "silence")}}})
	must(probes.Ping(r.ctx(), &larchv1.PingRequest{To: "2"}))
}
