package vector

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/mesher"
)

const (
	// maxHops bounds the packets in this node's hands; other nodes' may take only
	// maxRelayed of those places.
	maxHops    = 96
	maxRelayed = 48
	maxPassed  = 2048
	// hopTries is how often a packet is sent to one neighbour, and floodTries to all.
	hopTries   = 3
	floodTries = 2
	// floodSpread is over how many of its airtimes the relays of a flood scatter.
	floodSpread = 12
	// loadPerSlot is the percentage of a full queue that one slot usually clears.
	loadPerSlot = 3
	// relayWait, in hop times, is how long another node's packet may queue. By
	// then its source has tried again.
	relayWait = 16
	// repeatWithin, in hop times, is how long a packet seen again is a repeat.
	// After that it is a new attempt whose number has come round.
	repeatWithin = 2 * relayWait
)

// A messageKey names a message, and its answer too.
type messageKey struct {
	peer     mesher.Node // the other end, as the node that keeps the key sees it
	sequence uint16
	nonce    uint32
}

// A packetKey names one attempt at a message, on whichever hop.
type packetKey struct {
	messageKey
	kind    mesher.Type
	attempt uint8
}

// A passing is when a packet came by, and from which neighbour.
type passing struct {
	from mesher.Node
	at   mesh.Instant
}

func keyOf(p *mesher.Packet) packetKey {
	return packetKey{messageKey{p.Source, p.Sequence, p.Nonce}, p.Type, p.Flags.Attempt()}
}

// answerTo gives the type of a packet's answer.
var answerTo = map[mesher.Type]mesher.Type{mesher.DataUnicast: mesher.Ack, mesher.Ping: mesher.PingReply, mesher.Trace: mesher.TraceReply}

// traceOf names the trace of a message or of its acknowledgement.
func traceOf(p *mesher.Packet) core.TraceID {
	origin := p.Source
	switch p.Type {
	case mesher.Ack:
		origin = p.Destination
	case mesher.DataUnicast, mesher.DataBroadcast, mesher.DataMulticast:
	default:
		return core.TraceID{}
	}
	name := binary.LittleEndian.AppendUint16(nil, uint16(origin))
	name = binary.LittleEndian.AppendUint16(name, p.Sequence)
	return core.NewTraceID("loramesher", binary.LittleEndian.AppendUint32(name, p.Nonce))
}

// A hop is a packet on its way to a neighbour. It ends when the neighbour is
// heard to pass it on or answer it; a flood, when every neighbour has been.
type hop struct {
	packet   *mesher.Packet
	back     mesher.Node   // the neighbour that it came from, or 0
	round    *round        // set if it is a message of this node's
	unheard  []mesher.Node // the neighbours that have yet to pass on a flood
	frame    core.FrameID
	tries    int
	rerouted bool
	since    mesh.Instant
	firstAt  mesh.Instant // when it first went to this neighbour
	dueAt    mesh.Instant // Never while it is with the MAC
}

// launch starts a packet whose NextHop is set, and reports whether there was room.
func (r *router) launch(p *mesher.Packet, back mesher.Node, round *round) bool {
	if len(r.hops) >= maxHops || p.Source != r.self && len(r.hops) >= maxRelayed {
		r.drop(p, queueFull, "the forwarding queue is full")
		return false
	}
	p.Sender = r.self
	h := &hop{packet: p, back: back, round: round, since: r.now, dueAt: r.now}
	if p.Flooded() && back != 0 {
		h.dueAt = r.now.Add(r.jitter(floodSpread * r.airtime(p)))
	}
	for _, n := range r.table.neighbors {
		if p.Flooded() && p.TTL > 1 && n.usable() && n.address != back && n.address != p.Source {
			h.unheard = append(h.unheard, n.address)
		}
	}
	r.hops = append(r.hops, h)
	return true
}

// route starts a packet towards its destination.
func (r *router) route(p *mesher.Packet, back mesher.Node) bool {
	next, _, ok := r.nextHop(p.Destination, back)
	if !ok {
		r.drop(p, noRoute, "no route to "+p.Destination.String())
		// Whoever sent it here has missed the poison.
		if d, _ := r.table.destination(p.Destination); d != nil && d.distance > 0 {
			r.markDirty(d)
		}
		return false
	}
	p.NextHop = next
	return r.launch(p, back, nil)
}

func (r *router) drop(p *mesher.Packet, counter int, why string) {
	r.counts[counter]++
	r.span(p, core.Span{Name: "drop", Problem: why})
}

func (r *router) span(p *mesher.Packet, span core.Span) {
	if span.Trace = traceOf(p); span.Trace != (core.TraceID{}) {
		r.out.Spans = append(r.out.Spans, span)
	}
}

func (r *router) airtime(p *mesher.Packet) time.Duration {
	return r.link.Modem.Airtime(mesher.PacketOverhead + len(p.Payload))
}

func priorityOf(p *mesher.Packet) core.Priority {
	switch {
	case p.Type == mesher.Ack:
		return core.PriorityAck
	case p.Flags&mesher.Urgent != 0 || p.Type == mesher.RouteResponse:
		return core.PriorityControl
	case p.Flags&mesher.Bulk != 0:
		return core.PriorityBulk
	}
	return core.PriorityNormal
}

// retryHops sends the packets that are due, for the first time or again.
func (r *router) retryHops() {
	for i := 0; i < len(r.hops); i++ {
		h := r.hops[i]
		if r.now < h.dueAt {
			continue
		}
		if h.tries == hopTries && !r.reroute(h) {
			r.endHop(h, "no answer from "+h.packet.NextHop.String())
			i--
			continue
		}
		if h.tries++; h.tries > 1 {
			r.counts[hopRetries]++
		}
		frame := core.Frame{Priority: priorityOf(h.packet), Trace: traceOf(h.packet)}
		if !h.packet.Flooded() {
			// The next hop's copy or echo is coming: listen for it.
			frame.HushAfter = r.airtime(h.packet) + 4*r.link.Modem.SenseSlot()
		}
		if h.round == nil {
			frame.MaxWait = relayWait * r.hopTime()
		}
		h.frame, h.dueAt = r.emit(h.packet, frame), mesh.Never
	}
}

// reroute takes a neighbour that has also been silent out of use, and gives
// the packet to another, once.
func (r *router) reroute(h *hop) bool {
	r.counts[hopFailures]++
	failed := h.packet.NextHop
	if n, _ := r.table.neighbor(failed); n != nil {
		n.delivery, n.failing = n.delivery*0.75, n.heardAt < h.firstAt
		r.selectAll()
	}
	if h.rerouted || h.packet.Type == mesher.RouteResponse {
		return false
	}
	next, _, ok := r.nextHop(h.packet.Destination, h.back, failed)
	if !ok || next == failed {
		return false
	}
	r.counts[reroutes]++
	h.packet.NextHop, h.tries, h.rerouted = next, 0, true
	return true
}

func (r *router) hopReported(report core.FrameReport) {
	i := slices.IndexFunc(r.hops, func(h *hop) bool { return h.frame == report.ID })
	if i < 0 || report.ID == 0 {
		return
	}
	h := r.hops[i]
	if report.Fate == core.FateDeferred {
		r.roundWaits(h.round, report.Reason)
		return
	}
	h.frame = 0
	if report.Fate != core.FateSent && report.Fate != core.FateUnacknowledged {
		r.counts[framesRefused]++
		r.endHop(h, report.Reason)
		return
	}
	if h.tries == 1 {
		h.firstAt = r.now
	}
	r.roundSent(h.round)
	r.probeSent(h.packet)
	wait := time.Duration(h.tries) * (r.hopTime() + r.link.AccessDelay)
	if h.packet.Flooded() {
		if len(h.unheard) == 0 || h.tries == floodTries {
			r.endHop(h, "")
			return
		}
		wait += floodSpread * r.airtime(h.packet)
	} else if n, _ := r.table.neighbor(h.packet.NextHop); n != nil {
		// A busy neighbour is slow to pass it on, and repeats would only add to that.
		wait += time.Duration(min(n.load, 100)/loadPerSlot) * r.link.AccessDelay
	}
	h.dueAt = r.now.Add(wait + r.jitter(wait))
}

// confirmHops ends the hops whose packets are known to have arrived.
func (r *router) confirmHops(arrived func(*mesher.Packet) bool) {
	for i := 0; i < len(r.hops); i++ {
		if h := r.hops[i]; h.tries > 0 && !h.packet.Flooded() && arrived(h.packet) {
			if n, _ := r.table.neighbor(h.packet.NextHop); n != nil {
				n.delivery += (1 - n.delivery) / 8
			}
			r.endHop(h, "")
			i--
		}
	}
}

// confirmFloods notes that a neighbour has passed on a flood, or answered it.
func (r *router) confirmFloods(p *mesher.Packet) {
	i := slices.IndexFunc(r.hops, func(h *hop) bool {
		return h.packet.Flooded() && h.packet.Sequence == p.Sequence && h.packet.Nonce == p.Nonce
	})
	if i < 0 {
		return
	}
	h := r.hops[i]
	if h.unheard = without(h.unheard, p.Sender); len(h.unheard) == 0 && h.firstAt != 0 {
		r.endHop(h, "")
	}
}

func (r *router) endHop(h *hop, problem string) {
	r.abandonHop(h)
	span := core.Span{Name: "forward", Duration: r.now.Sub(h.since), Attempt: h.tries, Problem: problem}
	if h.packet.Type == mesher.Ack {
		span.Name = "acknowledge"
	} else if h.round != nil {
		span.Name = "send"
	}
	if !h.packet.Flooded() {
		span.Peer = addressOf(h.packet.NextHop)
	}
	r.span(h.packet, span)
	if h.round != nil {
		r.roundLeft(h.round, problem)
	}
}

func (r *router) abandonHop(h *hop) {
	if r.hops = without(r.hops, h); h.frame != 0 {
		r.out.Withdraw = append(r.out.Withdraw, h.frame)
	}
}

func (r *router) hearPacket(p *mesher.Packet, signal mesh.Signal) {
	key := keyOf(p)
	r.confirmHops(func(mine *mesher.Packet) bool {
		return keyOf(mine) == key && p.Relays > mine.Relays ||
			answerTo[mine.Type] == p.Type && p.Source == mine.Destination && p.Destination == mine.Source &&
				p.Sequence == mine.Sequence && p.Nonce == mine.Nonce
	})
	r.confirmFloods(p)
	if n, _ := r.table.neighbor(p.Sender); n != nil && p.Type == mesher.RouteResponse {
		r.learn(n, *p.Route)
	}
	if p.NextHop != r.self && !p.Flooded() {
		return
	}
	if earlier, again := r.passed.values[key]; again && (p.Flooded() || r.now.Sub(earlier.at) < repeatWithin*r.hopTime()) || p.Source == r.self {
		r.counts[repeatedFrames]++
		r.echo(p)
		return
	}
	r.passed.put(key, passing{p.Sender, r.now})
	if p.Type == mesher.Trace || p.Type == mesher.TraceReply {
		r.addToTrace(p, signal)
	}
	switch {
	case p.Type == mesher.RouteRequest:
		r.hearSearch(p)
	case p.Flooded():
		r.receive(p, signal)
		r.relay(p)
	case p.Destination == r.self:
		r.arrive(p, signal)
	case !r.relay(p):
		r.echo(p) // a repeat would fare no better
	}
}

// relay passes on another node's packet, and reports whether it could.
func (r *router) relay(heard *mesher.Packet) bool {
	if heard.TTL == 1 || heard.Relays == mesher.Unreachable-1 {
		if !heard.Flooded() {
			r.drop(heard, ttlExpired, "its hop limit is spent")
		}
		return false
	}
	p := *heard
	p.TTL, p.Relays = p.TTL-1, p.Relays+1
	var ok bool
	switch {
	case p.Flooded():
		ok = r.launch(&p, heard.Sender, nil)
	case p.Type == mesher.RouteResponse:
		ok = r.passResponse(&p)
	default:
		ok = r.route(&p, heard.Sender)
	}
	if ok {
		r.counts[forwarded]++
	}
	return ok
}

// arrive takes a packet that is addressed to this node.
func (r *router) arrive(p *mesher.Packet, signal mesh.Signal) {
	switch p.Type {
	case mesher.DataUnicast:
		r.receive(p, signal)
		return
	case mesher.Ping, mesher.Trace:
		r.answer(p, append(mesher.Payload{p.Relays + 1}, p.Payload...))
		return
	case mesher.Ack:
		r.hearAck(p, signal)
	case mesher.PingReply, mesher.TraceReply:
		r.hearProbeReply(p, signal)
	}
	r.echo(p)
}

// answer replies to a packet. With no route back it still knows the first step.
func (r *router) answer(p *mesher.Packet, payload mesher.Payload) {
	reply := &mesher.Packet{
		Type: answerTo[p.Type], Flags: p.Flags &^ mesher.WantsAck, Source: r.self, Destination: p.Source,
		TTL: uint8(max(r.settings.maxHops, int(p.Relays)+1)), Sequence: p.Sequence, Nonce: p.Nonce, Payload: payload,
	}
	var ok bool
	if reply.NextHop, _, ok = r.nextHop(p.Source); !ok {
		reply.NextHop = p.Sender
		r.seek(p.Source)
	}
	r.launch(reply, 0, nil)
}

// echo tells the last hop that it need not repeat a packet.
func (r *router) echo(p *mesher.Packet) {
	if !p.Flooded() {
		r.emit(&mesher.Echo{Type: mesher.HopAck, Sender: r.self, Of: p.Type, Nonce: p.Nonce},
			core.Frame{Priority: core.PriorityAck, Prompt: true, MaxWait: 2 * r.hopTime(), Trace: traceOf(p)})
	}
}
