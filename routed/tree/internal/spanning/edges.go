package spanning

import "github.com/larchmesh/larch/routed/tree/internal/wire"

// An Edge leads to the parent, a child or a guest.
type Edge struct {
	Link wire.LinkID
	// Bit stands for it in wire.Cast.Waiting. A guest has none.
	Bit uint16
}

// Edges returns this node's edges of the tree.
func (t *Tree) Edges() (edges []Edge) {
	for _, n := range t.neighbors {
		switch slot := t.Slot(n); {
		case n == t.parent:
			edges = append(edges, Edge{n.Link, 1})
		case slot != 0:
			edges = append(edges, Edge{n.Link, 1 << slot})
		case n.twoWay && n.state != nil && n.state.Guest && n.state.Parent == t.link:
			edges = append(edges, Edge{Link: n.Link})
		}
	}
	return edges
}

// Awaited reports whether a neighbour's wire.Cast.Waiting may stand for this node.
func (t *Tree) Awaited(from wire.LinkID, waiting uint16) bool {
	if p := t.parent; p != nil && p.Link == from {
		at := t.listing(p)
		return at < 0 || waiting&(1<<p.state.Children[at].Slot) != 0
	}
	for _, edge := range t.Edges() {
		if edge.Link == from {
			return waiting&1 != 0
		}
	}
	return false
}
