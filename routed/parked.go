package routed

import (
	"fmt"
	"slices"

	"github.com/larchmesh/larch/mesh"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/routed/delivery"
)

// A parked message was left in the outbox by another protocol. No router sees
// it: it waits for its own to be back, or for its deadline.
type parked struct {
	id, protocol string
	expires      mesh.Instant
}

func parkedReason(protocol string) string {
	return fmt.Sprintf("waiting for this node to speak the %s protocol again", protocol)
}

// loadOutbox returns the waiting messages of the protocol in use, and parks the rest.
func (n *node) loadOutbox() (pending []*larchv1.StoredMessage, err error) {
	outbox, err := n.archive.Outbox()
	if err != nil {
		return nil, err
	}
	for _, stored := range outbox {
		m := stored.GetMessage()
		change := delivery.Change{ID: m.GetId(), State: m.GetState(), Reason: parkedReason(m.GetProtocol()), Pending: true}
		if m.GetProtocol() != n.env.Protocol.Name {
			n.parked = append(n.parked, parked{m.GetId(), m.GetProtocol(), mesh.Instant(stored.GetExpiresNs())})
			n.change(change)
			continue
		}
		if m.GetReason() == change.Reason {
			change.Reason = "waiting for its turn"
			change.Apply(stored)
			n.change(change)
		}
		pending = append(pending, stored)
	}
	return pending, nil
}

// expireParked fails those past their deadline, and reports whether there were any.
func (n *node) expireParked(now mesh.Instant) bool {
	before := len(n.parked)
	n.parked = slices.DeleteFunc(n.parked, func(p parked) bool {
		if p.expires <= now {
			n.change(delivery.Change{
				ID: p.id, State: larchv1.MessageState_MESSAGE_STATE_FAILED,
				Reason: "its deadline passed; last state: " + parkedReason(p.protocol),
			})
		}
		return p.expires <= now
	})
	return len(n.parked) < before
}

// nextExpiry returns when the first parked message or open call runs out.
func (n *node) nextExpiry() mesh.Instant {
	next := mesh.Never
	for _, p := range n.parked {
		next = min(next, p.expires)
	}
	for _, c := range n.calls {
		next = min(next, c.expires)
	}
	return next
}
