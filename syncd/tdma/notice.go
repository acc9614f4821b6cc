package tdma

import (
	"math"
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/mesher"
)

// noticeLimit bounds the MAC's own frames that wait. Their senders ask again.
const noticeLimit = 64

// A placement says in which slots a notice may go. One that may go in both is
// sent in its own slot even after an open one, unless it is seen to have arrived.
type placement uint8

const (
	inOwnSlot placement = 1 << iota
	inOpenSlot
)

// An errandKey names what a notice is about: a newer one replaces an older.
type errandKey struct {
	kind   mesher.Type
	holder holder
}

func keyOfRequest(r *mesher.Request) errandKey {
	return errandKey{mesher.JoinRequest, holder{r.Node, r.Nonce}}
}

func keyOfGrant(g *mesher.Grant) errandKey {
	return errandKey{mesher.JoinResponse, holder{g.Node, g.Nonce}}
}

// A notice is a frame of the MAC's own that waits for a slot.
type notice struct {
	key   errandKey
	frame mesher.Frame // nil for a healing beacon, which is made as it leaves
	size  int
	where placement
}

func (m *mac) post(key errandKey, frame mesher.Frame, where placement) {
	s := &m.sender
	fresh := &notice{key: key, frame: frame, where: where}
	if frame != nil {
		fresh.size = len(mesher.Encode(frame))
	} else {
		fresh.size = beaconSize(int(max(m.net.grid.slots, m.net.grid.nextSlots)))
	}
	switch i := slices.IndexFunc(s.notices, func(other *notice) bool { return other.key == key }); {
	case fresh.size > m.offer().MaxFrame || i < 0 && len(s.notices) >= noticeLimit:
		m.counts[noticesDropped]++
	case i >= 0:
		s.notices[i] = fresh
	default:
		s.notices = append(s.notices, fresh)
	}
}

// cancel removes the notice with that key, if moot is nil or says so.
func (s *sender) cancel(key errandKey, moot func(queued mesher.Frame) bool) {
	s.notices = slices.DeleteFunc(s.notices, func(n *notice) bool { return n.key == key && (moot == nil || moot(n.frame)) })
}

// forget drops all that belongs to the network that is being left.
func (s *sender) forget() { s.notices, s.openAt, s.mutedAt = nil, 0, 0 }

// contend sends a notice at a random moment of an open slot, if the channel is
// clear then. Otherwise it returns when to look again.
func (m *mac) contend(t netTime) (*core.Transmit, netTime) {
	s, n := &m.sender, m.net
	i := slices.IndexFunc(s.notices, func(n *notice) bool { return n.where&inOpenSlot != 0 })
	if i < 0 || m.creditWait(core.PriorityAck) > 0 {
		s.openAt = 0
		return nil, math.MaxInt64
	}
	next := s.notices[i]
	airtime := m.link.Modem.Airtime(next.size)
	w, ok := n.grid.find(s.openAt, m.isOpen)
	if !ok || s.openAt < t+turnaround || s.openAt < w.open || s.openAt+airtime > w.close {
		if w, ok = m.drawOpen(t+leastLead, airtime); !ok {
			return nil, math.MaxInt64
		}
	}
	at := s.openAt
	if t < at-lead {
		return nil, at - lead
	}
	s.openAt = 0
	frame := next.frame
	if frame == nil {
		frame = m.beacon(mesher.HealingBeacon, w, at)
	}
	transmit := m.timed(ownFrame(frame), w, at)
	if transmit.IfClear = true; next.frame == nil {
		transmit.Tolerance = min(transmit.Tolerance, w.grid.guard/4)
	}
	s.flight = &flight{notice: next, contended: true}
	return transmit, math.MaxInt64
}

// drawOpen sets openAt to a moment in the first open window with room after
// earliest. A joining node, one of many that heard the same beacon, skips a few.
func (m *mac) drawOpen(earliest netTime, airtime time.Duration) (window, bool) {
	if e := m.net.errand; m.state == joining && e != nil {
		earliest += m.between(0, min(time.Duration(e.tries)*openEvery/2*m.net.grid.slot, m.superframe()))
	}
	w, ok := m.net.grid.find(earliest+airtime+time.Millisecond, m.isOpen)
	first := max(w.open, earliest)
	last := min(w.close-airtime-time.Millisecond, w.open+mostOffset-w.grid.guard)
	if !ok || last < first {
		return w, false
	}
	m.sender.openAt = roundUp(m.between(first, last), time.Millisecond)
	return w, true
}

func (m *mac) finishNotice(f *flight, sent, refused bool) {
	s, done := &m.sender, f.notice
	if _, isCall := done.frame.(*mesher.Discovery); isCall && !sent && !refused && m.state == discovering {
		m.search.calls = min(m.search.calls+1, callsPerRound)
		m.search.callAt = m.now.Add(m.between(m.timing.slot/4, m.timing.slot))
	}
	if !sent && !refused {
		return
	}
	if done.where &^= inOpenSlot; !f.contended || done.where == 0 || refused {
		s.notices = slices.DeleteFunc(s.notices, func(other *notice) bool { return other == done })
	}
	if e, ok := done.frame.(*mesher.Election); ok && e.Type == mesher.ManagerElection && m.net != nil && m.net.candidacy != nil {
		m.net.candidacy.sentAt = m.cycle
	}
	if done.frame == nil && sent {
		m.counts[healingBeacons]++
	}
}
