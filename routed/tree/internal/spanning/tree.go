// Package spanning keeps one node's neighbours and its place in the spanning
// tree, and says which neighbour is nearest to a tree address or a key. It does
// no I/O and reads no clock.
package spanning

import (
	"crypto/ed25519"
	"encoding/binary"
	"math/rand/v2"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/locate"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

// Config is what a Tree starts with.
type Config struct {
	Identity ed25519.PrivateKey
	Rand     *rand.Rand
	Verify   core.Verifier
	Serial   *Serial
	Timing   Timing
	// Saved is the last Work.Save of an earlier run, or nil.
	Saved []byte
}

// Work is what a Tree has for its caller to do.
type Work struct {
	// Send holds link-level frames. The caller reports each to Tree.Sent.
	Send []wire.Frame
	// Save, if not nil, lets a restart resume the same place.
	Save []byte
	// Met lists the neighbours that have just become usable.
	Met      []locate.ID
	Warnings []string
	// Rerouted means that the best next hop for something may have changed.
	Rerouted bool
}

// A Place is where a node stands.
type Place struct {
	Root uint32
	Size int
	// Placed means that the rest is set.
	Placed bool
	Path   locate.Path
	// Keys are the subtree's, and OwnKeys the part that no child has.
	Keys, OwnKeys locate.Range
}

// Counters count what a Tree has seen and done.
type Counters struct {
	BadPulses, ReplayedPulses, NeighborsLost, NeighborsRefused, ParentChanges, RootChanges, Accusations uint64
}

// A Tree is one node's view of the spanning tree.
type Tree struct {
	config   Config
	timing   Timing
	id       locate.ID
	link     wire.LinkID
	linkAt   mesh.Instant // when link was drawn
	counters Counters
	work     Work

	neighbors []*Neighbor
	strangers []*stranger
	doubts    []doubt
	departed  []departed
	sweepAt   mesh.Instant
	busy      float64

	claim     wire.Claim
	parent    *Neighbor
	requests  int // Pulses sent to the parent without being listed by it
	cost      int
	placed    bool
	guest     bool
	path      locate.Path
	keys      locate.Range
	children  []*child
	bypasses  []wire.Bypass // as last advertised
	former    former
	movedAt   mesh.Instant // the last change of root or parent
	distances []distance

	restart restart
	repair  repair
	sizing  sizing
	census  census
	pulser  pulser
}

// New returns a node that is about to start.
func New(config Config) (*Tree, error) {
	t := &Tree{config: config, timing: config.Timing, id: locate.IDOf(ed25519.PublicKey(config.Identity[ed25519.SeedSize:]))}
	t.link = wire.LinkID(config.Rand.Uint32())
	t.claim = wire.Claim{Root: t.rootName(), Size: 1}
	return t, t.restore(config.Saved)
}

// Start is the first call after New.
func (t *Tree) Start(now mesh.Instant) {
	t.linkAt, t.sizing.since, t.movedAt = now, now, now
	t.pulser.start(now, t.timing)
	t.resume(now)
	t.announce(now, everyone)
}

// SetTiming adapts the timers to a changed channel.
func (t *Tree) SetTiming(now mesh.Instant, timing Timing) {
	retuned := timing.Frame != t.timing.Frame
	if t.timing = timing; retuned {
		t.announce(now, everyone)
	}
}

// Advance does whatever is due, and returns when to call it next.
func (t *Tree) Advance(now mesh.Instant) mesh.Instant {
	if now >= t.sweepAt {
		t.sweepAt = mesh.Never
		t.sweepNeighbors(now)
		t.sweepDoubts(now)
		t.sweepRestart(now)
		t.reconsider(now)
		t.sweepSize(now)
		t.sweepCensus(now)
	}
	if now >= t.pulser.dueAt {
		t.pulse(now)
	}
	return min(t.sweepAt, t.pulser.dueAt)
}

// due reports whether at has come, and if not arranges a sweep for then.
func (t *Tree) due(now, at mesh.Instant) bool {
	if at > now {
		t.sweepAt = min(t.sweepAt, at)
	}
	return at <= now
}

// Drain returns the work that has built up since the last call.
func (t *Tree) Drain() Work {
	work := t.work
	t.work = Work{}
	return work
}

// Sent reports on a frame from Work.Send: whether it went on the air.
func (t *Tree) Sent(now mesh.Instant, frame wire.Frame, onAir bool) {
	switch frame := frame.(type) {
	case *wire.Pulse:
		if !onAir && frame.Serial == t.pulser.serial {
			t.answer(now, everyone)
		}
	case *wire.Solicit:
		t.probeSent(now, frame, onAir)
	}
}

// Link returns the node's present name among its neighbours.
func (t *Tree) Link() wire.LinkID { return t.link }

// Counters returns the counts so far.
func (t *Tree) Counters() Counters { return t.counters }

// Parent returns the parent, or nil at a root.
func (t *Tree) Parent() *Neighbor { return t.parent }

// Neighbors returns all nodes heard directly. The caller must not change them.
func (t *Tree) Neighbors() []*Neighbor { return t.neighbors }

// Place returns where the node stands. A guest gets its host's path and no keys.
func (t *Tree) Place() Place {
	place := Place{Root: t.claim.Root, Size: t.claim.Size, Placed: t.placed || t.guest && t.parent.state.Placed}
	switch {
	case t.placed:
		place.Path, place.Keys = t.path, t.keys
		place.OwnKeys = locate.Range{Start: t.childKeys(len(t.children)).Start, End: t.keys.End}
	case place.Placed:
		place.Path = t.parent.state.Path
	}
	return place
}

// rootName is the name of a tree whose root is this node.
func (t *Tree) rootName() uint32 { return binary.BigEndian.Uint32(t.id[:]) }

func (t *Tree) jitter(limit time.Duration) time.Duration {
	return time.Duration(t.config.Rand.Float64() * float64(limit))
}
