package tdma

import (
	"math"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/mesher"
)

const (
	// listenSlots is the least that a node listens before it founds a network:
	// time to call twice and be answered in an open slot.
	listenSlots = 20
	// callsPerRound is how often a node repeats the best candidate that it knows.
	callsPerRound = 3
	// canManage is the capability bit of a node whose priority is not 0.
	canManage = 1
)

// A search is the state of a node without a network. Nodes that start together
// spread the name of the best candidate, and all others wait for its network to
// reach them: merging many small ones would take longer.
type search struct {
	best     claim
	distance uint8
	calls    int // left to make
	callAt   mesh.Instant
	until    mesh.Instant
	// joinAfter holds off a node that was denied.
	joinAfter mesh.Instant
}

func (m *mac) drop() {
	m.net = nil
	m.sender.forget()
}

// discover starts a round of listening and calling.
func (m *mac) discover() {
	m.drop()
	m.state = discovering
	slot := m.timing.slot
	m.search = search{
		best: m.ownClaim(), calls: callsPerRound, callAt: m.now.Add(m.between(0, 4*slot)),
		until: m.now.Add(m.between(listenSlots*slot, (listenSlots+4)*slot)), joinAfter: m.search.joinAfter,
	}
}

// recover forgets the schedule, and listens in silence for as long as the lost
// network's neighbours need to be heard again.
func (m *mac) recover() {
	m.counts[faultRecoveries]++
	pause := m.superframe() * 3 / 2
	m.depart()
	m.drop()
	m.state, m.search = recovering, search{until: m.now.Add(pause), joinAfter: m.search.joinAfter}
}

func (m *mac) keepSearching() {
	switch {
	case m.now < m.search.until:
	case m.state == discovering && m.search.best == m.ownClaim() && m.settings.priority > 0:
		m.found()
	case m.state == discovering && m.settings.priority == 0:
		m.discover()
		m.search.calls = 1 // it may wait for years
	default:
		m.discover()
	}
}

// call returns the next discovery request if it is due, and when to wake.
func (m *mac) call() (*core.Transmit, mesh.Instant) {
	s := &m.search
	switch {
	case m.leaving:
		return nil, mesh.Never
	case s.calls == 0:
		return nil, s.until
	case m.now < s.callAt:
		return nil, min(s.until, s.callAt)
	}
	s.calls--
	s.callAt = m.now.Add(m.between(2*m.timing.slot, 5*m.timing.slot))
	d := &mesher.Discovery{
		Type: mesher.DiscoveryRequest, Node: m.station, Capabilities: m.capabilities(), MaxHops: mesher.MaxDepth,
		Candidate: s.best.manager, Priority: s.best.priority, Hops: s.distance,
	}
	if s.best == m.ownClaim() {
		d.Role = m.capabilities() & canManage
	}
	m.sender.flight = &flight{notice: &notice{frame: d}}
	return &core.Transmit{Frame: ownFrame(d), IfClear: true}, s.until
}

func (m *mac) capabilities() uint8 {
	if m.settings.priority > 0 {
		return canManage
	}
	return 0
}

func (m *mac) hearDiscovery(d *mesher.Discovery) {
	if m.net != nil {
		m.offerNetwork()
		return
	}
	s, theirs := &m.search, claim{priority: d.Priority, manager: d.Candidate}
	if m.state != discovering || d.Hops >= mesher.MaxDepth || d.Priority == 0 || !theirs.beats(s.best) {
		return
	}
	s.best, s.distance = theirs, d.Hops+1
	s.calls, s.callAt = callsPerRound, m.now.Add(m.between(0, m.timing.slot))
	// Each ring of nodes joins through the one before, in a superframe that grows.
	hops := time.Duration(s.distance)
	s.until = max(s.until, m.now.Add((listenSlots*2+24*hops*hops)*m.timing.slot))
}

// offerNetwork tells a caller to wait for a beacon.
func (m *mac) offerNetwork() {
	n := m.net
	if !n.seated() || m.stalled() {
		return
	}
	taken := n.active.Len()
	m.post(errandKey{kind: mesher.DiscoveryResponse}, &mesher.Offer{
		Type: mesher.DiscoveryResponse, Manager: n.manager, Network: n.id,
		Size: uint8(taken), Free: uint8(max(assignable(int(n.grid.slots))-taken, 0)),
		Quality: uint8(math.MaxUint8 * (mesher.MaxDepth - int(n.hops)) / mesher.MaxDepth),
		Uptime:  uint32(m.now.Sub(n.since) / time.Second), Superframe: uint16(min(n.grid.length()/time.Second+1, math.MaxUint16)),
	}, inOpenSlot)
}

// expectBeacon puts off founding a network, because one is near.
func (m *mac) expectBeacon(superframe time.Duration) {
	if m.state != discovering {
		return
	}
	s := &m.search
	s.until = max(s.until, m.now.Add(3*min(superframe, mesher.MaxSlots*m.timing.slot)))
	s.calls = 0 // they could only fall into somebody's slot
}

func (m *mac) superframeOf(b *mesher.Beacon) time.Duration {
	return time.Duration(b.Slots) * timingOf(b).slot
}

// found starts a network with this node as its manager, in slot 0.
func (m *mac) found() {
	m.counts[networksFounded]++
	// A random start brings the wrap of both counters into everyday use.
	n := &network{since: m.now, clock: newClock(m.now, m.rand.Uint32()), held: mesher.Slots{0}}
	n.id = uint16(1 + m.rand.IntN(math.MaxUint16))
	n.grid = grid{timing: m.timing, slots: mesher.MinSlots, number: uint16(m.rand.Uint32()), start: n.clock.at(m.now)}
	m.net = n
	m.manage()
	n.held = n.book.resize(m.self(), n.held, m.settings.slots, mesher.MinSlots, m.cycle)
	n.active = n.book.active()
}
