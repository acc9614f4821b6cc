package tree

import (
	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/routed/tree/internal/spanning"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

// maxFlows bounds the exchanges that a node remembers: hours of the busiest relay's.
const maxFlows = 4096

type flowKey struct {
	flow    uint32
	attempt uint8
}

// A flow is one outbound packet that this node has handled. It is the way back
// for replies, and what recognises a repeat.
type flow struct {
	flowKey
	// place is this node's on the path; the origin's is 0.
	place       uint8
	seenAt      mesh.Instant
	fingerprint uint32
	trace       core.TraceID
	next        *spanning.Neighbor // who took it from here
	loops       int
	backhaul    bool // it came over the network
	failed      bool // a Notice has gone back, so the same packet again is a new attempt
	strict      bool // it has been passed on as Strict
	// returned holds the fingerprints of the replies that have come back.
	returned []uint32
	// receipt is kept so that a lost last hop costs one hop to repair, not the path.
	receipt *wire.Receipt
	// receiptTaken means that it came from an earlier attempt, and answers only repeats of this one.
	receiptTaken bool
	// onReturn gets the replies at the origin.
	onReturn func(wire.Body, mesh.Signal)
}

// flows forgets the oldest flow when it is full.
type flows struct {
	byKey map[flowKey]*flow
	order []*flow
}

func (f *flows) find(p *wire.Packet) *flow { return f.byKey[flowKey{p.Flow, p.Attempt}] }

func (f *flows) add(added *flow) *flow {
	if f.byKey == nil {
		f.byKey = make(map[flowKey]*flow)
	}
	if len(f.order) >= maxFlows {
		if oldest := f.order[0]; f.byKey[oldest.flowKey] == oldest {
			delete(f.byKey, oldest.flowKey)
		}
		f.order[0], f.order = nil, f.order[1:]
	}
	f.byKey[added.flowKey], f.order = added, append(f.order, added)
	return added
}

// takeReceipt returns a receipt that came back for any attempt of a flow, once.
// Relays cannot check it, so it must not stand in the way of a second retry.
func (f *flows) takeReceipt(id uint32) *wire.Receipt {
	for attempt := range uint8(wire.Attempts) {
		if known := f.byKey[flowKey{id, attempt}]; known != nil && known.receipt != nil && !known.receiptTaken {
			receipt := known.receipt
			known.receipt = nil
			return receipt
		}
	}
	return nil
}
