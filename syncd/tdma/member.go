package tdma

import (
	"slices"

	"github.com/larchmesh/larch/mesh/mesher"
)

const (
	// unlistedAfter is how long a parent may show no sign of hearing this node,
	// and shunFor how long it is then passed over.
	unlistedAfter cycles = 5.5
	shunFor       cycles = 32
	// adriftAfter, plus two a hop, is how long a node keeps its slots with no
	// word from the manager. Lease and quarantine together are longer.
	adriftAfter cycles = 16
	// Healing beacons go out this far apart, and up to twice as far.
	healEvery cycles = 16

	rememberedDepartures = 4
)

// A departure keeps a node from returning to a dead manager on the strength of
// beacons that are still on their way down.
type departure struct {
	regime
	superframe uint16
	until      cycles
}

func (m *mac) depart() {
	if n := m.net; n != nil {
		m.left = remember(m.left, departure{n.regime, n.grid.number - 1, m.cycle + adriftAfter}, rememberedDepartures)
	}
}

func (m *mac) hearBeacon(s sighting) {
	n := m.net
	switch {
	case !m.workable(s.Beacon):
		m.counts[unusableBeacons]++
	case n != nil && s.regime() == n.regime:
		m.hearFellow(s)
	case n != nil && s.Network == n.id && m.inStep(s):
		m.note(s)
		m.hearRival(s)
	case n != nil:
		m.counts[foreignBeacons]++
		m.hearRival(s)
	case m.attracts(s):
		m.expectBeacon(m.superframeOf(s.Beacon))
		if m.now >= m.search.joinAfter {
			m.join(s)
		}
	}
}

// workable reports whether a network's slots have room for its beacons and for
// frames of a useful size.
func (m *mac) workable(b *mesher.Beacon) bool {
	t := timingOf(b)
	return t.guard >= shortestGuard && m.link.Modem.Airtime(m.link.MaxFrame)/4 <= t.room() && m.fits(int(max(b.Slots, b.NextSlots)), t)
}

func (m *mac) fits(slots int, t timing) bool {
	size := beaconSize(slots)
	return size <= m.link.MaxFrame && m.link.Modem.Airtime(size) <= t.room()
}

// attracts reports whether a beacon shows a way to a living manager.
func (m *mac) attracts(s sighting) bool {
	return s.live() && !m.isDeaf(s.Sender) && !slices.ContainsFunc(m.left, func(d departure) bool {
		return d.regime == s.regime() && m.cycle < d.until && !newer(s.word(), d.superframe)
	})
}

// inStep reports whether a beacon's slots lie where this node's do.
func (m *mac) inStep(s sighting) bool {
	n := m.net
	sent := n.clock.unwrap(s.start, s.Time)
	theirs := gridOf(s.Beacon, sent)
	theirs.advance(n.clock.at(m.now))
	return (sent-n.clock.at(s.start)).Abs() < n.grid.guard &&
		theirs.timing == n.grid.timing && theirs.start == n.grid.start && theirs.slots == n.grid.slots
}

// hearRival weighs a beacon of another manager. The larger network wins, so a
// restarted or returning node never upsets a working mesh.
func (m *mac) hearRival(s sighting) {
	n := m.net
	if !m.attracts(s) {
		return
	}
	succeeds := s.Network == n.id && m.stalled()
	theirs := claim{s.Active.Len(), s.Priority, s.Manager, s.Network}
	switch {
	case !succeeds && !theirs.beats(claim{n.active.Len(), n.priority, n.manager, n.id}):
		n.healAt = min(n.healAt, m.cycle+healEvery/4) // in case its sender cannot hear this node's slot
	case s.Network == n.id && n.seated() && s.Active.Has(n.primary()) && m.inStep(s):
		m.changeManager(s)
	default:
		m.join(s)
	}
}

// changeManager follows a new manager of the same schedule. The node keeps its
// slots, and has them confirmed.
func (m *mac) changeManager(s sighting) {
	n := m.net
	m.depart()
	m.counts[managerChanges]++
	m.state, n.book, n.candidacy = operating, nil, nil
	n.setRegime(s.regime(), s.Priority)
	m.sender.forget()
	m.follow(s)
	n.wordAt, n.rumour, n.rumourAt, n.granted = m.cycle, n.word, m.cycle, n.word
	n.listedAt, n.healAt = m.cycle, m.cycle // the news need not wait for this node's slot
	n.held = slices.DeleteFunc(n.held, func(slot uint8) bool { return !n.active.Has(slot) })
	m.ask(mesher.ReasonConfirm, len(n.held))
}

// hearFellow takes a beacon of the node's own network.
func (m *mac) hearFellow(s sighting) {
	n := m.net
	peer := m.note(s)
	if m.state == managing {
		n.book.renew(&s.Alive, m.cycle)
		return
	}
	if !s.live() {
		if s.Slot == n.parent {
			n.listedAt = m.cycle // its fault lies further up
		}
		return
	}
	if newer(s.word(), n.rumour) {
		n.rumour, n.rumourAt, n.candidacy = s.word(), m.cycle, nil
	}
	if m.state == joining {
		if newer(s.word(), n.word) {
			m.follow(s)
		}
		return
	}
	if s.Slot != n.parent && m.betterParent(s, peer) {
		m.counts[parentChanges]++
		n.parent, n.listedAt = s.Slot, m.cycle
	}
	if s.Slot != n.parent || newer(n.word, s.word()) {
		return
	}
	m.follow(s)
	if !n.seated() || s.Alive.Has(n.primary()) {
		n.listedAt = m.cycle
	}
	// The next superframe's beacon may have been with the radio at the grant.
	if newer(n.word, n.granted+1) {
		m.dropReclaimed()
	}
}

func (m *mac) betterParent(s sighting, peer *neighbor) bool {
	n := m.net
	feasible := newer(s.word(), n.word) || s.word() == n.word && s.Hops < n.hops
	if !feasible || m.cycle < peer.deafUntil || s.Parent == n.primary() {
		return false
	}
	proven := m.cycle-peer.provenAt < provenFor
	if m.stalled() || n.parent == mesher.NoSlot {
		return proven || !peer.weak || m.cycle-n.wordAt > 2*stalledAfter
	}
	return proven && s.Hops+1 < n.hops
}

// dropReclaimed gives up the slots that the manager no longer lists.
func (m *mac) dropReclaimed() {
	n := m.net
	if !n.active.Has(n.primary()) {
		m.counts[slotsLost]++
		m.recover()
		return
	}
	n.held = slices.DeleteFunc(n.held, func(slot uint8) bool { return !n.active.Has(slot) })
}

// keepPlace acts on the time-outs of a member.
func (m *mac) keepPlace() {
	n := m.net
	if m.cycle-n.wordAt > adriftAfter+2*cycles(n.hops) {
		m.recover()
		return
	}
	if peer := n.neighbors[n.parent]; peer != nil && m.cycle-n.listedAt > unlistedAfter {
		if m.present(peer) {
			peer.deafUntil, peer.provenAt = m.cycle+shunFor, 0
		}
		n.parent = mesher.NoSlot
	}
	if m.watchManager(); m.state != operating {
		return
	}
	if n.errand != nil {
		m.keepAsking()
	} else if wanted := m.slotsWanted(); wanted > len(n.held) {
		m.ask(mesher.ReasonLoad, wanted)
	} else if wanted < len(n.held) {
		n.held = n.held[:wanted]
		m.ask(mesher.ReasonRelease, wanted)
	}
}

// usage follows how well a node's slots suit its traffic.
type usage struct {
	// clearAt is when a slot last ended with nothing waiting, and busyAt when one
	// ended with frames left over.
	clearAt, busyAt cycles
	changedAt       cycles
}

const (
	// A node asks for one more slot after a backlog this long, and gives one
	// back once it has had none for idleAfter.
	backlogFor cycles = 4
	idleAfter  cycles = 16
)

// slotsWanted returns how many slots the node should hold, at most one more or
// fewer than it does, and paces such changes.
func (m *mac) slotsWanted() int {
	n := m.net
	u, wanted := &n.usage, len(n.held)
	switch {
	case m.cycle-u.changedAt < 2*backlogFor:
		return wanted
	case wanted < m.settings.slots && m.cycle-u.changedAt > 4*idleAfter,
		wanted < mesher.MaxHeld && m.cycle-u.clearAt > backlogFor && m.hasSpare():
		wanted++
	case wanted > m.settings.slots && m.cycle-u.busyAt > idleAfter:
		wanted--
	default:
		return wanted
	}
	u.changedAt = m.cycle
	return wanted
}

// hasSpare reports whether a slot could be lent and one be left for a newcomer.
func (m *mac) hasSpare() bool {
	return assignable(int(m.net.grid.slots))-m.net.active.Len() > 1
}

// heal sends a beacon at a random moment. Two networks whose border nodes happen
// to send at the same time would otherwise never hear each other.
func (m *mac) heal() {
	n := m.net
	if m.cycle >= n.healAt && n.seated() && !m.stalled() && !m.leaving {
		n.healAt = m.cycle + healEvery*cycles(1+m.rand.Float64())
		m.post(errandKey{kind: mesher.HealingBeacon}, nil, inOpenSlot)
	}
}
