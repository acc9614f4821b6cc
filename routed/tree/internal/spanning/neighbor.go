package spanning

import (
	"crypto/ed25519"
	"slices"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/locate"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

const (
	// MaxNeighbors bounds the table. Newcomers displace only links that are unproven.
	MaxNeighbors = 128
	maxStrangers = 24
	maxDeparted  = 256
	// missedPulseLimit is how many Pulses a neighbour may miss before it is
	// forgotten. Traffic finds dead links much sooner; this only tidies up.
	missedPulseLimit = 6
	// eagerAsks is how many Pulses go out early for a link that is heard one way.
	// Many such links are just that, and will never answer.
	eagerAsks = 3
)

// A Neighbor is a node whose signed Pulses are heard.
type Neighbor struct {
	ID      locate.ID
	Key     ed25519.PublicKey
	Link    wire.LinkID
	Signal  mesh.Signal
	HeardAt mesh.Instant
	// Backhaul means that its last Pulse came over the network, not the radio.
	Backhaul bool

	last     *wire.Pulse
	pulseAt  mesh.Instant
	state    *wire.TreeState // the last that it sent
	former   former
	resuming bool // it has restarted, and state is from before

	twoWay bool
	proven bool  // as twoWay, but it outlasts a new name at either end, which anyone can force
	lost   bool  // it stopped answering, and has not been heard since
	margin uint8 // at which it hears this node
	asks   int   // Pulses that have asked it whether it does
	owed   bool  // it has asked the same
	clash  bool

	// The share of frames that went unacknowledged: of the last few, which steers
	// packets, and of the last hundreds, which may change the tree.
	loss, lastingLoss float64
	failures          float64 // in a row, each weighed by Tree.blame
	probe             *probe

	slot         uint8 // the last that it had as a child
	shunnedUntil mesh.Instant
	echoAt       mesh.Instant // when to echo last to it; zero if not
	echoedAt     mesh.Instant
}

// A stranger is a link whose Pulses cannot be checked for want of its key.
type stranger struct {
	link   wire.LinkID
	margin uint8
	asks   int
	heard  bool // since the last Pulse that asked it
}

// departed keeps a forgotten neighbour's old Pulses from being replayed.
type departed struct {
	id     locate.ID
	serial uint64
	link   wire.LinkID
}

// Usable reports whether the link is known to work both ways just now.
func (n *Neighbor) Usable() bool { return n.twoWay && n.failures < suspectAfter }

// Path returns its tree address, if it has one.
func (n *Neighbor) Path() (locate.Path, bool) {
	if n.state == nil {
		return "", false
	}
	return n.state.Path, n.state.Placed
}

// Quality rates the link from 0 to 1.
func (t *Tree) Quality(n *Neighbor) float64 {
	if !n.twoWay {
		return 0
	}
	return hopCost / float64(t.linkCost(n, n.loss))
}

// hopCost is the cost of a perfect link: one transmission, in tenths.
const hopCost = 10

// linkCost estimates the transmissions that one frame takes, in tenths.
func (t *Tree) linkCost(n *Neighbor, loss float64) int {
	// A frame near the floor fades out sooner, and loses every collision.
	const comfortableMargin, worstLoss = 8, 0.75
	weakness := max(comfortableMargin-int(min(n.margin, t.margin(n.Signal))), 0) / 2
	return weakness + int(hopCost/(1-min(loss, worstLoss)))
}

func (t *Tree) margin(signal mesh.Signal) uint8 {
	return uint8(min(max(signal.SNR-t.timing.Modem.SNRFloor(), 0), wire.MaxMargin))
}

// Neighbor returns the neighbour with that ID, or nil.
func (t *Tree) Neighbor(id locate.ID) *Neighbor {
	if i := slices.IndexFunc(t.neighbors, func(n *Neighbor) bool { return n.ID == id }); i >= 0 {
		return t.neighbors[i]
	}
	return nil
}

// admit makes room for a new neighbour, unless every link in the table is proven.
func (t *Tree) admit(id locate.ID, key ed25519.PublicKey) *Neighbor {
	if len(t.neighbors) >= MaxNeighbors {
		var stalest *Neighbor
		for _, n := range t.neighbors {
			if !n.proven && !t.related(n) && (stalest == nil || n.HeardAt < stalest.HeardAt) {
				stalest = n
			}
		}
		if stalest == nil {
			t.counters.NeighborsRefused++
			return nil
		}
		t.forget(stalest)
	}
	n := &Neighbor{ID: id, Key: slices.Clone(key)}
	t.neighbors = append(t.neighbors, n)
	return n
}

func (t *Tree) forget(n *Neighbor) {
	t.neighbors = slices.DeleteFunc(t.neighbors, func(other *Neighbor) bool { return other == n })
	// Only a link that once worked earns a place, or made-up nodes would flush the list.
	if n.twoWay || n.lost {
		t.departed = mesh.AppendBounded(t.departed, departed{n.ID, n.last.Serial, n.Link}, maxDeparted)
	}
	n.twoWay, t.work.Rerouted = false, true
}

// related reports whether n is the parent or a child.
func (t *Tree) related(n *Neighbor) bool { return n == t.parent || t.child(n.ID) != nil }

func (t *Tree) sweepNeighbors(now mesh.Instant) {
	longestPromise := 10 * t.timing.quietest()
	for _, n := range slices.Clone(t.neighbors) {
		// No neighbour may buy itself a lasting place in the table with a long promise.
		promised := min(n.last.Interval.Duration(), longestPromise)
		switch {
		case n.probe != nil:
			t.sweepProbe(now, n)
		case t.related(n):
			// Two missed Pulses are no proof, only a reason to ask.
			if t.due(now, n.HeardAt.Add(2*promised+8*t.crowdWindow())) {
				t.startProbe(now, n)
			}
		case t.due(now, n.HeardAt.Add(missedPulseLimit*max(promised, t.timing.quietest()))):
			t.forget(n)
		}
		if n.echoAt != 0 && t.due(now, n.echoAt) {
			n.echoAt, n.echoedAt = 0, now
			t.work.Send = append(t.work.Send, &wire.Echo{Pulse: n.last})
		}
	}
}

// lose gives up on a link until the neighbour is heard again.
func (t *Tree) lose(now mesh.Instant, n *Neighbor) {
	t.counters.NeighborsLost++
	n.twoWay, n.proven, n.lost, n.probe, n.asks, n.failures, n.loss = false, false, true, nil, 0, 0, 0
	if t.related(n) {
		t.pulser.lostAt = now
		t.announce(now, few)
	}
	t.dropChild(now, n.ID)
	t.sweepAt, t.work.Rerouted = now, true
}
