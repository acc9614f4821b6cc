package tdma

import (
	"bytes"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/mesher"
)

func TestSettingsAreRefusedWithTheNumbers(t *testing.T) {
	slow, strict, short := testLink(), testLink(), testLink()
	slow.Modem.SpreadingFactor, slow.Modem.Preamble = 10, 8
	strict.Duty, short.MaxFrame = 0.01, 24
	for _, c := range []struct {
		link core.Link
		args string
		want string
	}{
		{slow, "--tdma-slot=1s --tdma-guard=50ms", "leaves 950ms, enough for 94 bytes, but a frame of 255 bytes takes 2.296s at 869.525 MHz SF10 125 kHz 4/5: use a slot of at least 2.35s"},
		{testLink(), "--tdma-slot=20ms", "leaves 0s, enough for 0 bytes"},
		{strict, "--tdma-slot=1s", "over half of the 1% duty limit: use a slot of at least 3.76s"},
		{short, "", "needs frames of 32 bytes"},
		{testLink(), "--tdma-slot=1005ms", "not a multiple of 10ms"},
		{testLink(), "--tdma-slot=-1s", "tdma-slot -1s"},
		{testLink(), "--tdma-guard=1ms", "from 10ms to 1m0s"},
		{testLink(), "--tdma-slots=5", "outside 1 to 4"},
		{testLink(), "--tdma-max-slots=256", "outside 8 to 255"},
		{testLink(), "--tdma-priority=-1", "outside 0 to 255"},
	} {
		if _, err := build(c.link, 1, strings.Fields(c.args)...); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: %v, want %q", c.args, err, c.want)
		}
	}
}

func TestStatesOfAJoin(t *testing.T) {
	r := newRig(t, 1)
	r.run(time.Minute)
	r.wantStates(managing)
	n := r.add()
	states := []state{n.state}
	for range 600 {
		r.run(100 * time.Millisecond)
		states = append(states, n.state)
	}
	if states = slices.Compact(states); !slices.Equal(states, []state{discovering, joining, operating}) {
		t.Errorf("the newcomer went through %v", states)
	}
	s := n.Status(n.local(r.now)).GetTdma()
	if s.GetManager() != "0x1001" || s.GetManagerHops() != 1 || s.GetSlots()[0].GetOwner() != "0x1001" || s.GetSlots()[1].GetOwner() != "0x1002" || !s.GetSlots()[7].GetOpen() {
		t.Errorf("status %v", s)
	}
	if n.offered.AccessDelay != 8*s.GetSlot().AsDuration() || n.offered.MaxFrame != 255 {
		t.Errorf("the router was offered %+v", n.offered)
	}
}

func TestPriorityChoosesTheManager(t *testing.T) {
	r := newRig(t, 2)
	r.add("--tdma-priority=200", "--tdma-slots=3")
	r.run(3 * time.Minute)
	r.wantStates(operating, operating, managing)
	if held := r.nodes[2].net.held; len(held) != 3 {
		t.Errorf("it holds %v, want 3 slots", held)
	}
	never := newRig(t, 2, "--tdma-priority=0")
	never.run(time.Hour)
	never.wantStates(discovering)
}

func TestMembersAdoptTheNetworksSlot(t *testing.T) {
	r := newRig(t, 1, "--tdma-slot=2s")
	n := r.add()
	r.run(5 * time.Minute)
	if r.wantStates(managing, operating); n.offered.AccessDelay != 16*time.Second {
		t.Errorf("access delay %s, want 16s", n.offered.AccessDelay)
	}
}

func TestClocksHoldOverManyHopsDespiteJitter(t *testing.T) {
	r := newRig(t, 9)
	r.jitter = 4 * time.Millisecond
	r.run(30 * time.Minute)
	r.wantStates(managing, operating)
	for range 60 {
		r.run(time.Minute)
		for _, n := range r.nodes {
			if skew := r.skew(n); skew >= 25*time.Millisecond || n.counts[hardSyncs] > 0 {
				t.Fatalf("%s is off by %s after %d jumps", n.station, skew, n.counts[hardSyncs])
			}
		}
	}
	n := r.nodes[1]
	if drift := n.Status(n.local(r.now)).GetTdma().GetDriftPpm(); math.Abs(drift+80) > 4 {
		t.Errorf("drift of %.1f ppm, want -80", drift)
	}
}

func TestRadioLatencyDoesNotAddUp(t *testing.T) {
	r := newRig(t, 6)
	r.latency = 2 * time.Millisecond
	r.run(20 * time.Minute)
	if skew := r.skew(r.nodes[5]); skew > r.latency/2 {
		t.Errorf("five hops away the clock is off by %s", skew)
	}
}

func TestClockCorrection(t *testing.T) {
	for _, c := range []struct {
		jump time.Duration
		hard uint64
	}{{16 * time.Millisecond, 0}, {300 * time.Millisecond, 1}} {
		r := newRig(t, 2)
		r.run(30 * time.Minute)
		n := r.nodes[1]
		n.jump = c.jump
		r.run(n.superframe())
		if skew := r.skew(n); skew < c.jump/3 {
			t.Errorf("one beacon took an error of %s down to %s", c.jump, skew)
		}
		r.run(7 * n.superframe())
		if skew := r.skew(n); skew > time.Millisecond || n.counts[hardSyncs] != c.hard {
			t.Errorf("an error of %s became %s with %d jumps, want %d", c.jump, skew, n.counts[hardSyncs], c.hard)
		}
	}
}

func TestTimeAndSuperframeNumberWrap(t *testing.T) {
	// Each offset puts the wraps into another phase: joining, growth, or an election.
	for _, before := range []int{1, 3, 6, 10, 15, 20, 25, 30, 72, 74, 76, 78, 80} {
		r := newRig(t, 1)
		r.run(25 * time.Second)
		first := r.nodes[0]
		g := &first.net.grid
		first.net.clock = newClock(first.local(r.now), uint32(-int64(before)*g.length().Milliseconds()))
		g.number, g.start = uint16(-before), first.net.clock.at(first.local(r.now))
		for range 7 {
			r.add()
		}
		r.run(15 * time.Minute)
		r.wantStates(managing, operating)
		if last := r.nodes[7]; r.skew(last) > time.Millisecond || last.net.grid.slots != 16 {
			t.Fatalf("%d before: off by %s with %d slots", before, r.skew(last), last.net.grid.slots)
		}
		r.nodes = r.nodes[1:]
		r.run(15 * time.Minute)
		r.wantStates(managing, operating)
		for _, n := range r.nodes {
			if n.net.grid.number > 200 || n.counts[hardSyncs]+n.counts[faultRecoveries] > 0 || n.counts[takeovers]+n.counts[managerChanges] != 1 {
				t.Fatalf("%d before: %s is in superframe %d with counts %v", before, n.station, n.net.grid.number, n.counts)
			}
		}
	}
}

func TestLeaveReleasesSlotsAndHandsOver(t *testing.T) {
	r := newRig(t, 4)
	r.run(5 * time.Minute)
	manager, last := r.nodes[0], r.nodes[3]
	r.step(last, core.Leave{})
	r.run(4 * manager.superframe())
	if manager.counts[slotsReleased] != 1 || manager.net.active.Len() != 3 || last.wake != mesh.Never {
		t.Fatalf("%d slots released and %d in use", manager.counts[slotsReleased], manager.net.active.Len())
	}
	r.nodes = r.nodes[:3]
	r.step(manager, core.Leave{})
	r.run(manager.superframe())
	r.nodes = r.nodes[1:]
	r.wantStates(managing, operating)
	r.run(5 * manager.superframe())
	if n := r.nodes[1]; n.net.manager != 0x1002 || n.counts[elections]+r.nodes[0].counts[elections] > 0 {
		t.Errorf("the last node follows %s, want 0x1002 with no election", n.net.manager)
	}
}

func TestFaultRecovery(t *testing.T) {
	for _, outcome := range []core.Outcome{core.OutcomeUnavailable, core.OutcomeDutyLimited} {
		r := newRig(t, 2)
		r.run(3 * time.Minute)
		manager := r.nodes[0]
		manager.outcome = outcome
		r.run(10 * time.Minute)
		if manager.counts[faultRecoveries] == 0 || r.nodes[1].state != managing {
			t.Fatalf("a manager that cannot send is in %s, and its member in %s", manager.state, r.nodes[1].state)
		}
		manager.outcome = core.OutcomeSent
		r.run(time.Hour)
		if a, b := manager.place(), r.nodes[1].place(); !a.Joined || a != b {
			t.Errorf("they stand as %v and %v", a, b)
		}
	}
}

func TestRoutersFramesPassThrough(t *testing.T) {
	r := newRig(t, 2)
	a, b := r.nodes[0], r.nodes[1]
	full := bytes.Repeat([]byte{0x80}, 255)
	r.step(b, core.Enqueue{Frame: core.Frame{ID: 1, Data: full}})
	r.step(b, core.Enqueue{Frame: core.Frame{ID: 2, Data: []byte{0x81}, MaxWait: time.Second}})
	r.step(b, core.Enqueue{Frame: core.Frame{ID: 3, Data: []byte{0x82}}})
	r.step(b, core.Enqueue{Frame: core.Frame{ID: 4, Data: append(full, 0)}})
	r.step(b, core.Withdraw{ID: 3})
	r.step(b, core.Hush{For: time.Hour})
	r.step(a, core.Heard{Data: []byte{0x41, 1, 2}})
	r.run(2 * time.Minute)
	fates := map[core.FrameID]core.Fate{}
	for _, report := range b.reports {
		fates[report.ID] = report.Fate
	}
	if len(b.reports) != 4 || fates[1] != core.FateSent || fates[2] != core.FateExpired || fates[3] != core.FateWithdrawn || fates[4] != core.FateDropped {
		t.Errorf("reports %+v", b.reports)
	}
	if len(a.heard) != 1 || !bytes.Equal(a.heard[0].Data, full) || a.counts[corruptFrames] != 1 {
		t.Errorf("%d frames went up and %d were corrupt, want 1 of each", len(a.heard), a.counts[corruptFrames])
	}
	if _, ours := Kind().Describe(full); ours {
		t.Error("a router's frame was described as the MAC's")
	}
	if decoded, _ := Kind().Describe(a.sent[len(a.sent)-1].Frame.Data); !strings.HasSuffix(decoded.Kind, "beacon") {
		t.Errorf("a beacon was described as %q", decoded.Kind)
	}
}

func TestShortFramesCannotStarveALongOne(t *testing.T) {
	for _, slot := range []string{"0", "780ms"} {
		r := newRig(t, 1, "--tdma-slot="+slot)
		r.run(time.Minute)
		n := r.nodes[0]
		r.step(n, core.Enqueue{Frame: core.Frame{ID: 1, Data: make([]byte, 255)}})
		for i := range 8 {
			r.step(n, core.Enqueue{Frame: core.Frame{ID: core.FrameID(2 + i), Data: make([]byte, 20), Priority: core.PriorityAck}})
			r.run(n.superframe() / 2)
		}
		if !slices.Contains(n.reports, core.FrameReport{ID: 1, Fate: core.FateSent}) {
			t.Errorf("slot %s: after four superframes only these have left: %v", slot, n.reports)
		}
	}
}

func TestRetuningStartsAfresh(t *testing.T) {
	r := newRig(t, 2, "--tdma-slot=1s")
	r.run(2 * time.Minute)
	link := testLink()
	link.Modem.PowerDBm--
	r.step(r.nodes[0], link)
	r.wantStates(managing, operating)
	link.Modem.SpreadingFactor = 10
	for _, n := range r.nodes {
		if out := r.step(n, link); out.Link == nil || out.Link.MaxFrame != 255 || n.counts[settingsOverridden] != 1 {
			t.Fatalf("the router was offered %+v", out.Link)
		}
	}
	r.run(10 * time.Minute)
	r.wantStates(managing, operating)
}

func TestSuperframeGrowsTo255Slots(t *testing.T) {
	r := newRig(t, 1)
	r.run(time.Minute)
	m, given := r.nodes[0], map[uint16]bool{0: true}
	for node := mesher.Node(1); ; {
		m.sent = nil
		for range 2 {
			r.step(m, core.Heard{Data: mesher.Encode(&mesher.Request{Type: mesher.JoinRequest, Node: node, Wanted: 1})})
			active := m.net.book.active()
			m.net.book.renew(&active, m.cycle)
		}
		r.run(2 * m.superframe())
		i := slices.IndexFunc(m.sent, func(tx core.Transmit) bool { return tx.Frame.Kind == "join_response" })
		frame, _ := mesher.Parse(m.sent[i].Frame.Data)
		switch g := frame.(*mesher.Grant); {
		case g.Reason == mesher.DeniedFull:
			if len(given) != 224 || m.net.grid.slots != 255 {
				t.Errorf("full with %d nodes in %d slots, want 224 in 255", len(given), m.net.grid.slots)
			}
			return
		case g.Reason == mesher.DeniedGrowing:
		case given[g.Slot] || reserved(uint8(g.Slot)):
			t.Fatalf("slot %d was given away twice, or is reserved", g.Slot)
		default:
			given[g.Slot] = true
			node++
		}
	}
}

// FuzzHear gives frames with a good checksum to a manager and a member. Each
// piece of the input is a pause, a length and a frame.
func FuzzHear(f *testing.F) {
	r := newRig(f, 3)
	r.run(2 * time.Minute)
	r.step(r.nodes[0], core.Leave{})
	r.run(time.Minute)
	kinds := map[string][]byte{}
	for _, n := range r.nodes {
		for _, tx := range n.sent {
			if data := tx.Frame.Data; len(kinds[tx.Frame.Kind]) < 100 {
				kinds[tx.Frame.Kind] = append(append(kinds[tx.Frame.Kind], 3, byte(len(data)-1)), data[:len(data)-1]...)
			}
		}
	}
	for _, seed := range kinds {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, script []byte) {
		r := newRig(t, 2)
		r.run(time.Minute)
		for len(script) > 2 {
			pause, size := time.Duration(script[0])*time.Second/4, min(int(script[1]), len(script)-2)
			frame := append(bytes.Clone(script[2:2+size]), 0)
			for _, b := range frame[:size] {
				frame[size] ^= b
			}
			script = script[2+size:]
			for _, n := range r.nodes {
				r.step(n, core.Heard{Data: frame, End: n.local(r.now)})
				n.Status(n.local(r.now))
			}
			r.run(pause)
		}
		r.run(2 * time.Minute)
		for _, n := range r.nodes {
			for _, tx := range n.sent {
				if _, err := mesher.Parse(tx.Frame.Data); err != nil {
					t.Fatalf("it sent %x: %v", tx.Frame.Data, err)
				}
			}
		}
	})
}
