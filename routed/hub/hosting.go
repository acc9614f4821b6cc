package hub

import (
	"slices"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
)

const (
	// pendingLimit is the registrations in progress that a node remembers.
	pendingLimit = 512
	// enoughOffers is how many answers to one request make another needless. Each
	// search that the asker has failed adds one, as those may be the ones it cannot use.
	enoughOffers = 2
)

// hosting is a node's part in other nodes' registrations.
type hosting struct {
	offers  []*offer
	pending []*pending
}

// An offer is an answer to a discovery request. It counts against the node's
// room for a while, so that a crowd does not all test the same parent.
type offer struct {
	to      peer
	temp    uint32
	wanted  int // overheard offers that would make it needless
	due     mesh.Instant
	frame   core.FrameID
	expires mesh.Instant
}

// A pending registration is an entry of the routing list that the hub has yet to validate.
type pending struct {
	request registration
	via     peer // a guest if this node is to be the parent
	expires mesh.Instant
}

// room returns the free places for a child, not counting any that this one holds.
func (r *router) room(id uint8, temp uint32) int {
	room := maxChildren - len(r.children)
	if id != hubID && r.child(id) != nil {
		return max(room, 1)
	}
	for _, p := range r.hosting.pending {
		if p.via.guest && p.request.Temp != temp && r.child(p.request.ID) == nil {
			room--
		}
	}
	return room
}

// mayHost is false while this node is itself moving, or two could choose each other.
func (r *router) mayHost(id uint8) bool {
	return r.joined() && r.level < maxLevel && r.search.phase <= discovering && (id == hubID || id != r.id && id != r.parent)
}

func (r *router) onDiscover(b registration) {
	h := &r.hosting
	h.offers = slices.DeleteFunc(h.offers, func(o *offer) bool { return o.temp == b.Temp })
	if !r.mayHost(b.ID) || b.Level != 0 && (r.level >= b.Level || r.child(b.ID) != nil) || len(h.offers) >= 2*r.room(b.ID, b.Temp) {
		return
	}
	o := &offer{
		to: guestAt(b.ID, b.Registered, b.Temp), temp: b.Temp, wanted: enoughOffers + int(b.Detail),
		due: r.after(0), expires: r.after(r.timing.hops(3 * offerWindow)),
	}
	if !r.timing.pipes {
		// All hear the request at once. The nearest to the hub answer first.
		o.due = r.after(r.timing.hops(min(int(r.level), 6))*2/3 + r.upTo(r.timing.hops(4)))
	}
	h.offers = append(h.offers, o)
}

func (r *router) overhearOffer(b registration) {
	if b.Temp == 0 {
		r.hurrySearch()
	}
	o := find(r.hosting.offers, func(o *offer) bool { return o.temp == b.Temp })
	if o == nil || b.Extra > r.level {
		return
	}
	if o.wanted--; o.wanted == 0 {
		r.withdraw(o.frame)
		r.hosting.offers = without(r.hosting.offers, o)
	}
}

// advertise tells those who wait in range that there is a new parent to ask.
func (r *router) advertise() {
	if !r.timing.pipes && len(r.children) < maxChildren {
		r.sendCasual(peer{id: nobody, guest: true}, pack(nobody, registration{ID: r.id, Extra: r.level}), core.Frame{MaxWait: r.timing.hops(offerWindow)})
	}
}

func (r *router) tickHosting() {
	h := &r.hosting
	h.pending = slices.DeleteFunc(h.pending, func(p *pending) bool { return r.due(p.expires) })
	h.offers = slices.DeleteFunc(h.offers, func(o *offer) bool { return r.due(o.expires) })
	for _, o := range h.offers {
		if !r.due(o.due) {
			continue
		}
		o.due = mesh.Never
		if p := pack(o.to.id, registration{ID: r.id, Temp: o.temp, Extra: r.level}); r.timing.pipes {
			r.enqueue(o.to, p, nil) // repeated, as the asker is deaf while it asks the other ids
		} else {
			o.frame = r.sendCasual(o.to, p, core.Frame{MaxWait: r.timing.hops(offerWindow / 2)})
		}
	}
}

func (r *router) onRegister(b registration) {
	guest := guestAt(b.ID, b.Registered, b.Temp)
	r.hosting.offers = slices.DeleteFunc(r.hosting.offers, func(o *offer) bool { return o.temp == b.Temp })
	if !r.mayHost(b.ID) || r.room(b.ID, b.Temp) <= 0 {
		r.passVerdict(guest, verdict(b, rejectNoRoom))
		return
	}
	r.createRoute(guest, registration{Step: stepRoute, ID: b.ID, Temp: b.Temp, Boot: b.Boot})
}

// onMoveHere takes in a registered node that has found this one a better parent.
func (r *router) onMoveHere(id uint8, b connection) {
	if id == hubID || id == nobody {
		return
	}
	guest, request := peer{id: id, guest: true}, registration{ID: id, Temp: b.Temp, Boot: b.Boot}
	if !r.mayHost(id) || r.room(id, b.Temp) <= 0 || r.isHub() && !r.recognize(id, b) {
		r.passVerdict(guest, verdict(request, rejectNoRoom))
		return
	}
	r.addChild(id)
	r.passVerdict(guest, verdict(request, 0))
	r.onReconnect(id, id, connection{Temp: b.Temp, Boot: b.Boot})
}

func (r *router) relayRegistration(from uint8, b registration) {
	switch {
	case b.Temp == 0 || b.ID == nobody:
		r.counters[countCorrupt]++
	case b.Step == stepRoute && from != r.parent:
		r.createRoute(peer{id: from}, b)
	case b.Step == stepVerdict && from == r.parent:
		r.settle(b)
	}
}

func (r *router) pendingFor(b registration) *pending {
	return find(r.hosting.pending, func(p *pending) bool { return p.request.Temp == b.Temp && p.request.Boot == b.Boot })
}

// createRoute notes a registration's way here, and passes it on towards the hub.
func (r *router) createRoute(via peer, b registration) {
	h := &r.hosting
	h.pending = without(h.pending, r.pendingFor(b))
	if !r.joined() || b.Level >= maxLevel || len(h.pending) >= pendingLimit {
		r.passVerdict(via, verdict(b, rejectNoHub))
		return
	}
	if int(b.Level) < len(b.Relays) {
		b.Relays[b.Level] = r.id
	}
	b.Level++
	h.pending = append(h.pending, &pending{request: b, via: via, expires: r.after(r.patiently(registerTries * r.timing.verdict(int(r.level)+int(b.Level))))})
	if r.isHub() {
		r.judge(b)
	} else {
		r.tell(r.parent, pack(hubID, b))
	}
}

// verdict accepts a request, or rejects it if there is a reason.
func verdict(request registration, reason uint8) registration {
	b := registration{Step: stepVerdict, ID: request.ID, Temp: request.Temp, Boot: request.Boot, Detail: reason}
	if reason == 0 {
		b.Extra = 1
	}
	return b
}

// settle applies the hub's verdict to the routing list, and passes it on down.
func (r *router) settle(b registration) {
	p := r.pendingFor(b)
	if p == nil {
		return
	}
	r.hosting.pending = without(r.hosting.pending, p)
	switch {
	case b.Extra == 0:
	case b.ID == hubID || b.ID == r.id || b.ID == r.parent, !p.via.guest && r.child(p.via.id) == nil:
		return
	case p.via.guest && r.child(b.ID) == nil && len(r.children) == maxChildren:
		b = verdict(b, rejectNoRoom)
	case p.via.guest:
		r.addChild(b.ID)
		r.setRoute(b.ID, b.ID, 1)
	default:
		r.setRoute(b.ID, p.via.id, p.request.Level)
	}
	r.passVerdict(p.via, b)
}

func (r *router) passVerdict(to peer, b registration) {
	receiver := b.ID
	if receiver == hubID {
		receiver = nobody
	}
	if to.guest && b.Extra != 0 {
		b.Detail, b.Level = r.id, r.level
	}
	if r.registered {
		r.enqueue(to, pack(receiver, b), nil)
	}
}

func (r *router) guestUnreachable(guest peer, p packet) {
	b := unpack[registration](p)
	if p.kind() == typeRegistration && b.Step == stepVerdict {
		if c := r.child(b.ID); c != nil && b.Extra != 0 {
			r.summon(c) // finds out whether it took the place
		}
	} else if s := &r.search; s.phase == registering && s.candidates[0].id == guest.id {
		r.dropCandidate()
	}
}
