package tdma

import (
	"fmt"
	"math"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/mesher"
	"github.com/larchmesh/larch/syncd/internal/queue"
)

const (
	// lead is how far ahead the radio is given a timed frame, and leastLead how
	// far at least for a beacon, whose start is what other clocks are set by.
	lead      = 100 * time.Millisecond
	leastLead = 30 * time.Millisecond
	// turnaround lets neighbours get ready for the next frame of a slot. Such a
	// frame may start late, as long as it ends in time.
	turnaround = 10 * time.Millisecond
	// A beacon may be late by this part of the guard.
	beaconSlack = 10
	// latencyStep keeps a rare long delay from counting as the usual one.
	latencyStep = 500 * time.Microsecond
	// mostOffset is the furthest into its slot that a beacon can say it starts.
	mostOffset = math.MaxUint16 * time.Millisecond
	// beaconRun is the fewest beacons between two that yield to a large frame.
	beaconRun = 2
	// mutedAfter is how long the radio may fail to send beacons.
	mutedAfter cycles = 8

	// The router's frames are paced, so that they never use up the hour's duty
	// allowance and silence the beacons: creditRate of it trickles in, and
	// creditBurst of it can be saved up.
	creditRate  = 0.75
	creditBurst = 0.15
)

type sender struct {
	flight  *flight // with the radio
	notices []*notice
	// openAt is the moment drawn for the next contended frame, or 0.
	openAt netTime
	// beaconed is the opening of the last window whose beacon is dealt with.
	beaconed netTime
	run      int    // beacons since one yielded
	mutedAt  cycles // when beacons began to fail, or 0
	// latency is how late the radio usually starts. Beacons are asked for that much
	// earlier, or it would add up from hop to hop.
	latency time.Duration
	// owed is the frame that the last slot had no room for. It goes first in the
	// next, or short frames of higher priority could keep a long one out for ever.
	owed  core.FrameID
	owing bool
	// idleUntil keeps a radio that is away or at its limit from being pestered.
	idleUntil mesh.Instant
	credit    time.Duration
}

// A flight is a frame that is with the radio: a beacon, a notice or an item.
type flight struct {
	beaconAt  mesh.Instant
	notice    *notice
	item      *queue.Item
	contended bool
	withdrawn bool
}

func ownFrame(frame mesher.Frame) core.Frame {
	return core.Frame{Data: mesher.Encode(frame), Kind: frame.Kind().String(), Priority: core.PriorityControl}
}

// plan returns the frame to give the radio now, if any, and when to look again.
func (m *mac) plan() (*core.Transmit, mesh.Instant) {
	s, n := &m.sender, m.net
	switch {
	case s.flight != nil:
		return nil, mesh.Never
	case m.now < s.idleUntil:
		return nil, s.idleUntil
	case n == nil:
		return m.call()
	case m.leaving && len(s.notices) == 0:
		return nil, mesh.Never
	}
	m.heal()
	t := n.clock.at(m.now)
	wake := n.grid.start + n.grid.length()
	for w, ok := n.grid.find(t, n.owns); ok; w, ok = n.grid.find(w.close, n.owns) {
		if t < w.open-lead {
			wake = min(wake, w.open-lead)
			break
		}
		if transmit := m.fill(w, t); transmit != nil {
			return transmit, mesh.Never
		}
	}
	transmit, next := m.contend(t)
	return transmit, n.clock.when(min(wake, next))
}

// fill returns the next frame for a slot of the node's own: the beacon, a frame
// that is owed its turn, the MAC's notices, then whatever of the router's fits.
func (m *mac) fill(w window, t netTime) *core.Transmit {
	s, n := &m.sender, m.net
	if w.slot == n.primary() && s.beaconed != w.open && !m.leaving {
		s.beaconed = w.open
		if transmit := m.sendBeacon(w, max(w.open, t+leastLead)); transmit != nil {
			return transmit
		}
	}
	at := max(w.open, t+turnaround)
	if transmit := m.sendItem(w, at, s.isOwed); transmit != nil {
		return transmit
	}
	noticeWaits := false
	for _, notice := range s.notices {
		if notice.where&inOwnSlot == 0 {
			continue
		}
		if noticeWaits = true; at+m.link.Modem.Airtime(notice.size) <= w.close {
			s.flight = &flight{notice: notice}
			return m.timed(ownFrame(notice.frame), w, at)
		}
	}
	if transmit := m.sendItem(w, at, nil); transmit != nil {
		return transmit
	}
	first, waiting := m.queue.Peek(m.now, nil)
	if s.owed, s.owing = first.ID, waiting && !noticeWaits; waiting {
		n.usage.busyAt = m.cycle
	} else {
		n.usage.clearAt = m.cycle
	}
	return nil
}

func (s *sender) isOwed(item queue.Item) bool { return s.owing && item.ID == s.owed }

// sendItem takes the router's first frame that fits and, unless suits is nil, suits.
func (m *mac) sendItem(w window, at netTime, suits func(queue.Item) bool) *core.Transmit {
	for !m.leaving {
		var airtime time.Duration
		item, ok := m.queue.Peek(m.now, func(item queue.Item) bool {
			airtime = m.link.Modem.Airtime(len(item.Data))
			return (suits == nil || suits(item)) && (at+airtime <= w.close || airtime > w.grid.room())
		})
		if !ok {
			break
		}
		m.queue.Take(item.ID)
		if airtime > w.grid.room() {
			m.queue.Report(item.ID, core.FateDropped, fmt.Sprintf("a frame of %d bytes no longer fits a slot of %s", len(item.Data), w.grid.slot))
		} else if wait := m.creditWait(item.Priority); wait > 0 {
			m.queue.Defer(m.now, item, wait)
		} else {
			m.sender.flight = &flight{item: &item}
			return m.timed(item.Frame, w, at)
		}
	}
	return nil
}

func (m *mac) sendBeacon(w window, at netTime) *core.Transmit {
	s := &m.sender
	at = roundUp(at, time.Millisecond)
	frame := ownFrame(m.beacon(mesher.SyncBeacon, w, at))
	end := at + m.link.Modem.Airtime(len(frame.Data))
	if end > w.close || at-w.open+w.grid.guard/2 > mostOffset {
		return nil
	}
	if first, ok := m.queue.Peek(m.now, s.isOwed); ok && s.run >= beaconRun &&
		end-at+turnaround+m.link.Modem.Airtime(len(first.Data)) > w.grid.room() {
		s.run = 0
		return nil
	}
	frame.Priority = core.PriorityAck // the schedule is worth the ledger's reserve
	transmit := m.timed(frame, w, at)
	transmit.At = transmit.At.Add(-s.latency)
	transmit.Tolerance = min(transmit.Tolerance, w.grid.guard/beaconSlack) + s.latency
	s.flight = &flight{beaconAt: transmit.At}
	return transmit
}

// timed asks for a frame to start at a moment, or later if it still ends in time.
func (m *mac) timed(frame core.Frame, w window, at netTime) *core.Transmit {
	return &core.Transmit{Frame: frame, At: m.net.clock.when(at), Tolerance: w.close - at - m.link.Modem.Airtime(len(frame.Data))}
}

func (m *mac) withdraw(id core.FrameID) {
	if f := m.sender.flight; !m.queue.Withdraw(id) && f != nil && f.item != nil && f.item.ID == id {
		f.withdrawn = true
	}
}

func (m *mac) finish(result core.TransmitResult) {
	s := &m.sender
	f := s.flight
	if f == nil {
		return
	}
	s.flight = nil
	sent := result.Outcome == core.OutcomeSent || result.Outcome == core.OutcomeUnacknowledged
	switch result.Outcome {
	case core.OutcomeSent, core.OutcomeUnacknowledged:
		s.credit -= result.End.Sub(result.Start)
	case core.OutcomeBusy:
		m.counts[channelBusy]++
	case core.OutcomeLate:
		m.counts[lateFrames]++
	case core.OutcomeDutyLimited:
		m.counts[dutyLimited]++
	}
	if result.Outcome == core.OutcomeUnavailable || result.Outcome == core.OutcomeDutyLimited && f.notice != nil {
		s.idleUntil = m.now.Add(m.inForce().slot)
	}
	switch {
	case f.item != nil:
		m.finishItem(f, result)
	case f.notice != nil:
		m.finishNotice(f, sent, result.Outcome == core.OutcomeRefused)
	case sent:
		m.counts[beaconsSent]++
		s.run, s.mutedAt = s.run+1, 0
		surprise := min(max(result.Start.Sub(f.beaconAt)-s.latency, -latencyStep), latencyStep)
		s.latency = min(max(s.latency+surprise/2, 0), m.inForce().guard/beaconSlack)
	case result.Outcome == core.OutcomeLate:
		s.beaconed = 0 // there may be time for another
	case s.mutedAt == 0:
		s.mutedAt = m.cycle
	case m.cycle-s.mutedAt > mutedAfter && m.net != nil:
		m.recover()
	}
}

func (m *mac) finishItem(f *flight, result core.TransmitResult) {
	switch item := *f.item; {
	case result.Outcome == core.OutcomeSent:
		m.queue.Report(item.ID, core.FateSent, "")
	case result.Outcome == core.OutcomeUnacknowledged:
		m.queue.Report(item.ID, core.FateUnacknowledged, "no chip acknowledged it")
	case result.Outcome == core.OutcomeRefused:
		m.queue.Report(item.ID, core.FateDropped, result.Reason)
	case f.withdrawn:
		m.queue.Report(item.ID, core.FateWithdrawn, "withdrawn")
	case result.Outcome == core.OutcomeDutyLimited:
		m.queue.Defer(m.now, item, max(result.Wait, time.Millisecond))
	default:
		m.queue.Return(item)
	}
}

func (m *mac) creditLimit() time.Duration {
	return time.Duration(creditBurst * m.link.Duty * float64(time.Hour))
}

func (m *mac) earn(elapsed time.Duration) {
	s := &m.sender
	s.credit = min(s.credit+time.Duration(creditRate*m.link.Duty*float64(elapsed)), m.creditLimit())
}

// creditWait returns how long a frame must wait. Acknowledgements may overdraw
// a little, as each one saves a neighbour from repeating itself.
func (m *mac) creditWait(priority core.Priority) time.Duration {
	credit := m.sender.credit
	if priority == core.PriorityAck {
		credit += m.creditLimit() / 4
	}
	if credit >= 0 || m.link.Duty >= 1 || m.link.Duty <= 0 {
		return 0
	}
	return time.Duration(float64(-credit)/(creditRate*m.link.Duty)) + time.Millisecond
}
