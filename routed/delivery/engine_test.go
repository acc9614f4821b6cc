package delivery

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	queued    = larchv1.MessageState_MESSAGE_STATE_QUEUED
	sent      = larchv1.MessageState_MESSAGE_STATE_SENT
	delivered = larchv1.MessageState_MESSAGE_STATE_DELIVERED
	failed    = larchv1.MessageState_MESSAGE_STATE_FAILED
)

// says makes the bench's router return an output.
type says struct {
	core.Wake
	out core.Output
}

// A bench is an engine with its router and its disk.
type bench struct {
	t       *testing.T
	engine  *Engine
	now     mesh.Instant
	wake    mesh.Instant
	disk    map[string]*larchv1.StoredMessage
	active  map[string]bool
	submits []core.Submit
	stall   bool // end every round at once
}

func (b *bench) Address() mesh.Address                   { return "0x0001" }
func (b *bench) Station() uint16                         { return 1 }
func (b *bench) Topology(mesh.Instant) *larchv1.Topology { return nil }
func (b *bench) Admit(*larchv1.Message) (core.Admission, error) {
	return core.Admission{Token: []byte("first"), Airtime: time.Second}, nil
}

func (b *bench) Step(_ mesh.Instant, event core.Event) (out core.Output) {
	switch event := event.(type) {
	case says:
		out = event.out
	case core.Cancel:
		delete(b.active, event.ID)
	case core.Submit:
		id := event.Message.GetId()
		if b.active[id] || !b.disk[id].GetPending() {
			b.t.Fatalf("%s was submitted during its round, or after its end", id)
		}
		if b.active[id], b.submits = true, append(b.submits, event); b.stall {
			out.Progress = []core.Progress{{ID: id, State: queued, Reason: "no route", Stalled: true}}
		}
	}
	for _, p := range out.Progress {
		if p.Final || p.Stalled || p.State == delivered || p.State == failed {
			delete(b.active, p.ID)
		}
	}
	out.Wake = mesh.Never
	return out
}

func protocol(name string, c *larchv1.Capabilities) core.Protocol {
	return core.Protocol{Name: name, Addresses: mesh.Hex16, Capabilities: func() *larchv1.Capabilities { return c }}
}

func newBench(t *testing.T) *bench {
	b := &bench{t: t, now: mesh.Instant(time.Hour), disk: map[string]*larchv1.StoredMessage{}, active: map[string]bool{}}
	small := protocol("small", &larchv1.Capabilities{MaxBytes: 1000, MaxGroupBytes: 10, Receipts: true, Broadcast: true, Readings: true})
	b.engine = New(Config{
		Protocol: small, Router: b, Link: core.Link{Modem: mesh.DefaultModem()}, Rand: rand.New(rand.NewPCG(1, 2)), OutboxLimit: 100,
		Alternatives: []core.Protocol{small, protocol("big", &larchv1.Capabilities{MaxBytes: 5000, Ports: true, Groups: true})},
	})
	b.apply(b.engine.Step(b.now, core.Wake{}))
	return b
}

func (b *bench) apply(out Output) {
	b.wake = out.Wake
	for _, change := range out.Changes {
		change.Apply(b.disk[change.ID])
	}
}

func (b *bench) pass(d time.Duration) {
	end := b.now.Add(d)
	for wakes := 0; b.wake <= end; wakes++ {
		if wakes > 10_000 {
			b.t.Fatal("the engine spins")
		}
		b.now = max(b.now, b.wake)
		b.apply(b.engine.Step(b.now, core.Wake{}))
	}
	b.now = end
}

func text(to, body string) *larchv1.SendMessageRequest {
	return &larchv1.SendMessageRequest{To: to, Body: &larchv1.SendMessageRequest_Text{Text: body}}
}

func with(request *larchv1.SendMessageRequest, options *larchv1.SendMessageRequest) *larchv1.SendMessageRequest {
	proto.Merge(request, options)
	return request
}

func readings(life time.Duration, names ...string) *larchv1.SendMessageRequest {
	body := &larchv1.Readings{ExpiresIn: durationpb.New(life)}
	for _, name := range names {
		body.Values = append(body.Values, &larchv1.Reading{Name: name})
	}
	return &larchv1.SendMessageRequest{To: "2", Body: &larchv1.SendMessageRequest_Readings{Readings: body}}
}

func (b *bench) send(request *larchv1.SendMessageRequest) *larchv1.Message {
	b.t.Helper()
	stored, err := b.engine.Prepare(b.now, request)
	if err != nil {
		b.t.Fatal(err)
	}
	b.disk[stored.GetMessage().GetId()] = stored
	b.apply(b.engine.Queue(b.now, stored))
	return stored.GetMessage()
}

func (b *bench) say(out core.Output) { b.apply(b.engine.Step(b.now, says{out: out})); b.pass(0) }

func (b *bench) report(m *larchv1.Message, p core.Progress) {
	p.ID = m.GetId()
	b.say(core.Output{Progress: []core.Progress{p}})
}

func TestRefusals(t *testing.T) {
	type options = larchv1.SendMessageRequest
	for _, c := range []struct {
		request *larchv1.SendMessageRequest
		cause   core.Cause
		words   string
	}{
		{text("xyz", "a"), core.Invalid, "to: "},
		{text("1", "a"), core.Invalid, "own address"},
		{text("2", "\xff"), core.Invalid, "UTF-8"},
		{&options{To: "2"}, core.Invalid, "body: "},
		{text("2", strings.Repeat("a", 1001)), core.Invalid, "limit of 1000 for this destination; use --protocol big"},
		{text("broadcast", strings.Repeat("a", 11)), core.Invalid, "limit of 10 "},
		{text("group:a", "a"), core.Unsupported, "no groups; use --protocol big"},
		{with(text("2", "a"), &options{Port: 1}), core.Unsupported, "port: the small protocol has no application ports; use --protocol big"},
		{with(text("2", "a"), &options{HopLimit: proto.Uint32(0)}), core.Unsupported, "hop_limit: "},
		{with(text("0xffff", "a"), &options{Receipt: proto.Bool(true)}), core.Invalid, "receipt: "},
		{readings(time.Hour, "rain", "wind", "rain"), core.Invalid, `"rain" has two values`},
	} {
		_, err := newBench(t).engine.Prepare(0, c.request)
		if refusal, ok := errors.AsType[*core.Refusal](err); !ok || refusal.Cause != c.cause || !strings.Contains(err.Error(), c.words) {
			t.Errorf("got %v, want cause %d with %q", err, c.cause, c.words)
		}
	}
}

func TestDeadlineThenLateReceipt(t *testing.T) {
	b := newBench(t)
	m, values := b.send(text("2", "a")), b.send(readings(time.Hour, "rain"))
	b.report(m, core.Progress{State: sent, Reason: "waiting", Token: []byte("second")})
	b.report(m, core.Progress{State: queued, Reason: "no answer \xff", Stalled: true})
	b.pass(time.Hour)
	if again := b.submits[2]; m.GetState() != sent || string(again.Token) != "second" || again.Message.GetAttempts() != 2 || values.GetState() != failed {
		t.Errorf("after an hour: %v, %v, submitted as %v", m, values, again)
	}
	b.pass(DefaultDeadline - time.Hour - 1)
	if m.GetState() != sent {
		t.Errorf("just before the deadline: %v", m)
	}
	b.pass(1)
	if m.GetState() != failed || !strings.HasSuffix(m.GetReason(), "passed; last state: no answer ?") || len(b.active) != 0 {
		t.Errorf("at the deadline: %v", m)
	}
	b.report(m, core.Progress{State: sent})
	if m.GetState() != failed {
		t.Errorf("late news revived it: %v", m)
	}
	b.report(m, core.Progress{State: delivered})
	if m.GetState() != delivered || m.GetConfirmedBytes() != 1 {
		t.Errorf("after a late receipt: %v", m)
	}
}

func TestSilentNodeCostsLittleHoweverMuchWaits(t *testing.T) {
	b := newBench(t)
	for range 50 {
		b.send(text("2", "a"))
	}
	b.stall = true
	for id := range b.active {
		b.report(b.disk[id].GetMessage(), core.Progress{State: queued, Stalled: true})
	}
	b.pass(2 * time.Hour)
	before := len(b.submits)
	b.pass(10 * time.Hour)
	if rounds := len(b.submits) - before; rounds < 30 || rounds > 50 {
		t.Errorf("%d rounds in 10 hours, want one about every 15 minutes", rounds)
	}

	b.stall = false
	b.report(b.send(text("broadcast", "a")), core.Progress{State: sent, Final: true})
	if len(b.active) != 0 {
		t.Error("sending a broadcast ended another node's pause")
	}
	b.say(core.Output{Reachable: []mesh.Address{mesh.Broadcast}})
	if len(b.active) != maxRoundsPerNode {
		t.Errorf("%d rounds began when the node was reachable", len(b.active))
	}
}

func TestLargeMessageHoldsUpNoShortOne(t *testing.T) {
	b := newBench(t)
	large := b.send(text("2", strings.Repeat("a", 1000)))
	second := b.send(text("2", strings.Repeat("b", 1000)))
	b.report(large, core.Progress{State: queued, Stalled: true})
	b.pass(time.Hour)
	if short := b.send(text("2", "a")); !b.active[large.GetId()] || b.active[second.GetId()] || !b.active[short.GetId()] {
		t.Errorf("in a round: %v", b.active)
	}
}

func TestMessagesThatAreNeverConfirmedHoldUpNoOther(t *testing.T) {
	b := newBench(t)
	b.stall = true
	b.send(text("2", "never"))
	b.send(text("2", "nor this"))
	b.pass(2 * time.Hour)
	b.submits = nil
	fresh := b.send(text("2", "a"))
	b.pass(90 * time.Minute)
	tries := map[string]int{}
	for _, submit := range b.submits {
		tries[submit.Message.GetText()]++
	}
	if tries[fresh.GetText()] == 0 || tries["never"] <= tries[fresh.GetText()] {
		t.Errorf("the tries were %v: want most for the oldest, and some for the newest", tries)
	}
}

func TestPriority(t *testing.T) {
	b := newBench(t)
	var busy []*larchv1.Message
	for i := range maxRounds {
		busy = append(busy, b.send(text(fmt.Sprint(100+i), "busy")))
	}
	for _, priority := range []larchv1.Priority{1, 0, 2, 3} {
		b.send(with(text("2", priority.String()), &larchv1.SendMessageRequest{Priority: priority}))
	}
	if len(b.active) != maxRounds+1 {
		t.Errorf("%d rounds at once, want only the urgent one added", len(b.active))
	}
	for _, m := range busy {
		b.report(m, core.Progress{State: delivered})
	}
	var order []string
	for _, submit := range b.submits[maxRounds:] {
		order = append(order, strings.TrimPrefix(submit.Message.GetText(), "PRIORITY_"))
	}
	if !slices.Equal(order, []string{"HIGH", "UNSPECIFIED", "NORMAL", "LOW"}) {
		t.Errorf("sent in the order %v", order)
	}
}

func TestArrivalIsStoredBeforeAnythingStarts(t *testing.T) {
	b := newBench(t)
	b.report(b.send(text("2", "a")), core.Progress{State: queued, Stalled: true})
	arrived := &larchv1.Message{From: "0x0002", Body: &larchv1.Message_Text{Text: "\xff"}}
	out := b.engine.Step(b.now, says{out: core.Output{Arrival: &core.Arrival{Message: arrived}, Reachable: []mesh.Address{"0x0002"}}})
	if m := out.Received.GetMessage(); len(b.active) != 0 || string(m.GetData()) != "\xff" || m.GetSizeBytes() != 1 || arrived.GetId() != "" {
		t.Errorf("received %v, with rounds %v", m, b.active)
	}
	if b.engine.Step(b.now, core.Stored{OK: true}); len(b.active) != 1 {
		t.Error("the waiting message did not start after Stored")
	}
}

// Whatever a router reports, the disk agrees with the engine and every message ends.
func TestRandomRuns(t *testing.T) {
	for seed := range uint64(20) {
		b, random := newBench(t), rand.New(rand.NewPCG(seed, 0))
		all := []*larchv1.Message{b.send(text("2", "a"))}
		for range 300 {
			m := all[random.IntN(len(all))]
			length, limit := b.engine.Outbox()
			switch action := random.IntN(8); {
			case action < 2 && length < limit:
				all = append(all, b.send(text(fmt.Sprint(2+random.IntN(12)), strings.Repeat("a", random.IntN(400)))))
			case action == 2:
				b.apply(b.engine.Cancel(b.now, m.GetId()))
			case action == 3:
				if revived, err := b.engine.Revive(b.now, b.disk[m.GetId()]); err == nil {
					b.disk[m.GetId()] = revived
					b.apply(b.engine.Queue(b.now, revived))
				}
			case action == 4:
				b.pass(time.Duration(random.Int64N(int64(time.Hour))))
			case b.active[m.GetId()]:
				b.report(m, core.Progress{State: queued + larchv1.MessageState(random.IntN(4)), Stalled: random.IntN(2) == 0})
			}
			pending := 0
			for _, stored := range b.disk {
				if stored.GetPending() {
					pending++
				}
			}
			if length, _ = b.engine.Outbox(); length != pending || len(b.active) > maxRounds {
				t.Fatalf("seed %d: %d in the outbox, %d on disk, %d rounds", seed, length, pending, len(b.active))
			}
		}
		b.pass(DefaultDeadline)
		if length, _ := b.engine.Outbox(); length+len(b.active)+len(b.engine.paused) != 0 || b.wake != mesh.Never {
			t.Fatalf("seed %d: left over: %d messages, rounds %v, pauses %v", seed, length, b.active, b.engine.paused)
		}
	}
}
