package csma

import (
	"flag"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/syncd/internal/queue"
)

var slot = mesh.DefaultModem().SenseSlot()

// A bench plays the radio and the router around one MAC.
type bench struct {
	t        *testing.T
	mac      core.MAC
	now      mesh.Instant
	wake     mesh.Instant
	transmit *core.Transmit
	reports  []core.FrameReport
}

func newBench(t *testing.T, seed uint64) *bench {
	link := core.Link{Modem: mesh.DefaultModem(), Duty: 0.1, MaxFrame: 100}
	mac, err := Kind().Bind(new(flag.FlagSet))(core.MACConfig{Link: link, Rand: rand.New(rand.NewPCG(seed, 0))})
	if err != nil {
		t.Fatal(err)
	}
	b := &bench{t: t, mac: mac, now: mesh.Instant(time.Hour)}
	b.step(core.Hush{}) // the channel has only just fallen silent
	return b
}

func (b *bench) step(event core.Event) {
	out := b.mac.Step(b.now, event)
	if b.wake, b.reports = out.Wake, append(b.reports, out.Reports...); out.Transmit != nil {
		b.transmit = out.Transmit
	}
}

func (b *bench) enqueue(id core.FrameID, frame core.Frame) {
	frame.ID, frame.Data = id, append(frame.Data, 0)
	b.step(core.Enqueue{Frame: frame})
}

// attempt waits for the next transmission, answers it, and returns it and the wait.
func (b *bench) attempt(result core.TransmitResult) (core.FrameID, time.Duration) {
	b.t.Helper()
	start := b.now
	for b.transmit == nil {
		if b.wake == mesh.Never {
			b.t.Fatal("nothing more is sent")
		}
		b.now = max(b.now, b.wake)
		b.step(core.Wake{})
	}
	sent := b.transmit
	if b.transmit = nil; !sent.IfClear {
		b.t.Error("it sends without listening")
	}
	b.step(result)
	return sent.Frame.ID, b.now.Sub(start)
}

func (b *bench) fates(id core.FrameID) (fates []core.Fate) {
	for _, report := range b.reports {
		if report.ID == id {
			fates = append(fates, report.Fate)
		}
	}
	return fates
}

func TestFramesLeaveByPriorityThenInOrder(t *testing.T) {
	b := newBench(t, 1)
	for id, priority := range []core.Priority{core.PriorityBulk, core.PriorityNormal, core.PriorityAck, core.PriorityNormal, core.PriorityControl} {
		b.enqueue(core.FrameID(id), core.Frame{Priority: priority})
	}
	b.attempt(core.TransmitResult{Outcome: core.OutcomeBusy})
	for _, want := range []core.FrameID{2, 4, 1, 3, 0} {
		if got, _ := b.attempt(core.TransmitResult{}); got != want || !slices.Equal(b.fates(want), []core.Fate{core.FateSent}) {
			t.Fatalf("frame %d left, want %d; reports %v", got, want, b.reports)
		}
	}
}

func TestBackOffIsRandomAndWidensWhileBusy(t *testing.T) {
	var first, late []time.Duration
	for seed := range uint64(200) {
		b := newBench(t, seed)
		b.enqueue(1, core.Frame{})
		for try := range 6 {
			if _, wait := b.attempt(core.TransmitResult{Outcome: core.OutcomeBusy}); try == 0 {
				first = append(first, wait)
			} else if try == 5 {
				late = append(late, wait)
			}
		}
	}
	if slices.Min(first) > slot || slices.Max(first) < 3*slot || slices.Max(first) > firstWindow*slot ||
		slices.Min(late) < slot || slices.Max(late) < 28*slot || slices.Max(late) > (widestWindow+1)*slot {
		t.Errorf("it waits %s to %s at first, and then %s to %s", slices.Min(first), slices.Max(first), slices.Min(late), slices.Max(late))
	}
}

func TestThereIsNoBackOffAfterALongSilence(t *testing.T) {
	b := newBench(t, 1)
	b.now = b.now.Add(time.Second)
	if b.enqueue(1, core.Frame{}); b.transmit == nil || !b.transmit.IfClear {
		t.Errorf("it asks for %+v", b.transmit)
	}
}

func TestOnlyAnAnswerBreaksAHush(t *testing.T) {
	b := newBench(t, 1)
	b.step(core.Hush{For: time.Second})
	b.enqueue(1, core.Frame{Priority: core.PriorityControl})
	b.enqueue(2, core.Frame{Prompt: true})
	if id, wait := b.attempt(core.TransmitResult{}); id != 2 || wait > promptWindow*slot {
		t.Errorf("frame %d left first, after %s", id, wait)
	}
	if _, wait := b.attempt(core.TransmitResult{}); wait < time.Second-promptWindow*slot {
		t.Errorf("the other left after %s", wait)
	}
	b.enqueue(3, core.Frame{})
	for range 100 {
		if b.now = b.now.Add(100 * time.Millisecond); b.transmit == nil {
			b.step(core.Hush{For: 200 * time.Millisecond})
		}
	}
	if b.transmit == nil {
		t.Error("a neighbour that never pauses silences the node")
	}
}

func TestEveryFrameGetsOneFinalReport(t *testing.T) {
	b := newBench(t, 1)
	b.enqueue(1, core.Frame{Data: make([]byte, 100)})
	b.enqueue(2, core.Frame{})
	b.enqueue(3, core.Frame{MaxWait: time.Nanosecond})
	b.enqueue(4, core.Frame{})
	b.enqueue(5, core.Frame{})
	b.step(core.Withdraw{ID: 2})
	b.now = b.now.Add(time.Second)
	b.step(core.Wake{})
	b.step(core.Withdraw{ID: 4}) // which is with the radio
	b.attempt(core.TransmitResult{Outcome: core.OutcomeBusy})
	b.attempt(core.TransmitResult{Outcome: core.OutcomeUnavailable})
	b.attempt(core.TransmitResult{Outcome: core.OutcomeRefused})
	for id, want := range map[core.FrameID]core.Fate{1: core.FateDropped, 2: core.FateWithdrawn, 3: core.FateExpired, 4: core.FateWithdrawn, 5: core.FateDropped} {
		if got := b.fates(id); !slices.Equal(got, []core.Fate{want}) {
			t.Errorf("frame %d: %v, want %v", id, got, want)
		}
	}
}

func TestAFullQueueDropsTheNewestOfTheLowestPriority(t *testing.T) {
	b := newBench(t, 1)
	for id := range core.FrameID(queue.Limit) {
		b.enqueue(id, core.Frame{})
	}
	b.enqueue(100, core.Frame{Priority: core.PriorityAck})
	b.enqueue(101, core.Frame{})
	if len(b.reports) != 2 || b.reports[0].ID != queue.Limit-1 || b.reports[1].ID != 101 || b.mac.Status(b.now).GetQueueLength() != queue.Limit {
		t.Errorf("reports %v", b.reports)
	}
}

func TestTheDutyLimitHoldsAllButAcknowledgements(t *testing.T) {
	b := newBench(t, 1)
	b.enqueue(1, core.Frame{})
	b.enqueue(2, core.Frame{})
	b.attempt(core.TransmitResult{Outcome: core.OutcomeDutyLimited, Wait: 90 * time.Second})
	if len(b.reports) != 2 || b.reports[1].Fate != core.FateDeferred || !strings.Contains(b.reports[1].Reason, "1m30s") {
		t.Fatalf("reports %v", b.reports)
	}
	b.enqueue(3, core.Frame{Priority: core.PriorityAck})
	if id, _ := b.attempt(core.TransmitResult{}); id != 3 {
		t.Errorf("frame %d left, want the acknowledgement", id)
	}
	if id, wait := b.attempt(core.TransmitResult{}); id != 1 || wait < 89*time.Second || wait > 91*time.Second {
		t.Errorf("frame %d left after %s", id, wait)
	}
}
