package tdma

import (
	"flag"
	"io"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
)

func testLink() core.Link { return core.Link{Modem: mesh.DefaultModem(), Duty: 0.1, MaxFrame: 255} }

func build(link core.Link, station uint16, args ...string) (*mac, error) {
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	construct := Kind().Bind(flags)
	if err := flags.Parse(args); err != nil {
		return nil, err
	}
	m, err := construct(core.MACConfig{Link: link, Station: station, Rand: rand.New(rand.NewPCG(uint64(station), 1))})
	if err != nil {
		return nil, err
	}
	return m.(*mac), nil
}

// A rig is a line of MACs on a channel without collisions. It reaches what the
// simulator cannot: timestamp jitter, a failing radio, Leave, and inner state.
type rig struct {
	t       testing.TB
	now     mesh.Instant
	nodes   []*rigNode
	jitter  time.Duration // receptions are stamped up to this late
	latency time.Duration // every radio starts this late
	rand    *rand.Rand
}

type rigNode struct {
	*mac
	ppm      float64
	jump     time.Duration
	wake     mesh.Instant // on the rig's clock, as are the next two
	transmit *core.Transmit
	start    mesh.Instant
	end      mesh.Instant
	outcome  core.Outcome
	sent     []core.Transmit
	reports  []core.FrameReport
	heard    []core.Heard
}

func newRig(t testing.TB, nodes int, args ...string) *rig {
	r := &rig{t: t, now: mesh.Instant(time.Hour), rand: rand.New(rand.NewPCG(1, 2))}
	for range nodes {
		r.add(args...)
	}
	return r
}

func (r *rig) add(args ...string) *rigNode {
	m, err := build(testLink(), uint16(0x1001+len(r.nodes)), args...)
	if err != nil {
		r.t.Fatal(err)
	}
	n := &rigNode{mac: m, ppm: 40 - 80*float64(len(r.nodes)%2)}
	r.nodes = append(r.nodes, n)
	r.step(n, core.Wake{})
	return n
}

func (n *rigNode) local(t mesh.Instant) mesh.Instant {
	return t.Add(time.Duration(float64(t)*n.ppm/1e6) + n.jump)
}

func (n *rigNode) global(t mesh.Instant) mesh.Instant {
	if t == mesh.Never {
		return t
	}
	return mesh.Instant(float64(t.Add(-n.jump))/(1+n.ppm/1e6)) + 100
}

func (r *rig) step(n *rigNode, event core.Event) core.MACOutput {
	out := n.Step(n.local(r.now), event)
	if out.Wake <= n.local(r.now) {
		r.t.Fatalf("%s in %s asks to be woken at once", n.station, n.state)
	}
	n.wake, n.reports, n.heard = n.global(out.Wake), append(n.reports, out.Reports...), append(n.heard, out.Heard...)
	if out.Transmit != nil {
		if n.transmit != nil {
			r.t.Fatalf("%s has two transmissions outstanding", n.station)
		}
		n.transmit, n.start = out.Transmit, max(n.global(out.Transmit.At), r.now).Add(r.latency)
		n.end = n.start.Add(n.link.Modem.Airtime(len(out.Transmit.Frame.Data)))
	}
	return out
}

func (r *rig) run(d time.Duration) {
	until := r.now.Add(d)
	for {
		at, i := mesh.Never, 0
		for j, n := range r.nodes {
			due := n.wake
			if n.transmit != nil {
				due = min(due, n.end)
			}
			if due < at {
				at, i = due, j
			}
		}
		if at > until {
			r.now = until
			return
		}
		r.now = max(r.now, at)
		if n := r.nodes[i]; n.transmit != nil && n.end <= r.now {
			r.deliver(i)
		} else {
			r.step(n, core.Wake{})
		}
	}
}

func (r *rig) deliver(from int) {
	n := r.nodes[from]
	transmit := *n.transmit
	n.transmit = nil
	r.step(n, core.TransmitResult{Outcome: n.outcome, Start: n.local(n.start), End: n.local(n.end), Wait: time.Minute})
	if n.outcome != core.OutcomeSent {
		return
	}
	n.sent = append(n.sent, transmit)
	for i, other := range r.nodes {
		if i == from-1 || i == from+1 {
			late := time.Duration(r.rand.Float64() * float64(r.jitter))
			r.step(other, core.Heard{Data: transmit.Frame.Data, End: other.local(r.now).Add(late), Signal: mesh.Signal{SNR: 7}})
		}
	}
}

// skew returns how far a node's idea of the network's time is from the first node's.
func (r *rig) skew(n *rigNode) time.Duration {
	first := r.nodes[0]
	const wrap = 1 << 32 * time.Millisecond
	d := (n.net.clock.at(n.local(r.now)) - first.net.clock.at(first.local(r.now))) % wrap
	return min(d.Abs(), wrap-d.Abs())
}

func (r *rig) wantStates(want ...state) {
	r.t.Helper()
	for i, n := range r.nodes {
		if n.state != want[min(i, len(want)-1)] {
			r.t.Fatalf("node %d is in %s, want %v", i, n.state, want)
		}
	}
}
