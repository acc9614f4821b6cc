package ll2

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
)

// Frames have no checksum, so a new address may be a damaged old one. On a clean
// channel it is believed at once, as the devices do. Once damage has been seen
// the router is wary, and wants to see a new address again first.
const (
	waryTime       = 10 * time.Minute
	candidateLimit = 512
)

// A candidate is an address that has been seen, and is not believed yet.
type candidate struct {
	address   address
	seen      mesh.Instant
	sightings int
}

func (r *router) wary() bool { return r.now < r.waryUntil }

func (r *router) noteDamage() {
	r.counters[framesDamaged]++
	if !r.wary() {
		// Damage that came first and did not show has left only guesses.
		r.loseWhere(func(rt *route) bool { return rt.guess && r.resemblesKnown(rt.to) })
	}
	r.waryUntil = r.now.Add(waryTime)
}

// looksLikeOurs tells a damaged frame from another protocol's.
func (r *router) looksLikeOurs(b []byte) bool {
	if len(b) < headerLen {
		return false
	}
	sender, receiver := address(binary.BigEndian.Uint32(b[2:])), address(binary.BigEndian.Uint32(b[6:]))
	return int(b[1]) == len(b) || receiver == tableCast || r.findNeighbor(sender) != nil
}

// resemblesKnown reports whether a is one byte off an address that is certain.
func (r *router) resemblesKnown(a address) bool {
	near := func(b address) bool {
		d := a ^ b
		return d != 0 && (d&^0xff == 0 || d&^0xff00 == 0 || d&^0xff0000 == 0 || d&^0xff000000 == 0)
	}
	return near(r.self) || near(everyone) || near(tableCast) ||
		slices.ContainsFunc(r.routes.list, func(rt *route) bool { return !rt.guess && near(rt.to) })
}

// sighted counts one more frame that names a, and returns how many have lately.
func (r *router) sighted(a address) int {
	c := candidate{address: a}
	if at := slices.IndexFunc(r.candidates, func(c candidate) bool { return c.address == a }); at >= 0 {
		if r.now.Sub(r.candidates[at].seen) < waryTime {
			c = r.candidates[at]
		}
		r.candidates = slices.Delete(r.candidates, at, at+1)
	} else if len(r.candidates) >= candidateLimit {
		r.candidates = r.candidates[1:]
	}
	c.seen, c.sightings = r.now, c.sightings+1
	r.candidates = append(r.candidates, c)
	return c.sightings
}

// credible decides on an address that only one field of a datagram vouches for.
func (r *router) credible(a address) bool {
	if !r.wary() || r.routes.byAddress[a] != nil {
		return true
	}
	// The same bit flips again and again, so a near miss needs better proof: a
	// table, or a frame of its own.
	if r.resemblesKnown(a) || r.sighted(a) < 2 {
		r.counters[addressesDoubted]++
		return false
	}
	return true
}

// credibleSender decides on a new neighbour. One that is the packet's source is
// named twice, which damage imitates only by hitting the same bits of both.
func (r *router) credibleSender(a address, vouched bool) bool {
	if !vouched {
		return r.credible(a)
	}
	return !r.wary() || r.routes.byAddress[a] != nil || !r.resemblesKnown(a) || r.sighted(a) >= 2
}

// learn updates the neighbours and routes from any consistent packet.
func (r *router) learn(p packet, signal mesh.Signal) {
	if p.hops > 0 && int(p.ttl)+int(p.hops) > firstTTL {
		r.noteDamage()
		return
	}
	vouched := p.sender == p.source
	n := r.findNeighbor(p.sender)
	if n == nil && r.isNode(p.sender) && r.credibleSender(p.sender, vouched) {
		n = r.addNeighbor(p.sender)
	}
	if n == nil {
		return
	}
	n.count(r.now, p.sequence, signal)
	r.offer(route{entry: entry{p.sender, 1, n.metric()}, via: n, origin: fromNeighbor, guess: !vouched}, n.metric())
	if p.isTable() {
		r.learnTable(n, p.table)
		return
	}
	overhear := func(to address, distance, metric uint8) {
		if r.isNode(to) && r.credible(to) {
			r.offer(route{entry: entry{to, distance, metric}, via: n, origin: fromTraffic, guess: true}, 0)
		}
	}
	overhear(p.receiver, 2, 0)
	if p.source != p.sender {
		overhear(p.source, p.hops+1, blend(n.metric(), p.metric, p.hops+1))
	}
	// Whoever hands this node a datagram is no way to its destination.
	if p.destination != p.receiver && p.receiver != r.self && p.receiver != everyone {
		overhear(p.destination, unknownDistance, 0)
	}
}

func (r *router) learnTable(n *neighbor, table []entry) {
	previous := n.lastTable
	complete := len(table) < r.entriesPerPacket()
	listed, listedBefore := destinations(table), destinations(previous)
	gained := slices.ContainsFunc(table, func(e entry) bool { return !listedBefore[e.to] })
	dropped := slices.ContainsFunc(previous, func(e entry) bool { return !listed[e.to] })
	// Real tables grow or shrink. One address in the place of another is damage.
	swapped := gained && dropped
	if complete && swapped && len(table) == len(previous) {
		r.noteDamage()
	}
	r.noteTable(n, table, complete && !swapped)

	for _, e := range table {
		// Devices advertise 255 for "unknown", and their listeners wrap that to 0.
		if e.distance == 0 || e.distance >= firstTTL || e.to == n.address || !r.isNode(e.to) {
			continue
		}
		if known := r.routes.byAddress[e.to]; known == nil && (swapped || r.wary()) && !listedBefore[e.to] && (complete || r.sighted(e.to) < 2) {
			r.counters[addressesDoubted]++
			continue
		}
		distance := e.distance + 1
		r.offer(route{entry: entry{e.to, distance, blend(n.metric(), e.metric, distance)}, via: n, origin: fromTable}, e.metric)
	}
	if complete {
		r.loseWhere(func(rt *route) bool {
			// An empty table may be the hello of a node that keeps its routes to itself.
			promised := rt.origin == fromTable || rt.origin == fromTraffic && rt.advertised() && len(table) > 0
			return rt.via == n && promised && !listed[rt.to] && (!swapped || !listedBefore[rt.to])
		})
	}
}

func destinations(table []entry) map[address]bool {
	set := make(map[address]bool, len(table))
	for _, e := range table {
		set[e.to] = true
	}
	return set
}
