package tdma

import (
	"slices"

	"github.com/larchmesh/larch/mesh/mesher"
)

const (
	// relayWithin is how long the first relay may take to pass a request on.
	relayWithin cycles = 1.5
	// askTries bounds the requests of one errand.
	askTries = 8
	// deniedFor is how many superframes a denied node leaves the manager alone.
	deniedFor = 32
	// A sponsor that passed on none of deafAfter requests is ignored for deafFor.
	deafAfter        = 3
	deafFor   cycles = 128

	rememberedSponsors = 32
	rememberedRelays   = 64
)

// An errand is this node's request to the manager, until it is answered.
type errand struct {
	request mesher.Request
	tries   int
	retryAt cycles
	// sponsor is the first relay of the last try, until it is heard to relay.
	sponsor *neighbor
	via     uint8
}

// A deafSponsor is a node that is heard here and does not hear this one.
type deafSponsor struct {
	station mesher.Node
	until   cycles
}

// relayed notes a request or grant that has been passed on. Each is sent in an
// open slot for speed and in an own slot for safety, so most are heard twice.
type relayed struct {
	key errandKey
	at  cycles
}

func (m *mac) isDeaf(station mesher.Node) bool {
	return slices.ContainsFunc(m.deaf, func(d deafSponsor) bool { return d.station == station && m.cycle < d.until })
}

// join takes a network's time from its beacon, and sets out to get a slot.
func (m *mac) join(s sighting) {
	request := mesher.Request{
		Type: mesher.JoinRequest, Node: m.station, Nonce: m.nonce, Network: s.Network,
		Capabilities: m.capabilities(), Wanted: uint8(m.settings.slots),
	}
	if m.net != nil && m.net.seated() {
		m.counts[merges]++
		request.Type, request.Former = mesher.MergeRequest, m.net.id
	}
	m.depart()
	m.drop()
	n := &network{since: m.now, clock: newClock(s.start, s.Time), wordAt: m.cycle, rumour: s.word(), rumourAt: m.cycle}
	n.setRegime(s.regime(), s.Priority)
	n.grid.timing, n.clock.rough = timingOf(s.Beacon), true
	n.errand = &errand{request: request, retryAt: m.cycle}
	m.state, m.net = joining, n
	m.note(s)
	m.follow(s)
	m.keepAsking()
}

func (m *mac) keepJoining() {
	if m.cycle-m.net.wordAt > 2*goneAfter {
		m.recover()
		return
	}
	m.keepAsking()
}

// ask starts a member's errand.
func (m *mac) ask(reason uint8, wanted int) {
	n := m.net
	n.errand = &errand{retryAt: m.cycle, request: mesher.Request{
		Type: mesher.SlotRequest, Node: m.station, Nonce: m.nonce, Network: n.id,
		Wanted: uint8(wanted), Reason: reason, Priority: uint8(min(4*m.queue.Len(), 255)), Held: slices.Clone(n.held),
	}}
	if reason == mesher.ReasonConfirm {
		// Every member asks, and the new manager's first beacons matter more.
		n.errand.retryAt += 2 + cycles(m.rand.Float64()*float64(n.active.Len())/4)
	}
	m.keepAsking()
}

// keepAsking sends the errand's request when a try is due.
func (m *mac) keepAsking() {
	n := m.net
	e := n.errand
	if m.cycle < e.retryAt {
		return
	}
	if e.sponsor != nil {
		e.sponsor.ignored++
		e.sponsor = nil
	}
	if e.tries >= askTries {
		m.giveUp()
		return
	}
	via, where := n.parent, inOwnSlot
	if m.state == joining {
		via = m.chooseSponsor()
	}
	// A slot that is not confirmed may be someone else's too, and useless.
	if m.state == joining || e.tries%2 == 1 {
		where = inOpenSlot
	}
	if via == mesher.NoSlot {
		return
	}
	request := e.request
	request.Via, e.via, e.sponsor = via, via, n.neighbors[via]
	e.tries++
	e.retryAt = m.cycle + 1 + relayWithin + cycles(m.rand.Float64()*float64(e.tries-1))
	m.post(keyOfRequest(&request), &request, where)
}

// chooseSponsor prefers a near and strong neighbour that has not let it down.
func (m *mac) chooseSponsor() uint8 {
	best, least := uint8(mesher.NoSlot), 0
	for slot, peer := range m.net.neighbors {
		if !m.present(peer) || !peer.live {
			continue
		}
		cost := int(peer.hops) + 3*peer.ignored
		if peer.weak {
			cost += 2
		}
		if best == mesher.NoSlot || cost < least {
			best, least = uint8(slot), cost
		}
	}
	return best
}

func (m *mac) giveUp() {
	n := m.net
	if m.state == operating && n.errand.request.Reason != mesher.ReasonConfirm {
		n.errand = nil
		return
	}
	m.counts[joinTimeouts]++
	for _, peer := range n.neighbors {
		if peer != nil && peer.ignored >= deafAfter {
			m.deaf = remember(m.deaf, deafSponsor{peer.station, m.cycle + deafFor}, rememberedSponsors)
		}
	}
	m.recover()
}

func (m *mac) hearRequest(r *mesher.Request) {
	n := m.net
	if n == nil {
		m.expectBeacon(4 * m.superframe())
		return
	}
	if r.Type == mesher.MergeRequest && r.Former == n.id && len(r.Path) == 0 {
		if peer := n.neighbors[n.parent]; m.state == operating && peer != nil && peer.station == r.Node {
			n.parent = mesher.NoSlot
		}
	}
	if r.Network != n.id && r.Network != 0 {
		return
	}
	key := keyOfRequest(r)
	m.sender.cancel(key, func(queued mesher.Frame) bool { return len(queued.(*mesher.Request).Path) < len(r.Path) })
	switch {
	case key.holder == m.self():
		if e := n.errand; e != nil && e.sponsor != nil {
			e.retryAt = m.cycle + 2 + 2*cycles(e.sponsor.hops) + cycles(e.tries)
			e.sponsor.ignored, e.sponsor = 0, nil
		}
	case !n.seated() || r.Via != n.primary() || m.seenLately(key):
	case m.state == managing:
		m.decide(r)
	case n.parent != mesher.NoSlot && len(r.Path) < mesher.MaxDepth:
		m.counts[requestsRelayed]++
		r.Via, r.Path = n.parent, append(r.Path, n.primary())
		m.post(key, r, inOwnSlot|inOpenSlot)
	}
}

func (m *mac) seenLately(key errandKey) bool {
	n := m.net
	if slices.ContainsFunc(n.relayed, func(r relayed) bool { return r.key == key && m.cycle-r.at < relayWithin }) {
		return true
	}
	n.relayed = remember(n.relayed, relayed{key, m.cycle}, rememberedRelays)
	return false
}

func (m *mac) hearGrant(g *mesher.Grant) {
	n := m.net
	if n == nil || n.regime != (regime{g.Network, g.Manager}) || m.state == managing {
		return
	}
	key := keyOfGrant(g)
	m.sender.cancel(errandKey{mesher.JoinRequest, key.holder}, nil)
	m.sender.cancel(key, func(queued mesher.Frame) bool { return len(queued.(*mesher.Grant).Path) > len(g.Path) })
	slots := append(mesher.Slots{uint8(g.Slot)}, g.More...)
	if g.Status == 0 {
		for _, slot := range slots {
			n.owners[slot] = g.Node
		}
	}
	last := len(g.Path) - 1
	switch {
	case key.holder == m.self():
		if n.errand != nil && (g.Type == mesher.JoinResponse) == (m.state == joining) {
			m.answered(g, slots)
		}
	case last >= 0 && n.seated() && g.Path[last] == n.primary() && !m.seenLately(key):
		g.Path = g.Path[:last]
		m.post(key, g, inOwnSlot|inOpenSlot)
	}
}

func (m *mac) answered(g *mesher.Grant, slots mesher.Slots) {
	n := m.net
	e := n.errand
	switch {
	case m.state == joining && n.neighbors[e.via] == nil: // it answers an earlier errand
	case g.Status == 0:
		if sponsor := n.neighbors[e.via]; m.state == joining {
			m.counts[joins]++
			sponsor.provenAt = m.cycle
			m.state, n.parent, n.hops, n.word, n.listedAt = operating, e.via, min(sponsor.hops+1, mesher.MaxDepth), sponsor.word, m.cycle
			n.healAt = m.cycle // the next ring can start before this node's slot comes
			n.usage.clearAt = m.cycle
		}
		n.held, n.granted, n.errand, n.usage.changedAt = slots, g.Superframe, nil, m.cycle
		if len(slots) < int(e.request.Wanted) {
			n.usage.changedAt += 2 * idleAfter // none was spare: do not keep asking
		}
	case g.Reason == mesher.DeniedGrowing:
		e.tries, e.sponsor, e.retryAt = 1, nil, m.cycle+2+cycles(3*m.rand.Float64())
	case g.Reason == mesher.DeniedTaken:
		m.counts[slotsLost]++
		m.recover()
	default:
		m.counts[joinsDenied]++
		superframe := m.superframe()
		m.search.joinAfter = m.now.Add(deniedFor * superframe)
		m.discover()
		m.expectBeacon(superframe)
	}
}
