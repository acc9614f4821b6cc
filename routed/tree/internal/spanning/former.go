package spanning

import (
	"slices"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/locate"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

// Repair gives many nodes new addresses, which take minutes to settle and be
// published. But the nodes have not moved, so their former addresses are still a
// good map of everything but the hole, and packets can go by it meanwhile.

// formerPaces is how long a former address lasts: half an hour on the default modem.
const formerPaces = 512

// A former is a node's last settled place.
type former struct {
	root     uint32
	path     locate.Path
	bypasses []wire.Bypass
	until    mesh.Instant
}

// keep notes the place that a node is leaving, unless it is only a step in a
// repair that is still going on.
func (t *Tree) keep(now mesh.Instant, f *former, left *wire.TreeState) {
	if left != nil && left.Placed && left.Size > 1 && now >= f.until {
		*f = former{root: left.Root, path: left.Path, bypasses: left.Bypasses, until: now.Add(formerPaces * t.timing.Pace)}
	}
}

// on returns a node's place on the former map. One that has not moved is there as it is now.
func (f former) on(now mesh.Instant, present *wire.TreeState) (former, bool) {
	if now < f.until || present == nil {
		return f, now < f.until
	}
	return former{root: present.Root, path: present.Path, bypasses: present.Bypasses}, present.Placed
}

// leave is called before this node's root or address changes.
func (t *Tree) leave(now mesh.Instant) { t.keep(now, &t.former, t.present()) }

func (t *Tree) present() *wire.TreeState {
	return &wire.TreeState{Claim: t.claim, Placed: t.placed, Path: t.path, Bypasses: t.bypasses}
}

// FormerRoot returns the root of the former map, and whether this node has left its place on it.
func (t *Tree) FormerRoot(now mesh.Instant) (uint32, bool) {
	return t.former.root, now < t.former.until
}

// TowardFormer chooses the next hop to an address on the former map. It gives no
// second chance: the hole is not going to close.
func (t *Tree) TowardFormer(now mesh.Instant, tree uint8, path locate.Path, penalty Penalty) (next *Neighbor) {
	own, placed := t.former.on(now, t.present())
	if !placed || wire.TreeOf(uint16(own.root>>16)) != tree {
		return nil
	}
	var lowest int
	left := estimate(own.path, own.bypasses, path)
	for _, n := range t.neighbors {
		at, placed := n.former.on(now, n.state)
		if !n.Usable() || !placed || at.root != own.root {
			continue
		}
		edges := estimate(at.path, at.bypasses, path)
		// Where the way that was is gone, a step aside often finds another.
		if cost := t.costOf(n, edges, penalty); edges <= left && (next == nil || cost < lowest) {
			next, lowest = n, cost
		}
	}
	return next
}

// Repaired reports whether this node or a neighbour has lately changed its address.
func (t *Tree) Repaired(now mesh.Instant) bool {
	return now < t.former.until || slices.ContainsFunc(t.neighbors, func(n *Neighbor) bool { return now < n.former.until })
}
