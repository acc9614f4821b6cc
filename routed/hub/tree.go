package hub

import (
	"fmt"
	"time"

	"github.com/larchmesh/larch/mesh"
)

// maxStrikes is how many frames in a row a child may miss, each after all its tries.
const maxStrikes = 2

type child struct {
	id      uint8
	contact mesh.Instant // when it last sent this node a frame or acknowledged one
	strikes int
}

// A route is an entry of the routing list: a node below this one.
type route struct {
	valid     bool
	via, hops uint8
	since     mesh.Instant
}

func (rt route) leadsThrough(child uint8) bool { return rt.valid && rt.via == child }

// upkeep is how an endpoint notices that the tree above it has broken.
type upkeep struct {
	contact mesh.Instant // the last exchange with the parent
	// patience is how long the parent may be silent.
	patience time.Duration
	// round is how often the hub has said that it pings.
	round time.Duration
	// forgotten is when to assume that the hub has lost its route here.
	forgotten mesh.Instant
}

func (r *router) child(id uint8) *child {
	return find(r.children, func(c *child) bool { return c.id == id })
}

func (r *router) isFamily(id uint8) bool {
	return id != nobody && (id == r.parent || r.child(id) != nil)
}

func (r *router) noteContact(id uint8) {
	if c := r.child(id); c != nil {
		c.contact, c.strikes = r.now, 0
	} else if id == r.parent {
		r.upkeep.contact = r.now
	}
}

func (r *router) addChild(id uint8) {
	if r.child(id) == nil {
		r.closeLane(peer{id: id}) // it may hold a farewell
		r.children = append(r.children, &child{id: id})
		r.saveNode()
	}
	r.noteContact(id)
	r.wake = r.now
}

func (r *router) removeChild(id uint8) {
	r.abandonLane(peer{id: id})
	r.children = without(r.children, r.child(id))
	for to, rt := range r.routes {
		if rt.leadsThrough(id) {
			r.routes[to] = route{}
		}
	}
	r.saveNode()
}

// setRoute records the way to a node, and clears the way to where it was before.
func (r *router) setRoute(to, via, hops uint8) {
	if old := r.routes[to]; old.valid && old.via != via && old.via != to {
		r.tell(old.via, pack(to, connection{Disconnect: true, Moved: true}))
	}
	if via != to && r.child(to) != nil {
		r.removeChild(to)
	}
	r.routes[to] = route{valid: true, via: via, hops: hops, since: r.now}
	r.out.Reachable = append(r.out.Reachable, address(to))
}

// disconnect forgets a node, and passes that on down the way to it.
func (r *router) disconnect(id uint8, b connection) {
	rt := r.routes[id]
	r.routes[id] = route{}
	switch {
	case r.child(id) != nil:
		r.removeChild(id)
		if !b.Moved {
			r.tell(id, pack(id, b))
		}
	case rt.valid:
		r.tell(rt.via, pack(id, b))
	}
}

func (r *router) onConnection(from uint8, p packet) {
	id, b := p.receiver(), unpack[connection](p)
	switch fromParent := from == r.parent; {
	case isFarewell(p) && !fromParent:
		r.removeChild(from)
	case b.Disconnect && fromParent && (id == r.id && !b.Moved || id == nobody):
		r.loseParent(fmt.Sprintf("its parent, node %d, disconnected it", from))
	case b.Disconnect && fromParent:
		r.disconnect(id, b)
	case !b.Disconnect && !fromParent:
		r.onReconnect(from, id, b)
	}
}

// onReconnect learns that a node is now below a child. It goes on to the hub
// even past a node that knew the old way, as those above may have dropped theirs.
func (r *router) onReconnect(via, id uint8, b connection) {
	if id == r.id || id == hubID || id == nobody || id == r.parent || b.Hops >= maxLevel {
		r.counters[countDropped]++
		return
	}
	b.Hops++
	if r.isHub() && !r.recognize(id, b) {
		if via == id {
			r.disconnect(id, connection{Disconnect: true})
		} else {
			r.tell(via, pack(id, connection{Disconnect: true}))
		}
		return
	}
	r.setRoute(id, via, b.Hops)
	if r.parent != nobody {
		r.tell(r.parent, pack(id, b))
	}
}

// announce renews the routes to this node, all the way to the hub.
func (r *router) announce() {
	if r.parent != nobody {
		r.tell(r.parent, pack(r.id, connection{Temp: r.temp, Boot: r.boot}))
	}
}

// summon has a child and all below it announce themselves. Each speaks for
// itself, so no stale entry of a routing list can spread.
func (r *router) summon(c *child) {
	c.contact = r.now
	r.tell(c.id, pack(c.id, place{Level: r.level, Announce: true}))
}

func (r *router) summonChildren() {
	for _, c := range r.children {
		r.summon(c)
	}
}

func (r *router) onPlace(from uint8, b place) {
	switch {
	case from != r.parent:
		if !r.routes[from].valid && r.joined() {
			r.summon(r.child(from))
		}
	case b.Level >= maxLevel:
		r.sayFarewell(r.loseParent(fmt.Sprintf("it is more than %d levels from the hub", maxLevel)))
		r.releaseChildren()
	case b.Announce || r.level != b.Level+1:
		r.level = b.Level + 1
		r.announce()
		r.summonChildren()
	}
}

// attach makes a node that has accepted this one its parent.
func (r *router) attach(parent, parentLevel uint8) {
	if r.child(parent) != nil {
		r.removeChild(parent)
	}
	if r.parent != nobody {
		r.counters[countMoves]++
		r.detach()
	}
	r.closeLane(peer{id: parent})
	r.parent, r.level, r.routes[parent] = parent, parentLevel+1, route{}
	r.upkeep.contact, r.upkeep.patience = r.now, r.about(r.checkInterval())
	r.expectPing(0)
	r.summonChildren()
	for _, p := range r.held {
		r.tell(parent, p)
	}
	r.held = nil
	r.out.Reachable = append(r.out.Reachable, mesh.Broadcast)
	r.wake = r.now
}

// detach keeps the commands that were on their way up for the next parent.
func (r *router) detach() {
	left := r.closeLane(peer{id: r.parent})
	r.parent = nobody
	for _, item := range left {
		if item.owner != nil {
			r.stall(item.owner, "waiting for a new parent")
		} else {
			r.hold(item.packet)
		}
	}
}

// loseParent starts the search for another, and returns the one that was lost.
func (r *router) loseParent(why string) uint8 {
	lost := r.parent
	r.counters[countParentsLost]++
	r.warn("this node left the tree: %s", why)
	r.detach()
	r.endSearch()
	r.search.problem, r.search.failures = why, 0
	r.search.due = r.after(r.upTo(r.timing.hops(8)))
	return lost
}

// releaseChildren lets the children find their own way, which may become this node's.
func (r *router) releaseChildren() {
	for len(r.children) > 0 {
		id := r.children[0].id
		r.removeChild(id)
		if r.registered {
			r.sayFarewell(id)
		}
	}
}

// checkInterval grows with the nodes in range, which all check on the one channel.
func (r *router) checkInterval() time.Duration {
	inRange := 0
	for _, n := range r.neighbors {
		if n.known {
			inRange++
		}
	}
	return max(r.timing.hops(200+10*inRange), r.timing.afford(3), 15*time.Second)
}

// expectPing notes that the hub knows the way here. round is in roundUnit, or 0.
func (r *router) expectPing(round uint16) {
	if round != 0 {
		r.upkeep.round = time.Duration(round) * roundUnit * time.Second
	}
	r.upkeep.forgotten = r.after(r.about(4 * max(r.upkeep.round, r.timing.hops(200))))
}

func (r *router) tickUpkeep() {
	// Overhearing the parent shows that it is alive, but not that it hears this
	// node or still counts it as a child, so it only puts the check off.
	const putOff, childPatience = 4, 12
	if u := &r.upkeep; r.parent != nobody {
		heard := max(r.neighbors[r.parent].heard, u.contact)
		if r.due(min(heard.Add(u.patience), u.contact.Add(putOff*u.patience))) {
			u.contact, u.patience = r.now, r.about(r.checkInterval())
			r.after(u.patience)
			r.greet(r.parent)
		}
		if r.due(u.forgotten) {
			u.round = min(2*max(u.round, r.timing.hops(200)), 24*time.Hour)
			r.expectPing(0)
			r.announce()
		}
	}
	if !r.joined() || len(r.children) == 0 {
		return
	}
	patience := childPatience * r.checkInterval()
	for _, c := range r.children {
		if r.due(c.contact.Add(patience)) {
			c.contact = r.now
			r.after(patience)
			r.greet(c.id)
		}
	}
}

// greet tests the link to the parent or a child, unless a frame is doing so already.
func (r *router) greet(id uint8) {
	if r.laneTo(peer{id: id}) == nil {
		r.tell(id, pack(id, place{Level: r.level}))
	}
}
