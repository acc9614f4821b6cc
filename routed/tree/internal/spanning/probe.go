package spanning

import (
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

const (
	// suspectAfter is how many unacknowledged frames in a row take a link out of use.
	suspectAfter = 4
	// followUpHops is how many hop times a single failure waits for a success.
	followUpHops = 30
	// probeLimit is how many unanswered probes then end it. Losing a tree edge by
	// mistake renumbers a subtree: where half of all exchanges fail, this many in a
	// row do one time in 16,000, and probes are short. Any other link gets half as many.
	probeLimit = 14
	// How much the latest frame counts in a link's loss and lasting loss.
	lossWeight        = 0.1
	lastingLossWeight = 0.01
)

// A probe is a Solicit that is repeated until the neighbour answers.
type probe struct {
	solicit wire.Solicit
	sent    float64      // each weighed by Tree.blame
	dueAt   mesh.Instant // Never while one is queued
}

// SetBusy sets the share of the time that the channel has lately been in use.
func (t *Tree) SetBusy(share float64) { t.busy = share }

// blame is how far silence is the link's fault. On a busy channel it is more often
// a collision, and rebuilding the tree then would only add to the load.
func (t *Tree) blame() float64 { return min(max(1.3-3*t.busy, 0.3), 1) }

// Acknowledged notes that n took a frame.
func (t *Tree) Acknowledged(now mesh.Instant, n *Neighbor) {
	n.loss -= lossWeight * n.loss
	n.lastingLoss -= lastingLossWeight * n.lastingLoss
	t.revive(now, n)
}

// Unacknowledged notes that a frame went to n, and no answer came.
func (t *Tree) Unacknowledged(now mesh.Instant, n *Neighbor) {
	n.loss += lossWeight * (1 - n.loss)
	n.lastingLoss += lastingLossWeight * t.blame() * (1 - n.lastingLoss)
	switch n.failures += t.blame(); {
	case !n.twoWay:
	case n.failures >= suspectAfter:
		t.startProbe(now, n)
	case n.failures >= 1:
		// The packet may take another way, and leave a dead link unnoticed.
		t.startProbe(now.Add(followUpHops*t.timing.Hop()), n)
	}
}

// Outdated notes that n does not act as its last Pulse said, and asks for another.
func (t *Tree) Outdated(now mesh.Instant, n *Neighbor) {
	if n.probe == nil && n.twoWay && now.Sub(n.pulseAt) > t.crowdWindow() {
		t.startProbe(now, n).WantsPulse = true
	}
}

func (t *Tree) revive(now mesh.Instant, n *Neighbor) {
	t.work.Rerouted = t.work.Rerouted || n.failures >= suspectAfter
	n.HeardAt, n.failures = now, 0
	if n.probe != nil && !n.probe.solicit.WantsPulse {
		n.probe = nil
	}
}

// startProbe sees to it that n is being probed, and returns what the probes ask.
func (t *Tree) startProbe(at mesh.Instant, n *Neighbor) *wire.Solicit {
	if n.probe == nil {
		n.probe = &probe{solicit: wire.Solicit{To: n.Link, Nonce: uint16(t.config.Rand.Uint32())}, dueAt: at}
	}
	if p := n.probe; p.sent == 0 && p.dueAt != mesh.Never {
		p.dueAt, t.sweepAt = min(p.dueAt, at), min(t.sweepAt, at)
	}
	return &n.probe.solicit
}

func (t *Tree) sweepProbe(now mesh.Instant, n *Neighbor) {
	switch p := n.probe; {
	case !t.due(now, p.dueAt):
	case p.sent >= probeLimit || p.sent >= probeLimit/2 && !t.related(n):
		t.lose(now, n)
	default:
		p.dueAt = mesh.Never
		t.work.Send = append(t.work.Send, new(p.solicit))
	}
}

func (t *Tree) probeSent(now mesh.Instant, solicit *wire.Solicit, onAir bool) {
	for _, n := range t.neighbors {
		if p := n.probe; p != nil && p.solicit.Nonce == solicit.Nonce && p.solicit.To == solicit.To {
			// A probe that never left says nothing of the neighbour.
			if onAir {
				p.sent += t.blame()
			}
			if p.sent >= doubtAfter {
				n.failures, t.work.Rerouted = max(n.failures, suspectAfter), true
			}
			if p.sent >= doubtAfter && n.state != nil && len(n.state.Children) > 0 {
				t.spreadDoubt(now, wire.Doubt{Link: n.Link, Reach: wire.MaxReach})
			}
			spread := time.Duration(min(2+2*p.sent, 12) / t.blame() * float64(t.timing.Frame))
			p.dueAt = now.Add(t.timing.Turnaround + t.timing.Short + t.jitter(spread))
			t.sweepAt = min(t.sweepAt, p.dueAt)
		}
	}
}

// HearSolicit answers a neighbour's probe.
func (t *Tree) HearSolicit(now mesh.Instant, s *wire.Solicit) {
	if s.To != t.link {
		return
	}
	t.work.Send = append(t.work.Send, &wire.Alive{From: t.link, Nonce: s.Nonce})
	switch {
	case !s.WantsPulse:
	case s.Beat < t.claim.Sequence || s.Root != t.claim.Root:
		t.answer(now, alone)
	case t.parent == nil:
		t.claim.Sequence = t.config.Serial.Next()
		t.answer(now, alone)
	case t.repair.owedAbove != t.claim.Sequence || now.Sub(t.repair.passedAt) > sequenceHops*t.timing.Hop():
		t.repair.owedAbove, t.repair.passedAt = t.claim.Sequence, now
		t.askSequence(now, t.parent, t.claim)
	}
}

// HearAlive takes in the answer to a probe.
func (t *Tree) HearAlive(now mesh.Instant, alive *wire.Alive) {
	for _, n := range t.neighbors {
		if n.probe != nil && n.Link == alive.From && n.probe.solicit.Nonce == alive.Nonce {
			n.probe, t.sweepAt = nil, now
			t.revive(now, n)
		}
	}
}

// askSequence asks n for a newer sequence of claim's root than claim's own.
func (t *Tree) askSequence(now mesh.Instant, n *Neighbor, claim wire.Claim) {
	solicit := t.startProbe(now, n)
	solicit.WantsPulse, solicit.Root, solicit.Beat = true, claim.Root, claim.Sequence
}
