package ll2

import (
	"cmp"
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	// relayLimit bounds others' datagrams in the queue; the outbox bounds own ones.
	relayLimit = 15
	// relayPatience is how long one of them waits, so that it leaves while its
	// earlier copies are still remembered.
	relayPatience = copyWindow / 2
	// frameWait is how long the MAC may hold a frame, whose route grows stale.
	frameWait   = 30 * time.Second
	unsentPause = time.Second
)

// outgoing is a packet in the queue. A relayed one still has the sender that it came from.
type outgoing struct {
	packet
	messageID         string // empty unless it is this node's own
	priority          larchv1.Priority
	signal            *mesh.Signal
	queued, notBefore mesh.Instant
}

func (o *outgoing) own() bool { return o.messageID != "" }

// A transmitter hands the MAC one frame at a time, so that each is numbered as
// it leaves, and keeps the devices' pause after it.
type transmitter struct {
	queue      []*outgoing // by priority, then oldest first
	sending    *outgoing
	lastFrame  core.FrameID
	quietUntil mesh.Instant

	tableDue, lastTable mesh.Instant
	hurried             int // tables that are still to go out early
	// deck holds, shuffled, the destinations that this pass through a table too
	// large for one packet has yet to advertise.
	deck []address
}

func (r *router) relaysQueued() (n int) {
	for _, o := range r.queue {
		if !o.own() {
			n++
		}
	}
	return n
}

func (r *router) enqueue(o *outgoing) {
	o.priority = cmp.Or(o.priority, larchv1.Priority_PRIORITY_NORMAL)
	r.queue = append(r.queue, o)
	slices.SortStableFunc(r.queue, func(a, b *outgoing) int { return cmp.Compare(b.priority, a.priority) })
}

func (r *router) drop(o *outgoing, counter int, problem string) {
	r.counters[counter]++
	r.out.Spans = append(r.out.Spans, core.Span{Trace: o.trace(), Name: "ll2.forward", Peer: o.sender.spelled(), Signal: o.signal, Problem: problem})
}

// transmit sends what is due, and returns when to look again.
func (r *router) transmit() mesh.Instant {
	switch {
	case r.sending != nil:
		return mesh.Never
	case r.now < r.quietUntil:
		return r.quietUntil
	}
	// Datagrams go first, but not for so long that the neighbours give this node up.
	wake := mesh.Never
	if r.now < r.tableDue.Add(r.period) {
		wake = r.transmitDatagram()
	}
	if r.sending == nil && r.tableDue <= r.now {
		r.hand(&outgoing{packet: packet{ttl: 1, receiver: tableCast, datagram: datagram{source: r.self}, table: r.nextTable()}})
	}
	if r.sending != nil {
		return mesh.Never
	}
	return min(wake, r.tableDue)
}

func (r *router) transmitDatagram() (wake mesh.Instant) {
	wake = mesh.Never
	r.queue = slices.DeleteFunc(r.queue, func(o *outgoing) bool {
		if r.sending != nil {
			return false
		}
		if r.holdRepeat(o); o.notBefore > r.now {
			wake = min(wake, o.notBefore)
			return false
		}
		receiver, obstacle := r.nextHop(o)
		switch {
		case obstacle != "" && o.own():
			r.wait(o, obstacle, true)
		case obstacle != "":
			r.drop(o, droppedNoRoute, obstacle)
		case !o.own() && r.now.Sub(o.queued) > relayPatience:
			r.drop(o, droppedQueueFull, "it waited too long")
		default:
			if o.receiver, o.metric = receiver, 0; r.routes.byAddress[o.source] != nil {
				o.metric = r.routes.byAddress[o.source].metric
			}
			r.hand(o)
		}
		return true
	})
	return wake
}

// holdRepeat keeps an own datagram to a group back while others would take it
// for a copy of an equal one.
func (r *router) holdRepeat(o *outgoing) {
	if !o.own() || !r.isGroup(o.destination) || o.notBefore > r.now {
		return
	}
	if at := r.findPassing(func(p passing) bool { return p.datagram == o.datagram }); at >= 0 {
		o.notBefore = r.passing[at].at.Add(copyWindow)
		r.wait(o, "waiting until it cannot be taken for a copy of an equal message to the group", false)
	}
}

func (r *router) hand(o *outgoing) {
	o.sender, o.sequence = r.self, uint8(r.counters[framesSent])
	r.sending = o
	r.lastFrame++
	frame := core.Frame{ID: r.lastFrame, Data: o.encode(), Kind: o.frameKind(), Priority: core.PriorityNormal, MaxWait: frameWait + r.link.AccessDelay}
	if !o.isTable() {
		frame.Trace = o.trace()
	}
	r.out.Send = append(r.out.Send, frame)
}

func (r *router) report(report core.FrameReport) {
	o := r.sending
	if o == nil || report.ID != r.lastFrame {
		return
	}
	if report.Fate == core.FateDeferred {
		if o.own() {
			r.wait(o, report.Reason, false)
		}
		return
	}
	r.sending = nil
	sent := report.Fate == core.FateSent
	if sent {
		r.counters[framesSent]++
		r.quietUntil = r.now.Add(r.pauseAfter(len(o.encode())))
	} else {
		r.counters[framesUnsent]++
		r.quietUntil = r.now.Add(unsentPause)
	}
	if o.isTable() || sent && !r.settings.tables {
		r.planTable()
	}
	span := core.Span{Trace: o.trace(), Name: "ll2.forward", Duration: r.now.Sub(o.queued), Peer: o.receiver.spelled(), Signal: o.signal, Problem: report.Reason}
	switch {
	case o.isTable():
		if sent {
			r.counters[tablesSent]++
		}
		return
	case o.own():
		span.Name = "ll2.send"
		r.finish(o, report)
	case sent:
		r.counters[framesForwarded]++
	}
	r.out.Spans = append(r.out.Spans, span)
}

func (r *router) finish(o *outgoing, report core.FrameReport) {
	if report.Fate != core.FateSent {
		r.wait(o, "not sent: "+report.Reason, true)
		return
	}
	r.counters[messagesSent]++
	if r.isGroup(o.destination) {
		// The farthest member hears it later, and so remembers it for longer.
		r.remember(passing{datagram: o.datagram, at: r.now.Add(relayPatience)})
	}
	r.out.Progress = append(r.out.Progress, core.Progress{
		ID: o.messageID, State: larchv1.MessageState_MESSAGE_STATE_SENT, Final: true, Reason: "ll2 has no receipts",
	})
}

// pauseAfter is the devices' pacing, which leaves out the preamble and counts a CRC.
func (r *router) pauseAfter(size int) time.Duration {
	modem := r.link.Modem
	modem.NoCRC = false
	payload := modem.Airtime(size) - time.Duration(4*modem.Preamble+17)*modem.Symbol()/4
	return (time.Duration(r.settings.pacing*float64(payload)) + time.Millisecond - 1).Truncate(time.Millisecond)
}
