package ll2

import (
	"cmp"
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
)

const (
	neighborLimit = 64
	topLevel      = 15
	// settledSpan is how many frames a perfect link needs to reach topLevel.
	// Before that, a low metric says nothing.
	settledSpan = 16
	// silentPeriods is how many missing tables mark a neighbour or a route as
	// gone. With a third of all frames lost, eight in a row are one time in 6,561.
	silentPeriods = 8
	// deafTables is how many tables in a row must fail to list this node before
	// their sender is taken not to hear it.
	deafTables = 4
	// heardMark is the metric that a table gives a node that its sender hears
	// well but reaches by a longer way. Without it, two nodes that each took the
	// other for deaf would never find out. To a device it is just a poor route.
	heardMark = 1
)

// A neighbor is a node heard directly.
type neighbor struct {
	address  address
	heard    mesh.Instant
	signal   mesh.Signal
	sequence uint8
	level    int
	span     int // frames that it has sent since it was first heard

	tables    int
	lastTable []entry
	tableAt   mesh.Instant
	// period is the time between its tables, where no loss can have stretched it.
	period     time.Duration
	lostFrames bool

	// unlisted counts its tables in a row that show it not hearing this node.
	unlisted     int
	sentThen     uint64 // this node's frames at the last of those tables
	routeKnownAt mesh.Instant
}

func (n *neighbor) metric() uint8 {
	if n.level == 0 {
		return 0
	}
	return uint8(16*n.level + 15)
}

func (n *neighbor) deaf() bool { return n.unlisted >= deafTables }

func (n *neighbor) count(now mesh.Instant, sequence uint8, signal mesh.Signal) {
	gap := int(sequence - n.sequence)
	switch gap {
	case 0: // a device gives frames that it queues together one number; none was lost
	case 1:
		n.level = min(n.level+1, topLevel)
	default:
		n.level, n.lostFrames = max(n.level-(gap-1), 0), true
	}
	if n.span == 0 {
		gap = 1
	}
	n.span += gap
	n.sequence, n.heard, n.signal = sequence, now, signal
}

func (r *router) findNeighbor(a address) *neighbor {
	if at := slices.IndexFunc(r.neighbors, func(n *neighbor) bool { return n.address == a }); at >= 0 {
		return r.neighbors[at]
	}
	return nil
}

// addNeighbor returns nil if every place is held by a live, proven neighbour.
func (r *router) addNeighbor(a address) *neighbor {
	if len(r.neighbors) >= neighborLimit {
		spare := slices.DeleteFunc(slices.Clone(r.neighbors), func(n *neighbor) bool { return n.span > 1 && r.goneAt(n) > r.now })
		if len(spare) == 0 {
			r.counters[tableFull]++
			return nil
		}
		oldest := slices.MinFunc(spare, func(a, b *neighbor) int { return cmp.Compare(a.heard, b.heard) })
		r.loseWhere(func(rt *route) bool { return rt.via == oldest })
		r.neighbors = slices.DeleteFunc(r.neighbors, func(n *neighbor) bool { return n == oldest })
	}
	n := &neighbor{address: a, sentThen: r.counters[framesSent]}
	r.neighbors = append(r.neighbors, n)
	return n
}

// periodOf is how often a neighbour's tables or hellos can be expected.
func (r *router) periodOf(n *neighbor) time.Duration {
	if len(n.lastTable) == 0 {
		return max(n.period, r.period, r.settings.helloInterval)
	}
	return max(n.period, r.period)
}

// goneAt is when a neighbour's silence means that it has left. A device with
// its tables off speaks only when it has something to say.
func (r *router) goneAt(n *neighbor) mesh.Instant {
	if n.tables == 0 {
		return n.heard.Add(r.settings.quietLife)
	}
	return n.heard.Add(silentPeriods * r.periodOf(n))
}

func (r *router) poor(n *neighbor) bool {
	return n.span >= settledSpan && int(n.metric()) < r.settings.threshold
}

// noteTable learns from a table how often its sender speaks, and whether it
// hears this node. Routes through a neighbour that does not would be black holes.
func (r *router) noteTable(n *neighbor, table []entry, complete bool) {
	if n.tables > 0 && !n.lostFrames {
		n.period = min(max(r.now.Sub(n.tableAt), n.period*3/4), r.settings.quietLife)
	}
	n.tables++
	n.lastTable, n.tableAt, n.lostFrames = table, r.now, false

	at := slices.IndexFunc(table, func(e entry) bool { return e.to == r.self })
	switch {
	case at >= 0 && (table[at].distance <= 1 || table[at].metric == heardMark):
		n.unlisted = 0
	case (at >= 0 || complete && len(table) > 0) && r.counters[framesSent] > n.sentThen:
		n.unlisted++
	}
	n.sentThen = r.counters[framesSent]
	if r.routes.byAddress[n.address] != nil {
		n.routeKnownAt = r.now
	} else if r.now.Sub(n.routeKnownAt) > 3*r.holdTime() {
		n.unlisted = 0 // no other way has turned up, so this one gets another chance
	}
	if n.deaf() {
		r.loseWhere(func(rt *route) bool { return rt.via == n })
	}
}
