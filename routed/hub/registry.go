package hub

import (
	"math"
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
)

const (
	// checkTries is how many pings in a row a node must miss to count as gone.
	checkTries = 3
	// seenGrain is how stale the stored time of a node's last sign of life may be.
	seenGrain = 24 * time.Hour
)

// The registry is what only the hub has: who holds each id, and who is still there.
type registry struct {
	members  [256]*member
	checks   []*check // at most one for each id
	start    mesh.Instant
	nextPing mesh.Instant
	pinged   uint8 // the last in the round
	yielded  int
	// quietUntil spares the log a warning for each try of a refused node.
	quietUntil mesh.Instant
}

type member struct {
	Temp uint32       `json:"temp"`
	Boot uint16       `json:"boot"`
	Seen mesh.Instant `json:"seen"`
}

// A check is the hub's pinging of one id: in its round, or because of a claim to it.
type check struct {
	id, pingID uint8
	tries      int
	due        mesh.Instant
	claim      *registration
}

// judge answers a route creation that has reached the hub.
func (r *router) judge(b registration) {
	if b.ID == hubID {
		if b.ID = r.chooseID(b.Temp); b.ID == hubID {
			r.refuse(b, rejectHubFull)
			return
		}
	}
	g := r.registry
	m := g.members[b.ID]
	if m == nil || m.Temp == b.Temp && (m.Boot == b.Boot || !r.routes[b.ID].valid) || !r.mayAnswer(b.ID) {
		r.admit(b)
		return
	}
	c := r.checkOf(b.ID)
	if c != nil && c.claim != nil {
		return // one claim at a time: the other asks again
	}
	// A new check, since the answer to an old ping could be from before a restart.
	g.checks = append(without(g.checks, c), &check{id: b.ID, pingID: r.probes.nextID(), due: r.after(0), claim: &b})
}

// mayAnswer reports whether a ping might reach a node: it has a route, or the
// hub has only just started and the routes are still coming in.
func (r *router) mayAnswer(id uint8) bool {
	return r.routes[id].valid || r.now < r.registry.start.Add(checkTries*r.timing.verdict(maxChildren))
}

// chooseID returns the id that the node was given before, the lowest free one,
// one whose lease has ended, or hubID.
func (r *router) chooseID(temp uint32) uint8 {
	members := r.registry.members[:nobody]
	if id := slices.IndexFunc(members, func(m *member) bool { return m != nil && m.Temp == temp }); id > 0 {
		return uint8(id)
	}
	if free := slices.Index(members[1:], nil); free >= 0 {
		return uint8(free + 1)
	}
	oldest, seen := uint8(hubID), r.now.Add(-r.settings.idLease)
	for id := uint8(1); id < nobody; id++ {
		// The stored time can be a grain old, and a lease must never end early.
		if last := members[id].Seen.Add(r.seenGrain()); !r.mayAnswer(id) && last < seen {
			oldest, seen = id, last
		}
	}
	if oldest != hubID {
		r.warn("no id is free: giving away id %d, whose node has been absent for over %s", oldest, r.settings.idLease)
		members[oldest] = nil
		r.leaveAllGroups(oldest)
	}
	return oldest
}

func (r *router) seenGrain() time.Duration { return min(seenGrain, r.settings.idLease/8) }

func (r *router) admit(b registration) {
	r.counters[countRegistrations]++
	r.enroll(b.ID, b.Temp, b.Boot)
	accept := verdict(b, 0)
	accept.Round = r.pingRound()
	r.settle(accept)
}

func (r *router) enroll(id uint8, temp uint32, boot uint16) {
	g := r.registry
	old := g.members[id]
	if old == nil || old.Temp != temp {
		r.retellGroups(id)
	}
	if old == nil || old.Temp != temp || old.Boot != boot || r.now.Sub(old.Seen) >= r.seenGrain() {
		g.members[id] = &member{Temp: temp, Boot: boot, Seen: r.now}
		r.saveJSON(key(keyMember, id), g.members[id])
	}
	if c := r.checkOf(id); c != nil && c.claim == nil {
		g.checks = without(g.checks, c)
	}
	r.hurryGroups()
}

// recognize reports whether a reconnect is from the node that holds the id. A
// hub that has lost its store takes each node's word.
func (r *router) recognize(id uint8, b connection) bool {
	if m := r.registry.members[id]; m != nil && (m.Temp != b.Temp || m.Boot != b.Boot) {
		return false
	}
	r.enroll(id, b.Temp, b.Boot)
	return true
}

func (r *router) refuse(b registration, reason uint8) {
	r.counters[countRefusals]++
	if g := r.registry; r.now >= g.quietUntil {
		g.quietUntil = r.now.Add(r.timing.verdict(0))
		if reason == rejectHubFull {
			r.warn("refused a new endpoint: all %d ids are taken", maxEndpoints)
		} else {
			r.warn("refused an endpoint that claims id %d: another node answers to it", b.ID)
		}
	}
	r.settle(verdict(b, reason))
}

func (r *router) checkOf(id uint8) *check {
	return find(r.registry.checks, func(c *check) bool { return c.id == id })
}

func (r *router) countRoutes() (count int) {
	for _, rt := range r.routes {
		if rt.valid {
			count++
		}
	}
	return count
}

// pingGap spreads a round of pings over the interval, or longer if a relay,
// which sends two frames and two acknowledgements for each, could not afford it.
func (r *router) pingGap() time.Duration {
	return max(r.settings.pingInterval/time.Duration(max(r.countRoutes(), 1)), r.timing.afford(2), r.timing.hops(8))
}

func (r *router) pingRound() uint16 {
	round := r.pingGap() * time.Duration(max(r.countRoutes(), 1))
	return uint16(min(round/(roundUnit*time.Second)+1, math.MaxUint16))
}

func (r *router) tickRegistry() {
	g := r.registry
	if r.due(g.nextPing) {
		g.nextPing = r.after(r.pingGap())
		if !r.yields(&g.yielded) {
			r.checkNext()
		}
	}
	for _, c := range slices.Clone(g.checks) {
		switch {
		case !r.due(c.due):
		case r.now < r.heldUntil:
			c.due = r.after(r.heldUntil.Sub(r.now) + r.timing.verdict(r.distance(c.id))) // the silence is this node's own
		case c.tries < checkTries && r.mayAnswer(c.id):
			c.tries++
			c.due = r.after(r.patiently(r.timing.verdict(r.distance(c.id))))
			if r.routes[c.id].valid {
				r.send(pack(c.id, ping{Sender: hubID, ID: c.pingID, Timestamp: r.timestamp(), Round: r.pingRound()}))
			}
		default:
			r.endCheck(c)
		}
	}
}

func (r *router) checkNext() {
	g := r.registry
	for range len(r.routes) {
		if g.pinged++; r.routes[g.pinged].valid && r.checkOf(g.pinged) == nil {
			g.checks = append(g.checks, &check{id: g.pinged, pingID: r.probes.nextID(), due: r.now})
			return
		}
	}
}

// endCheck acts on a node's silence.
func (r *router) endCheck(c *check) {
	r.registry.checks = without(r.registry.checks, c)
	if c.claim != nil {
		r.admit(*c.claim)
		return
	}
	r.counters[countDisconnects]++
	r.warn("node %d does not answer pings: disconnected it", c.id)
	r.disconnect(c.id, connection{Disconnect: true})
}

// failCheck cuts the wait short for a ping that is known not to have arrived.
func (r *router) failCheck(id, pingID uint8) {
	if !r.isHub() {
		return
	}
	c := r.checkOf(id)
	if c == nil || c.pingID != pingID {
		return
	}
	if c.due = r.after(0); !r.routes[id].valid {
		c.tries = checkTries
	}
}

func (r *router) passCheck(b ping) {
	c := r.checkOf(b.Sender)
	if c == nil || c.pingID != b.ID {
		return
	}
	r.registry.checks = without(r.registry.checks, c)
	if m := r.registry.members[c.id]; m != nil {
		r.enroll(c.id, m.Temp, m.Boot)
	}
	if r.routes[c.id].valid {
		r.routes[c.id].since = r.now
	}
	if c.claim != nil {
		r.refuse(*c.claim, rejectIDTaken)
	}
}
