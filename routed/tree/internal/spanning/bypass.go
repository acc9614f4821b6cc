package spanning

import (
	"math/bits"

	"github.com/larchmesh/larch/mesh/locate"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

// Greedy routing sees one hop ahead, so it takes most traffic between branches
// through the few nodes near the root. Each node therefore advertises the places
// that it can reach much sooner than the tree suggests, over its own links or its
// neighbours' bypasses. A bypass that has gone stale grows by a hop each time that
// it is passed on, and is dropped when it is no better than the tree.
const (
	maxBypasses = 8
	// A bypass is worth its bytes if it saves one hop to this share of the tree.
	worthwhileShare = 0.03
	leastWorth      = 4
)

// estimate returns an upper bound on the hops from a node to a path.
func estimate(at locate.Path, bypasses []wire.Bypass, path locate.Path) int {
	hops := at.Distance(path)
	for _, b := range bypasses {
		hops = min(hops, int(b.Hops)+b.Path.Distance(path))
	}
	return hops
}

// chooseBypasses returns the best bypasses that fit in room bytes. Each is worth
// the hops that it saves over those chosen before, times the nodes that it leads to.
func (t *Tree) chooseBypasses(room int) (chosen []wire.Bypass) {
	if !t.placed || t.claim.Size == 1 {
		return nil
	}
	var candidates []wire.Bypass
	for _, n := range t.neighbors {
		if s := n.state; n.Usable() && s != nil && s.Placed && s.Root == t.claim.Root && n.last.Load < wire.MaxLoad {
			scale := min(bits.Len(uint(s.Subtree*3/2))-1, wire.MaxBypassScale)
			candidates = append(candidates, wire.Bypass{Path: s.Path, Hops: 1, Scale: uint8(scale)})
			for _, b := range s.Bypasses {
				if b.Hops++; b.Hops <= wire.MaxBypassHops {
					candidates = append(candidates, b)
				}
			}
		}
	}
	for len(chosen) < maxBypasses {
		best, bestWorth := -1, max(int(worthwhileShare*float64(t.claim.Size)), leastWorth)-1
		for i, b := range candidates {
			if worth := (estimate(t.path, chosen, b.Path) - int(b.Hops)) << b.Scale; worth > bestWorth && !t.path.Within(b.Path) {
				best, bestWorth = i, worth
			}
		}
		if best < 0 {
			break
		}
		if room -= len(candidates[best].Path.Append(nil)) + 1; room < 0 {
			break
		}
		chosen = append(chosen, candidates[best])
	}
	return chosen
}
