package spanning

import (
	"slices"

	"github.com/larchmesh/larch/mesh/locate"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

// edgeCost is what each hop still to go is reckoned to cost: that of a fair link.
const edgeCost = 12

// loadCost steers traffic round a neighbour whose duty allowance is running out.
var loadCost = [wire.MaxLoad + 1]int{0, 6, 20, 60}

// A Penalty is the caller's own reluctance to use a neighbour, in tenths of a
// transmission.
type Penalty func(*Neighbor) int

// A Choice is the way onward. With no Next, Pending says whether there may soon
// be one, because the tree is being repaired.
type Choice struct {
	Next    *Neighbor
	Pending bool
}

// Toward chooses the next hop to a tree address. Each hop is strictly nearer by
// what the nodes advertise, so a packet cannot loop while they have heard each
// other. If strict, only the tree counts; then there is always a nearer neighbour.
func (t *Tree) Toward(path locate.Path, strict bool, penalty Penalty) Choice {
	place, bypasses := t.Place(), t.bypasses
	if strict {
		bypasses = nil
	}
	own := estimate(place.Path, bypasses, path)
	if t.guest {
		own++
	}
	return t.choose(place, penalty, func(n *Neighbor, at locate.Path) (int, bool) {
		edges := at.Distance(path)
		if !strict {
			edges = estimate(at, n.state.Bypasses, path)
		}
		return edges, edges < own
	})
}

// TowardKey chooses the next hop to the node that keeps a key: the deepest
// neighbour whose subtree has it, or else one nearer to the root.
func (t *Tree) TowardKey(key uint32, penalty Penalty) Choice {
	place := t.Place()
	below, depth := place.Keys.Contains(key), len(place.Path)
	if t.guest {
		depth++
	}
	return t.choose(place, penalty, func(n *Neighbor, at locate.Path) (int, bool) {
		keys := n.state.Keys
		if i := slices.IndexFunc(t.children, func(c *child) bool { return c.id == n.ID }); i >= 0 {
			keys = t.childKeys(i)
		}
		if keys.Contains(key) {
			return -len(at), !below || len(at) > depth && at.Within(place.Path)
		}
		return len(at), !below && len(at) < depth
	})
}

func (t *Tree) costOf(n *Neighbor, edges int, penalty Penalty) int {
	return edgeCost*edges + t.linkCost(n, n.loss) + loadCost[n.last.Load] + penalty(n)
}

// choose returns the best usable neighbour that rate accepts. rate also gives the
// tree edges left to go from there, up to a constant.
func (t *Tree) choose(place Place, penalty Penalty, rate func(n *Neighbor, at locate.Path) (edges int, nearer bool)) Choice {
	if !place.Placed {
		return Choice{Pending: true}
	}
	var choice Choice
	var lowest int
	for _, n := range t.neighbors {
		if n.state == nil || n.state.Root != t.claim.Root || !n.twoWay && !t.related(n) {
			continue
		}
		at, placed := n.Path()
		if slot := t.Slot(n); slot != 0 && t.placed {
			at = t.path.Child(slot)
		} else if !placed && n == t.parent && t.placed {
			at = t.path[:len(t.path)-1]
		} else if !placed {
			continue
		}
		edges, nearer := rate(n, at)
		if !nearer {
			continue
		}
		if !n.Usable() || !placed {
			choice.Pending = true
			continue
		}
		if cost := t.costOf(n, edges, penalty); choice.Next == nil || cost < lowest {
			choice.Next, lowest = n, cost
		}
	}
	return choice
}
