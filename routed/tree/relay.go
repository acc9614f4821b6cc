package tree

import (
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/routed/tree/internal/spanning"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

const (
	// maxPackets bounds the packets in hand. Past relayLimit, others' outbound
	// packets are refused, which leaves room for returning ones and the node's own.
	maxPackets = 128
	relayLimit = 48

	maxTries = 24
	// holdHops is how many hop times a packet may stay: ten minutes on the default
	// modem. Dropping one in a busy spell wastes every hop that it has made, and its
	// origin only sends it again.
	holdHops = 1200
	// retryPenalty, in tenths of a transmission, is what each failure of one packet
	// adds to a neighbour's cost, and busyPenalty what a packet ahead of it does.
	retryPenalty = 2
	busyPenalty  = 4
	// refusalHops is how many hop times a neighbour that refused is left alone.
	refusalHops = 20
	// The first retry waits 2 to 8 airtimes of its frame, and the widest 16 to 64.
	// Less than that and hidden terminals keep colliding until a busy mesh collapses.
	// It also gives a receipt time to come back and make the retry needless.
	backoffDoublings = 4
	// crowded is the channel load at which spare replicas wait in the directory for a quieter time.
	crowded = 0.25
	// So they do once a node is using this share of its duty allowance.
	spareShare = 0.4
	// slottedWindow is how many packets may be on their way to one neighbour under
	// TDMA, where they cannot collide. Under CSMA it is one.
	slottedWindow = 4
)

// relay holds packets until the next hop has them.
type relay struct {
	packets []*packet // by priority, then oldest first
	dueAt   mesh.Instant
}

// A packet is a frame on its way over one hop.
type packet struct {
	wire.Packet
	priority core.Priority
	trace    core.TraceID
	// route chooses the next hop. It is nil for a returning packet.
	route route
	// once sends it without waiting for an acknowledgement.
	once bool
	// backhaul sends it over the network only.
	backhaul bool
	// canWait gives it up, rather than add to a crowded channel.
	canWait bool
	// own packets wait out the duty limit, however long it holds.
	own bool
	// onReport gets the MAC's reports, onTaken the news that the next hop has it,
	// and onFailed the cause of giving up. Each may be nil.
	onReport func(core.FrameReport)
	onTaken  func(*spanning.Neighbor)
	onFailed func(wire.Cause)

	state   packetState
	dueAt   mesh.Instant
	expires mesh.Instant
	frame   core.FrameID
	airtime time.Duration
	next    *spanning.Neighbor
	tries   int
	failed  []*spanning.Neighbor // once for each failure
}

type route func(*packet, spanning.Penalty) spanning.Choice

type packetState uint8

const (
	packetReady    packetState = iota // waits for dueAt, a route or its neighbour's turn
	packetQueued                      // is with the MAC
	packetAwaiting                    // has been sent; unacknowledged at dueAt
	packetDone
)

func (l *relay) reroute(now mesh.Instant) {
	if len(l.packets) > 0 {
		l.dueAt = now
	}
}

// carry takes a packet on. If prompt, it answers a frame just heard; then carry
// reports whether it will leave at once, and so serve as that frame's acknowledgement.
func (r *router) carry(p *packet, prompt bool) (leaving bool) {
	l := &r.relay
	if len(l.packets) >= maxPackets {
		r.giveUp(p, wire.CauseNoRoute)
		return false
	}
	p.expires, p.dueAt = r.now.Add(holdHops*r.timing.Hop()), r.now
	p.airtime = r.timing.Modem.Airtime(len(p.Encode()) + r.network.Overhead())
	at := slices.IndexFunc(l.packets, func(other *packet) bool { return other.priority < p.priority })
	if at < 0 {
		at = len(l.packets)
	}
	l.packets, l.dueAt = slices.Insert(l.packets, at, p), r.now
	if !prompt || r.radio.heldUntil > r.now {
		return false
	}
	r.tryPacket(p, true)
	return p.state == packetQueued && (!p.backhaul || r.overBackhaul)
}

func (r *router) advanceRelay() {
	l := &r.relay
	l.dueAt = mesh.Never
	for _, p := range slices.Clone(l.packets) {
		if p.state == packetAwaiting && p.dueAt <= r.now {
			r.unacknowledged(p)
		}
		if p.state == packetReady && p.dueAt <= r.now {
			r.tryPacket(p, false)
		}
	}
	l.packets = slices.DeleteFunc(l.packets, func(p *packet) bool { return p.state == packetDone })
	for _, p := range l.packets {
		switch {
		case p.state == packetQueued:
		case p.dueAt > r.now:
			l.dueAt = min(l.dueAt, p.dueAt)
		default:
			l.dueAt = min(l.dueAt, p.expires)
		}
	}
}

func (r *router) unacknowledged(p *packet) {
	r.counters.hopRetries++
	span := core.Span{Trace: p.trace, Name: "hop " + p.Kind().String(), Attempt: p.tries, Problem: "not acknowledged"}
	if p.state = packetReady; p.next != nil {
		span.Peer = p.next.ID.Address()
		r.tree.Unacknowledged(r.now, p.next)
		p.failed = append(p.failed, p.next)
	}
	r.span(span)
}

// tryPacket hands a ready packet to the MAC, if it has a way and it is its turn.
func (r *router) tryPacket(p *packet, prompt bool) {
	if p.own && r.radio.heldUntil > r.now {
		p.expires = r.radio.heldUntil.Add(holdHops * r.timing.Hop())
	}
	if p.tries >= maxTries || p.expires <= r.now {
		r.giveUp(p, wire.CauseNoRoute)
		return
	}
	if p.canWait && (r.radio.share > spareShare || !prompt && r.noteBusy(0) > crowded) {
		r.giveUp(p, wire.CauseNoRoute)
		return
	}
	if p.route != nil {
		choice := p.route(p, func(n *spanning.Neighbor) int {
			return retryPenalty*count(p.failed, n) + busyPenalty*r.onTheirWay(n)
		})
		window := 1
		if r.timing.AccessDelay > 0 {
			window = slottedWindow
		}
		switch {
		case choice.Next == nil && !choice.Pending:
			r.giveUp(p, wire.CauseMoved)
			return
		case choice.Next == nil || r.onTheirWay(choice.Next) >= window:
			return
		}
		p.next, p.Next, p.backhaul = choice.Next, choice.Next.Link, choice.Next.Backhaul
	}
	options := core.Frame{Priority: p.priority, Prompt: prompt, Trace: p.trace, BackhaulOnly: p.backhaul}
	if !p.own {
		options.MaxWait = p.expires.Sub(r.now)
	}
	if !p.once {
		options.HushAfter = r.answerTime(p.airtime)
	}
	p.state = packetQueued
	p.frame = r.transmit(&p.Packet, options, func(report core.FrameReport) { r.packetReport(p, report) })
}

// onTheirWay counts the packets that n has yet to acknowledge.
func (r *router) onTheirWay(n *spanning.Neighbor) (packets int) {
	for _, p := range r.relay.packets {
		if p.next == n && (p.state == packetQueued || p.state == packetAwaiting) {
			packets++
		}
	}
	return packets
}

func (r *router) packetReport(p *packet, report core.FrameReport) {
	if p.state != packetQueued || report.ID != p.frame {
		return
	}
	if p.onReport != nil {
		p.onReport(report)
	}
	switch r.relay.dueAt = r.now; {
	case report.Fate == core.FateDeferred:
	case report.Fate != core.FateSent && !p.backhaul:
		// The fault is on this board, and says nothing of the neighbour. But a
		// backhaul that takes no frames is a broken link.
		p.state, p.dueAt = packetReady, r.now.Add(4*r.timing.Hop())
	case p.once:
		p.state = packetDone
	default:
		// The answer may first have to wait for a frame that this node cannot hear.
		p.tries++
		unit := max(p.airtime, r.timing.Frame/2)
		unit *= 1 << min(p.tries, backoffDoublings)
		backoff := unit + r.jitter(3*unit)
		p.state, p.dueAt = packetAwaiting, r.now.Add(r.timing.Turnaround+p.airtime+r.timing.Frame+backoff)
	}
}

// taken ends a packet that the next hop, or one beyond it, has.
func (r *router) taken(p *packet) {
	if p.next != nil && p.tries > 0 {
		r.tree.Acknowledged(r.now, p.next)
	}
	if r.drop(p); p.onTaken != nil {
		p.onTaken(p.next)
	}
}

func (r *router) giveUp(p *packet, cause wire.Cause) {
	if r.drop(p); p.onFailed != nil {
		p.onFailed(cause)
	}
}

func (r *router) drop(p *packet) {
	if p.state == packetQueued {
		r.withdraw(p.frame)
	}
	p.state, r.relay.dueAt = packetDone, r.now
}

// eachPacket visits the packets in hand. visit may add and drop packets.
func (r *router) eachPacket(visit func(*packet)) {
	for _, p := range slices.Clone(r.relay.packets) {
		if p.state != packetDone {
			visit(p)
		}
	}
}

func (r *router) hearAck(ack *wire.Ack) {
	r.eachPacket(func(p *packet) {
		switch {
		case p.Flow&wire.ShortFlow != ack.Flow || p.Attempt != ack.Attempt || p.Hop != ack.Hop || p.Kind().Returning() != ack.Returning:
		case !ack.Refused:
			r.taken(p)
		case p.state == packetAwaiting && p.next != nil:
			r.tree.Acknowledged(r.now, p.next)
			// It goes elsewhere if it can, and otherwise knocks again later.
			again := slices.Contains(p.failed, p.next)
			p.failed = append(p.failed, slices.Repeat([]*spanning.Neighbor{p.next}, maxTries)...)
			p.state, p.dueAt, r.relay.dueAt = packetReady, r.now, r.now
			if again {
				p.dueAt = r.now.Add(refusalHops*r.timing.Hop() + r.jitter(refusalHops*r.timing.Hop()))
			}
		}
	})
}

// overhear takes a copy of a packet from further along as its acknowledgement.
func (r *router) overhear(heard *wire.Packet) {
	r.eachPacket(func(p *packet) {
		if p.Flow != heard.Flow || p.Attempt != heard.Attempt {
			return
		}
		further := heard.Hop > p.Hop
		if p.Kind().Returning() {
			further = heard.Kind() == p.Kind() && heard.Hop < p.Hop
		}
		if further {
			r.taken(p)
		}
	})
}

func (r *router) acknowledge(heard *wire.Packet, trace core.TraceID) {
	r.reply(&wire.Ack{Attempt: heard.Attempt, Hop: heard.Hop, Flow: heard.Flow, Returning: heard.Kind().Returning()}, trace)
}

func count[T comparable](items []T, item T) (n int) {
	for _, other := range items {
		if other == item {
			n++
		}
	}
	return n
}
