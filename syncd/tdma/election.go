package tdma

import "github.com/larchmesh/larch/mesh/mesher"

const (
	// electAfter is three missed beacons. Each hop further from the manager waits
	// electPerHop longer, so its neighbours go first and the rest never need to.
	electAfter  cycles = 3.1
	electPerHop cycles = 2
	// ballot ends just before the slot after the one that carried the proposal.
	ballot cycles = 0.7
	// yieldFor is how long a node waits for the candidate that it accepted.
	yieldFor cycles = 4
)

// A candidacy is this node's bid to replace a lost manager.
type candidacy struct {
	sentAt cycles // 0 until the proposal has been on the air
}

// watchManager stands for election when the manager has fallen silent, and
// takes over if nobody better has spoken for a superframe.
func (m *mac) watchManager() {
	n := m.net
	switch c := n.candidacy; {
	case c == nil:
		if m.cycle-n.rumourAt > electAfter+electPerHop*cycles(n.hops-1) && m.cycle-n.yieldedAt > yieldFor {
			m.stand()
		}
	case c.sentAt == 0 || m.cycle-c.sentAt < ballot:
	case m.hasCompany():
		m.takeOver()
	default:
		m.recover() // it is this node that was lost
	}
}

// hasCompany reports whether any member has been heard since the manager was.
func (m *mac) hasCompany() bool {
	for _, peer := range m.net.neighbors {
		if m.present(peer) && peer.heardAt > m.net.rumourAt+1 {
			return true
		}
	}
	return false
}

func (m *mac) stand() {
	n := m.net
	if m.settings.priority == 0 || !n.seated() {
		return
	}
	m.counts[elections]++
	n.candidacy = new(candidacy)
	m.vote(mesher.ManagerElection, m.ownClaim(), n.primary(), inOwnSlot)
}

func (m *mac) vote(kind mesher.Type, candidate claim, slot uint8, where placement) {
	m.post(errandKey{kind: mesher.ManagerElection}, &mesher.Election{
		Type: kind, Sender: m.station, Network: m.net.id, Candidate: candidate.manager, Priority: candidate.priority, Slot: slot,
	}, where)
}

func (m *mac) hearElection(e *mesher.Election) {
	n := m.net
	if m.state != operating || e.Network != n.id {
		return
	}
	named := e.Candidate == m.station && e.Slot == n.primary()
	theirs := claim{priority: e.Priority, manager: e.Candidate}
	switch {
	case e.Type == mesher.ManagerElection && e.Sender == n.manager && e.Candidate != e.Sender:
		n.wordAt, n.rumourAt = min(n.wordAt, m.cycle-stalledAfter), m.cycle-electAfter
		n.rumour, n.yieldedAt = n.grid.number, m.cycle
		if named && m.settings.priority > 0 {
			m.takeOver()
		}
	case named || !m.stalled():
	case n.candidacy != nil && m.ownClaim().beats(theirs):
	case int(e.Priority) < m.settings.priority:
		m.stand()
	default:
		n.candidacy, n.yieldedAt = nil, m.cycle
		m.sender.cancel(errandKey{kind: mesher.ManagerElection}, func(queued mesher.Frame) bool { return queued.Kind() == mesher.ManagerElection })
		if e.Type == mesher.ManagerElection {
			m.vote(mesher.ManagerAccept, theirs, e.Slot, inOwnSlot)
		}
	}
}

// takeOver makes this node the manager of the schedule as it stands. It counts
// one slot fewer than the old manager did, so that if the old one is alive after
// all, it wins.
func (m *mac) takeOver() {
	n := m.net
	m.counts[takeovers]++
	m.depart()
	if n.rumour == n.grid.number {
		m.left[len(m.left)-1].superframe = n.rumour // it resigned in this very superframe
	}
	inherited, former, hops := n.active, n.manager, n.hops
	m.sender.forget()
	m.manage()
	n.book.depth = int(hops) + inheritedDepth
	n.book.inherit(&inherited, m.cycle)
	if slot, ok := n.slotOf(former); ok {
		n.book.free(slot, m.cycle)
	}
	n.active = n.book.active()
}

// slotOf finds the first slot of another node: if it is not known, as for a
// manager that was out of earshot, the lease will free it.
func (n *network) slotOf(station mesher.Node) (uint8, bool) {
	for slot, peer := range n.neighbors {
		if peer != nil && peer.station == station && peer.hops == 0 && !n.owns(uint8(slot)) {
			return uint8(slot), true
		}
	}
	return 0, false
}

// leave gives back the node's slots, or as the manager names a successor. After
// that the node stays silent.
func (m *mac) leave() {
	n := m.net
	if m.leaving {
		return
	}
	m.sender.forget()
	switch m.state {
	case operating:
		m.post(errandKey{mesher.JoinRequest, m.self()}, &mesher.Request{
			Type: mesher.SlotRequest, Node: m.station, Nonce: m.nonce, Network: n.id,
			Reason: mesher.ReasonRelease, Held: n.held, Via: n.parent,
		}, inOwnSlot|inOpenSlot)
	case managing:
		for slot, peer := range n.neighbors {
			if m.present(peer) && peer.parent == n.primary() && !n.book.leases[slot].unwilling {
				m.vote(mesher.ManagerElection, claim{manager: peer.station}, uint8(slot), inOwnSlot|inOpenSlot)
				break
			}
		}
	}
	m.leaving = true
}
