package tdma

import (
	"math"
	"slices"

	"github.com/larchmesh/larch/mesh/mesher"
)

const (
	// A slot that nobody reports alive for leaseFor is freed, and then rests for
	// quarantineFor, in which its holder learns of that or gives up by itself.
	// Both grow by leasePerHop with the network's depth.
	leaseFor      cycles = 20
	quarantineFor cycles = 8
	leasePerHop   cycles = 3
	// noticeFor, plus one a hop, is how many superframes ahead a change of length
	// is announced.
	noticeFor = 3
	// How long after the last join the manager lends spare slots, and trims them.
	lendAfter   cycles = 6
	shrinkAfter cycles = 24
	// leastSpare slots are kept free for newcomers.
	leastSpare = 2
	// inheritedDepth is a new manager's guess, until the members' requests tell.
	inheritedDepth = 4
)

// A holder is a node for one run of its MAC.
type holder struct {
	station mesher.Node
	nonce   uint16
}

func (m *mac) self() holder { return holder{m.station, m.nonce} }

// A book is the manager's record of who has which slot.
type book struct {
	leases    [math.MaxUint8 + 1]lease
	depth     int // the most hops that a request has come
	joinedAt  cycles
	checkedIn uint16 // the superframe
}

type lease struct {
	held      bool
	holder    holder // zero while an inherited slot is not confirmed
	unwilling bool   // its holder never manages
	at        cycles // when it was last alive, or was freed
}

// assignable counts the slots of a superframe that are not reserved.
func assignable(slots int) int { return slots - slots/openEvery }

// manage makes this node the manager of its network, with only its own slots
// in the book.
func (m *mac) manage() {
	n := m.net
	m.state = managing
	n.setRegime(regime{n.id, m.station}, uint8(m.settings.priority))
	n.hops, n.parent, n.candidacy, n.errand, n.healAt = 0, mesher.NoSlot, nil, nil, m.cycle
	n.usage.clearAt = m.cycle
	n.clock.lead(m.now)
	n.book = &book{joinedAt: m.cycle}
	for _, slot := range n.held {
		n.book.leases[slot] = lease{held: true, holder: m.self(), at: m.cycle}
	}
}

// inherit holds the old manager's slots for whoever is using them. The free
// ones rest first, as it may have granted some that were not yet announced.
func (b *book) inherit(active *mesher.Bitmap, now cycles) {
	for slot := range uint8(mesher.MaxSlots) {
		if !b.leases[slot].held {
			b.leases[slot] = lease{held: active.Has(slot), at: now}
		}
	}
}

func (b *book) active() (active mesher.Bitmap) {
	for slot := range uint8(mesher.MaxSlots) {
		if b.leases[slot].held {
			active.Add(slot)
		}
	}
	return active
}

func (b *book) renew(alive *mesher.Bitmap, now cycles) {
	for slot := range uint8(mesher.MaxSlots) {
		if l := &b.leases[slot]; l.held && alive.Has(slot) {
			l.at = now
		}
	}
}

func (b *book) free(slot uint8, now cycles) { b.leases[slot] = lease{at: now} }

// slotsOf returns a node's slots, those that it names first. Inherited ones
// that it names become its own.
func (b *book) slotsOf(h holder, named mesher.Slots) (slots mesher.Slots) {
	for _, slot := range named {
		if l := &b.leases[slot]; l.held && (l.holder == h || l.holder == holder{}) && !slices.Contains(slots, slot) {
			l.holder, slots = h, append(slots, slot)
		}
	}
	for slot := range uint8(mesher.MaxSlots) {
		if l := b.leases[slot]; l.held && l.holder == h && !slices.Contains(slots, slot) {
			slots = append(slots, slot)
		}
	}
	return slots
}

// resize frees a node's last slots or adds the lowest free ones below limit,
// until it has as many as wanted or there are no more.
func (b *book) resize(h holder, slots mesher.Slots, wanted int, limit uint8, now cycles) mesher.Slots {
	for len(slots) > wanted {
		b.free(slots[len(slots)-1], now)
		slots = slots[:len(slots)-1]
	}
	for slot := uint8(0); slot < limit && len(slots) < wanted; slot++ {
		if l := b.leases[slot]; !l.held && !reserved(slot) && now-l.at > quarantineFor+leasePerHop*cycles(b.depth) {
			slots = append(slots, slot)
		}
	}
	for _, slot := range slots {
		b.leases[slot] = lease{held: true, holder: h, unwilling: b.leases[slot].unwilling, at: now}
	}
	return slots
}

// decide answers a request. The same request always gets the same slots.
func (m *mac) decide(r *mesher.Request) {
	n, who := m.net, holder{r.Node, r.Nonce}
	b, stranger := n.book, r.Type != mesher.SlotRequest
	b.depth = max(b.depth, len(r.Path)+1)
	g := &mesher.Grant{
		Type: mesher.SlotResponse, Node: r.Node, Nonce: r.Nonce, Network: n.id, Manager: m.station,
		Time: uint32(n.clock.at(m.now).Milliseconds()), Superframe: n.grid.number, Path: r.Path,
	}
	if stranger {
		g.Type, b.joinedAt = mesher.JoinResponse, m.cycle
	}
	slots, wanted := b.slotsOf(who, r.Held), int(r.Wanted)
	switch {
	case wanted > mesher.MaxHeld || stranger && wanted == 0 || len(r.Path) >= mesher.MaxDepth:
		g.Reason = mesher.DeniedInvalid
	case wanted == 0:
		m.counts[slotsReleased] += uint64(len(slots))
		b.resize(who, slots, 0, 0, m.cycle)
		n.active = b.active()
		return
	case !stranger && (len(slots) == 0 || len(r.Held) == 0 || slots[0] != r.Held[0]):
		g.Reason = mesher.DeniedTaken
	default:
		if !stranger && !m.mayLend() {
			wanted = min(wanted, len(slots))
		}
		m.counts[slotsReleased] += uint64(max(len(slots)-wanted, 0))
		slots = m.allot(who, slots, wanted, stranger)
		if len(slots) == 0 && n.active.Len() >= assignable(m.mostSlots()) {
			g.Reason = mesher.DeniedFull
		} else if len(slots) == 0 {
			g.Reason = mesher.DeniedGrowing
		} else if stranger {
			b.leases[slots[0]].unwilling = r.Capabilities&canManage == 0
		}
	}
	if g.Reason != 0 {
		g.Status = 1
	} else {
		g.Slot, g.More = uint16(slots[0]), slots[1:]
	}
	m.post(keyOfGrant(g), g, inOwnSlot|inOpenSlot)
}

// mayLend keeps spare slots back while nodes are joining: lent ones would make
// the superframe grow for nothing.
func (m *mac) mayLend() bool { return m.hasSpare() && m.cycle-m.net.book.joinedAt > lendAfter }

// allot resizes a node's share, and for a stranger lengthens the superframe if
// slots are running short.
func (m *mac) allot(who holder, slots mesher.Slots, wanted int, stranger bool) mesher.Slots {
	n := m.net
	if stranger {
		// Joins come in waves, and a change takes several superframes: stay ahead.
		taken := n.active.Len() + wanted - len(slots)
		if assignable(int(n.grid.slots))-taken < max(leastSpare, taken/3) {
			m.announce(max(lengthFor(taken+taken/2+leastSpare), int(n.grid.slots)))
		}
	}
	limit := n.grid.slots
	if next := n.grid.nextSlots; next != 0 && (stranger || next < limit) {
		limit = next
	}
	slots = n.book.resize(who, slots, wanted, limit, m.cycle)
	n.active = n.book.active()
	return slots
}

// lengthFor returns the shortest superframe with so many slots to assign.
func lengthFor(taken int) int { return roundUp(taken, openEvery-1) / (openEvery - 1) * openEvery }

// mostSlots is the longest superframe that is allowed and whose beacon fits.
func (m *mac) mostSlots() int {
	most := m.settings.maxSlots
	for most > mesher.MinSlots && !m.fits(most, m.net.grid.timing) {
		most--
	}
	return max(most, int(m.net.grid.slots))
}

// announce sets a change of length far enough ahead for every member to hear.
func (m *mac) announce(slots int) {
	g := &m.net.grid
	if slots = min(slots, m.mostSlots()); g.nextSlots == 0 && slots != int(g.slots) {
		m.counts[lengthChanges]++
		g.nextSlots, g.changeAt = uint8(slots), g.number+uint16(noticeFor+1+m.net.book.depth)
	}
}

// keepBook reclaims slots and trims the superframe, once in each.
func (m *mac) keepBook() {
	n := m.net
	b := n.book
	if b.checkedIn == n.grid.number {
		return
	}
	b.checkedIn = n.grid.number
	if wanted := m.slotsWanted(); wanted <= len(n.held) || m.mayLend() {
		n.held = m.allot(m.self(), n.held, wanted, false)
	}
	last := 0
	for slot := range uint8(mesher.MaxSlots) {
		switch l := &b.leases[slot]; {
		case !l.held:
		case slot >= n.grid.slots && n.grid.nextSlots != 0:
			l.at, last = m.cycle, int(slot) // it cannot be used yet
		case m.cycle-l.at > leaseFor+leasePerHop*cycles(b.depth):
			m.counts[slotsReclaimed]++
			b.free(slot, m.cycle)
		default:
			last = int(slot)
		}
	}
	n.active = b.active()
	if enough := max(lengthFor(n.active.Len()+leastSpare), roundUp(last+1, openEvery)); enough < int(n.grid.slots) && m.cycle-b.joinedAt > shrinkAfter {
		m.announce(enough)
	}
}
