package hub

import (
	"fmt"

	"github.com/larchmesh/larch/mesh"
)

// heldLimit is the packets that a node keeps for others while it has no parent.
const heldLimit = maxPackets

// fromFamily handles a packet from the parent or a child. signal is nil where
// the radio measures none.
func (r *router) fromFamily(from uint8, p packet, signal *mesh.Signal) {
	switch {
	case p.kind() == typeRegistration:
		r.relayRegistration(from, unpack[registration](p))
	case p.kind() == typeConnection:
		r.onConnection(from, p)
	case p.kind() == typePlace:
		r.onPlace(from, unpack[place](p))
	case p.group():
		r.relayGroup(from, p, signal)
	case p.receiver() == nobody:
		r.counters[countCorrupt]++
	default:
		if p = r.notePassage(from, p, signal); p.receiver() == r.id {
			r.accept(p, signal)
		} else {
			r.counters[countForwarded]++
			r.forward(from, p)
		}
	}
}

// notePassage does what every node on a packet's way must, its receiver included.
func (r *router) notePassage(from uint8, p packet, signal *mesh.Signal) packet {
	switch p.kind() {
	case typePing:
		if b := unpack[ping](p); !b.Response {
			b.Hops++
			return pack(p.receiver(), b)
		}
	case typeTrace:
		return r.extendTrace(p, signal)
	case typeError:
		b := unpack[failure](p)
		if to := b.original().receiver(); b.Code == errorNoRoute && r.routes[to].leadsThrough(from) && to != from {
			r.routes[to] = route{}
		}
	}
	return p
}

func (r *router) accept(p packet, signal *mesh.Signal) {
	switch p.kind() {
	case typeCommand:
		r.assemble(p, signal)
	case typePing:
		r.onPing(unpack[ping](p), signal)
	case typeMembership:
		r.onMembership(unpack[membership](p))
	case typeError:
		b := unpack[failure](p)
		r.counters[countErrorsReceived]++
		r.warn("another node reports that %s", b)
		r.onError(b)
	case typeReceipt:
		if b := unpack[receipt](p); b.State == receiptQuery {
			r.onQuery(b)
		} else {
			r.onReceipt(b)
		}
	case typeTrace:
		r.onTrace(unpack[trace](p))
	}
}

// nextHop returns the child that a node is below, or else the parent, which may be nobody.
func (r *router) nextHop(to uint8) uint8 {
	if r.routes[to].valid {
		return r.routes[to].via
	}
	return r.parent
}

// distance returns the links to a node, or a guess where the tree hides it.
func (r *router) distance(to uint8) int {
	const usualDepth = 4
	switch {
	case r.routes[to].valid:
		return int(r.routes[to].hops)
	case to == hubID:
		return int(r.level)
	default:
		return int(r.level) + usualDepth
	}
}

// send starts a packet of this node's own on its way.
func (r *router) send(p packet) {
	if p.receiver() != nobody && p.receiver() != r.id {
		r.forward(r.id, p)
	}
}

func (r *router) forward(from uint8, p packet) {
	switch next := r.nextHop(p.receiver()); {
	case next == nobody && !r.isHub():
		r.hold(p)
	case next == nobody, next == from:
		if next != r.parent && next != p.receiver() {
			r.routes[p.receiver()] = route{} // the child has just shown that it knows no way down
		}
		r.complain(errorNoRoute, p)
	case !r.enqueue(peer{id: next}, p, nil):
		r.complain(errorQueueFull, p)
	}
}

func (r *router) hold(p packet) {
	if p.kind() == typeCommand && len(r.held) < heldLimit {
		r.held = append(r.held, p)
	} else {
		r.counters[countDropped]++
	}
}

// relayGroup passes a group's packet up to the hub, and from there down to all.
func (r *router) relayGroup(from uint8, p packet, signal *mesh.Signal) {
	if p.ascending() == (from == r.parent) {
		r.counters[countStrangers]++
		return
	}
	if p.ascending() && !r.isHub() {
		r.sendUp(p)
		return
	}
	p[2] &^= flagAscending
	for _, c := range r.children {
		r.counters[countForwarded]++
		r.tell(c.id, p)
	}
	if p.origin() != r.id && r.inGroup(p.receiver()) {
		r.assemble(p, signal)
	}
}

func (r *router) sendUp(p packet) {
	if r.parent == nobody {
		r.hold(p)
		return
	}
	r.counters[countForwarded]++
	r.tell(r.parent, p)
}

// A complaint is the last error of its kind, kept so that the packets of one
// command cause one error and one warning.
type complaint struct {
	origin, receiver uint8
	until            mesh.Instant
}

// complain logs that a packet ends here, and tells its origin.
func (r *router) complain(code uint8, p packet) {
	r.counters[countDropped]++
	if p.origin() == nobody || p.group() {
		return
	}
	b := failure{Code: code}
	copy(b.Original[:], p[:])
	if p.origin() == r.id {
		r.local = append(r.local, pack(r.id, b))
		return
	}
	if last := r.complaint[code]; last.origin == p.origin() && last.receiver == p.receiver() && r.now < last.until {
		return
	}
	r.complaint[code] = complaint{origin: p.origin(), receiver: p.receiver(), until: r.now.Add(r.timing.hops(16))}
	r.counters[countErrorsSent]++
	r.warn("dropped a %s packet from node %d: %s", p.label(), p.origin(), b)
	r.send(pack(p.origin(), b))
}

// onError ends whatever of this node's own the error is about.
func (r *router) onError(b failure) {
	p := b.original()
	if p.origin() != r.id {
		return
	}
	switch p.kind() {
	case typeCommand:
		r.stallCommand(p.receiver(), p.messageID(), b.String())
	case typeReceipt:
		if query := unpack[receipt](p); query.State == receiptQuery {
			r.stallCommand(p.receiver(), query.MessageID, b.String())
		}
	case typePing:
		if request := unpack[ping](p); !request.Response {
			r.failProbe(p.receiver(), request.ID, b.String())
			r.failCheck(p.receiver(), request.ID)
		}
	case typeTrace:
		r.failProbe(p.receiver(), unpack[trace](p).ID, b.String())
	}
}

// linkFailed gives up on what waits for a neighbour that has stopped acknowledging.
func (r *router) linkFailed(to peer) {
	switch c := r.child(to.id); {
	case to.guest:
		for _, item := range r.closeLane(to) {
			r.guestUnreachable(to, item.packet)
		}
	case to.id == r.parent:
		r.loseParent(fmt.Sprintf("its parent, node %d, stopped answering", to.id))
	case c == nil:
		r.closeLane(to)
	default:
		r.abandonLane(to)
		if c.strikes++; c.strikes < maxStrikes {
			r.summon(c)
			return
		}
		r.warn("dropped child %d, which stopped answering", c.id)
		r.removeChild(c.id)
	}
}

func (r *router) abandonLane(to peer) {
	for _, item := range r.closeLane(to) {
		if item.owner != nil && item.packet.group() {
			r.handedOver(item.owner) // one lost branch does not hold up the others
		} else {
			r.complain(errorUnreachable, item.packet)
		}
	}
}
