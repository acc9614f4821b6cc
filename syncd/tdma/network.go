package tdma

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/mesher"
)

const (
	// stalledAfter is two missed beacons. A stalled node takes any other parent
	// or manager, and its own beacons attract nobody.
	stalledAfter cycles = 2.5
	// goneAfter is how long a silent neighbour still counts.
	goneAfter cycles = 4.5
	// provenFor outlasts a round of echoes among 64 neighbours.
	provenFor cycles = 128
	// weakMargin is the signal, in dB over the modem's floor, below which a link
	// often works in one direction only.
	weakMargin = 5
)

// A regime is a network under one manager.
type regime struct {
	id      uint16
	manager mesher.Node
}

// A network is all that a node knows of the one that it is in, or is joining.
type network struct {
	regime
	managerName string
	priority    uint8 // the manager's
	since       mesh.Instant
	clock       clock
	grid        grid
	active      mesher.Bitmap

	// word is the superframe of the manager's last beacon to come down through
	// the parent. A node takes only a parent whose word is newer, or as new and
	// nearer, so it never takes one of its own descendants.
	word   uint16
	wordAt cycles
	// rumour is the same through any neighbour. While it advances there is a manager.
	rumour   uint16
	rumourAt cycles
	hops     uint8
	parent   uint8  // its slot
	listedAt cycles // when the parent last showed that it hears this node

	held    mesher.Slots // beacons go in the first
	granted uint16       // the superframe of the grant
	errand  *errand      // the request that awaits the manager's answer
	usage   usage
	relayed []relayed

	neighbors [math.MaxUint8 + 1]*neighbor // by slot
	owners    [math.MaxUint8 + 1]mesher.Node
	echo      uint8
	healAt    cycles

	candidacy *candidacy
	yieldedAt cycles
	book      *book // the manager's alone
}

type neighbor struct {
	station   mesher.Node
	heardAt   cycles
	word      uint16
	hops      uint8
	parent    uint8
	alive     mesher.Bitmap
	live      bool // in touch with this node's manager
	weak      bool
	provenAt  cycles // when it last showed that it hears this node
	deafUntil cycles
	ignored   int // requests that it did not pass on
}

// A sighting is a beacon as it was heard.
type sighting struct {
	*mesher.Beacon
	start  mesh.Instant
	signal mesh.Signal
}

func (s sighting) regime() regime { return regime{s.Network, s.Manager} }
func (s sighting) word() uint16   { return s.Superframe - uint16(s.Lag) }
func (s sighting) live() bool     { return s.Lag != mesher.Stalled && s.Hops < mesher.MaxDepth }

func (n *network) primary() uint8 {
	if len(n.held) == 0 {
		return mesher.NoSlot
	}
	return n.held[0]
}

// seated reports whether the node has a slot that exists already: one can be
// granted ahead of the superframe's growth.
func (n *network) seated() bool { return n.primary() < n.grid.slots }

func (n *network) owns(slot uint8) bool { return slices.Contains(n.held, slot) }

func (n *network) setRegime(r regime, priority uint8) {
	n.regime, n.managerName, n.priority = r, r.manager.String(), priority
}

func (m *mac) present(peer *neighbor) bool { return peer != nil && m.cycle-peer.heardAt < goneAfter }

// isOpen reports whether anyone may contend for a slot.
func (m *mac) isOpen(slot uint8) bool {
	n := m.net
	return reserved(slot) || !n.active.Has(slot) && !n.owns(slot) && !m.present(n.neighbors[slot])
}

func (m *mac) stalled() bool { return m.state != managing && m.cycle-m.net.wordAt > stalledAfter }

// note records a beacon's sender as a neighbour.
func (m *mac) note(s sighting) *neighbor {
	n := m.net
	peer := n.neighbors[s.Slot]
	if peer == nil || peer.station != s.Sender {
		peer = &neighbor{station: s.Sender}
		n.neighbors[s.Slot] = peer
	}
	n.owners[s.Slot] = s.Sender
	peer.heardAt, peer.word, peer.hops, peer.parent, peer.alive = m.cycle, s.word(), s.Hops, s.Parent, s.Alive
	peer.live, peer.weak = s.live() && s.regime() == n.regime, s.signal.SNR < m.link.Modem.SNRFloor()+weakMargin
	if n.seated() && (s.Echo == n.primary() || s.Parent == n.primary()) {
		peer.provenAt, peer.deafUntil = m.cycle, 0
	}
	return peer
}

// follow takes the time, the schedule and the way to the manager from a beacon.
func (m *mac) follow(s sighting) {
	n := m.net
	sent := n.clock.unwrap(s.start, s.Time)
	if s.Type == mesher.SyncBeacon {
		if n.clock.correct(mark{s.start, sent}, n.grid.guard/2) {
			m.counts[hardSyncs]++
		} else {
			m.counts[gradualSyncs]++
		}
	}
	n.grid = gridOf(s.Beacon, sent)
	n.grid.advance(n.clock.at(m.now))
	if s.word() != n.word {
		n.word, n.wordAt = s.word(), m.cycle
	}
	n.active, n.hops, n.parent = s.Active, s.Hops+1, s.Slot
}

// beacon describes the network for a frame that starts at a whole millisecond.
func (m *mac) beacon(kind mesher.Type, w window, at netTime) *mesher.Beacon {
	n, g := m.net, w.grid
	b := &mesher.Beacon{
		Type: kind, Manager: n.manager, Time: uint32(at.Milliseconds()), Superframe: g.number, Active: n.active,
		Network: n.id, Priority: n.priority, Sender: m.station, Slot: n.primary(), Hops: n.hops, Parent: n.parent, Echo: mesher.NoSlot,
		In: w.slot, Offset: uint16((at - w.open + g.guard/2).Milliseconds()), Slots: g.slots, NextSlots: g.nextSlots,
		SlotLength: uint16(g.slot / slotUnit), Guard: uint16(g.guard / time.Millisecond),
	}
	if g.nextSlots != 0 {
		b.ChangeIn = uint8(g.changeAt - g.number)
	}
	if m.stalled() {
		b.Lag = mesher.Stalled
	} else if m.state != managing {
		b.Lag = uint8(min(g.number-n.word, mesher.Stalled))
	}
	b.Alive.Add(n.held...)
	for i := range n.neighbors {
		slot := n.echo + 1 + uint8(i)
		peer := n.neighbors[slot]
		if !m.present(peer) {
			continue
		}
		if peer.parent == n.primary() {
			for j, eight := range peer.alive {
				b.Alive[j] |= eight
			}
		}
		if b.Echo == mesher.NoSlot {
			b.Echo = slot
		}
	}
	n.echo = b.Echo
	return b
}

// A claim ranks would-be managers, and networks that meet.
type claim struct {
	size     int // slots in use
	priority uint8
	manager  mesher.Node
	id       uint16
}

func (c claim) beats(other claim) bool {
	return cmp.Or(cmp.Compare(c.size, other.size), cmp.Compare(c.priority, other.priority),
		cmp.Compare(other.manager, c.manager), cmp.Compare(other.id, c.id)) > 0
}

func (m *mac) ownClaim() claim {
	return claim{priority: uint8(m.settings.priority), manager: m.station}
}
