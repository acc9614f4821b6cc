package tree

import (
	"encoding/binary"
	"hash/crc32"
	"slices"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/routed/tree/internal/spanning"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

const (
	// The bytes of a frame before these offsets change from hop to hop.
	outboundFixedFrom  = 4
	returningFixedFrom = 2
	// repeatHops is how many hop times after its last copy a packet is still taken for
	// a repeat. Attempts come round again, and a later one must not be mistaken.
	repeatHops = 240
	// maxLoops is how often a packet may come back to a relay before it gives up.
	maxLoops = 2
	// maxReturns bounds the different replies that one flow carries back.
	maxReturns = 4
	// detourHops is how many hop times a packet waits for a doubtful link before it tries a detour.
	detourHops = 20
)

// An inbound is an outbound packet that has come to this node, and the duty to
// acknowledge it.
type inbound struct {
	*wire.Packet
	flow   *flow
	signal mesh.Signal
	// again means that it has been here before, and is acknowledged already.
	again bool
}

func (r *router) hearPacket(p *wire.Packet, frame []byte, signal mesh.Signal) {
	r.overhear(p)
	var ours bool
	if p.Kind().Outbound() {
		if ours = p.Next == r.tree.Link(); ours {
			fixed := frame[outboundFixedFrom:]
			if data, ok := p.Body.(*wire.Data); ok {
				fixed = append(data.Header(p.Flow), data.Sealed...)
			}
			if in, taken := r.takeIn(p, crc32.ChecksumIEEE(fixed), signal); taken {
				r.hearOutbound(in)
			}
		}
	} else if f := r.flows.find(p); f != nil && (f.place == p.Hop-1 || f.place == 0) {
		ours = true
		r.hearReturning(p, f, crc32.ChecksumIEEE(frame[returningFixedFrom:]), signal)
	}
	switch body := p.Body.(type) {
	case *wire.Publish:
		r.seeRecord(body.Record, 0, body.Age)
	case *wire.Found:
		r.seeRecord(body.Record, 0, body.Age)
	}
	// The sender now listens for a neighbour of its own, who may be out of this
	// node's range: carrier sense alone would not protect that answer.
	if !ours && !r.overBackhaul && (p.Kind() != wire.KindReceipt || p.Hop > 1) {
		r.out.Hush = r.answerTime(r.timing.Modem.Airtime(len(frame) + r.network.Overhead()))
	}
}

// takeIn gives an outbound packet its flow. It reports false once it has dealt with a
// repeat, or with a packet that has gone too far.
func (r *router) takeIn(p *wire.Packet, fingerprint uint32, signal mesh.Signal) (in inbound, taken bool) {
	in = inbound{Packet: p, signal: signal}
	known := r.flows.find(p)
	if known != nil && (known.place == 0 || known.fingerprint == fingerprint && !known.failed && r.now.Sub(known.seenAt) < repeatHops*r.timing.Hop()) {
		looped := p.Hop > known.place && known.next != nil && known.loops < maxLoops
		if !looped && (!p.Strict || known.strict) {
			r.repeat(p, known)
			return in, false
		}
		// It is here again, so some node is not where its last Pulse said. This node
		// keeps its earlier place, which cuts the loop out of the way back.
		r.acknowledge(p, known.trace)
		if data, ok := p.Body.(*wire.Data); looped && !p.Strict && (!ok || !data.Former) {
			r.tree.Outdated(r.now, known.next)
		}
		known.place, known.strict, known.loops = min(known.place, p.Hop+1), true, known.loops+1
		in.flow, in.again = known, true
	}
	if p.Hop >= wire.MaxHop {
		r.counters.undeliverable++
		r.acknowledge(p, core.TraceID{})
		return in, false
	}
	if in.again && known.loops >= maxLoops {
		r.counters.undeliverable++
		r.sendBack(known, &wire.Notice{Cause: wire.CauseMoved}, false)
		return in, false
	}
	if in.flow == nil {
		in.flow = &flow{flowKey: flowKey{p.Flow, p.Attempt}, place: p.Hop + 1, seenAt: r.now, fingerprint: fingerprint, strict: p.Strict, backhaul: r.overBackhaul}
	}
	return in, true
}

func (r *router) hearOutbound(in inbound) {
	p := in.Packet
	data, isData := p.Body.(*wire.Data)
	if isData {
		in.flow.trace = traceOf(p.Flow^uint32(data.Part), data.From, data.To)
		if data.To == r.id.Short() && r.receive(in, data) {
			return
		}
	}
	if len(r.relay.packets) >= relayLimit || r.radio.heldUntil.Sub(r.now) > refusalHops*r.timing.Hop() {
		r.counters.refused++
		r.reply(&wire.Ack{Attempt: p.Attempt, Hop: p.Hop, Flow: p.Flow, Refused: true}, in.flow.trace)
		return
	}
	if !in.again {
		r.flows.add(in.flow)
	}
	switch body := p.Body.(type) {
	case *wire.Data:
		r.forwardData(in, body)
	case *wire.Publish:
		r.forwardPublish(in, body)
	case *wire.Lookup:
		r.askDirectory(in, body)
	}
}

// repeat answers a packet that this node has had before: its acknowledgement was lost.
func (r *router) repeat(p *wire.Packet, f *flow) {
	r.counters.duplicates++
	if f.seenAt = r.now; f.receipt != nil && f.place == 1 && p.Hop == 0 {
		r.answer(inbound{Packet: p, flow: f}, f.receipt)
		return
	}
	r.acknowledge(p, f.trace)
}

func (r *router) forwardData(in inbound, data *wire.Data) {
	r.span(core.Span{Trace: in.flow.trace, Name: "relay data", Attempt: int(in.Attempt), Signal: &in.signal})
	if receipt := r.flows.takeReceipt(in.Flow); receipt != nil && !data.Probe {
		in.flow.receipt, in.flow.receiptTaken = receipt, true // in case this copy is lost too
		r.answer(in, receipt)
		return
	}
	// The origin has tried again while its last attempt is still here.
	r.eachPacket(func(p *packet) {
		if p.Flow == in.Flow && p.Kind() == wire.KindData && !p.own {
			r.drop(p)
		}
	})
	r.extendTrail(data, in.signal)
	r.forward(in, &packet{priority: priorityOf(data), route: r.routeData(data, nil), onFailed: func(cause wire.Cause) {
		r.counters.undeliverable++
		r.span(core.Span{Trace: in.flow.trace, Name: "give up", Problem: cause.String()})
		r.sendBack(in.flow, &wire.Notice{Cause: cause}, false)
	}})
}

func priorityOf(data *wire.Data) core.Priority {
	switch {
	case data.Urgent:
		return core.PriorityControl
	case data.Bulk:
		return core.PriorityBulk
	}
	return core.PriorityNormal
}

// routeData returns the route of a Data packet. direct, if not nil, is the
// destination itself, for as long as it is a usable neighbour.
func (r *router) routeData(data *wire.Data, direct *spanning.Neighbor) route {
	return func(p *packet, penalty spanning.Penalty) spanning.Choice {
		if direct != nil && direct.Usable() {
			return spanning.Choice{Next: direct}
		}
		choice := r.chooseFor(p, data, penalty)
		if choice.Next != nil {
			return choice
		}
		// The address leads no further, but a guest, or a node that has moved only a
		// little, is still in range.
		neighbors := r.tree.Neighbors()
		if i := slices.IndexFunc(neighbors, func(n *spanning.Neighbor) bool { return n.Usable() && n.ID.Short() == data.To }); i >= 0 {
			choice.Next = neighbors[i]
		}
		return choice
	}
}

// chooseFor tries the ways to a tree address in turn: with bypasses, by the tree
// alone, and by the addresses from before a repair. A packet never goes back to an earlier one.
func (r *router) chooseFor(p *packet, data *wire.Data, penalty spanning.Penalty) (choice spanning.Choice) {
	waited := p.expires.Sub(r.now) < (holdHops-detourHops)*r.timing.Hop()
	if place := r.tree.Place(); !data.Former && data.Tree == wire.TreeOf(rootTag(place)) {
		choice = r.tree.Toward(data.Path, p.Strict, penalty)
		if choice.Next == nil && !p.Strict && (!choice.Pending || waited) {
			p.Strict, choice = true, r.tree.Toward(data.Path, true, penalty)
		}
		if choice.Next != nil || choice.Pending && place.Placed && !waited {
			return choice
		}
	}
	if next := r.tree.TowardFormer(r.now, data.Tree, data.Path, penalty); next != nil && (data.Former || r.tree.Repaired(r.now)) {
		data.Former = true
		return spanning.Choice{Next: next}
	}
	return choice
}

// forward passes an inbound packet on as p, which has its route and hooks set.
func (r *router) forward(in inbound, p *packet) {
	r.counters.forwarded++
	if p.Body == nil {
		p.Body = in.Body
	}
	p.Attempt, p.Hop, p.Flow, p.trace = in.Attempt, in.flow.place, in.Flow, in.flow.trace
	p.onTaken = func(n *spanning.Neighbor) { in.flow.next, in.flow.strict = n, p.Strict }
	if p.Strict = in.flow.strict; in.again {
		r.carry(p, false)
	} else if !r.carry(p, true) {
		r.acknowledge(in.Packet, p.trace)
	}
}

// answer sends a reply back from this node, which also acknowledges the packet.
func (r *router) answer(in inbound, body wire.Body) {
	if !r.sendBack(in.flow, body, true) {
		r.acknowledge(in.Packet, in.flow.trace)
	}
}

// sendBack sends a reply one hop back along a flow, and reports as carry does.
func (r *router) sendBack(f *flow, body wire.Body, prompt bool) (leaving bool) {
	if f.place == 0 {
		f.onReturn(body, mesh.Signal{})
		return false
	}
	p := &packet{
		Packet:   wire.Packet{Attempt: f.attempt, Hop: f.place, Flow: f.flow, Body: body},
		priority: core.PriorityControl, trace: f.trace, backhaul: f.backhaul,
	}
	if _, isNotice := body.(*wire.Notice); isNotice {
		p.onTaken = func(*spanning.Neighbor) { f.failed = true }
	}
	// An Ack for every receipt's last hop costs more than the odd retry by the origin.
	p.once = p.Kind() == wire.KindReceipt && f.place == 1
	return r.carry(p, prompt)
}

func (r *router) hearReturning(p *wire.Packet, f *flow, fingerprint uint32, signal mesh.Signal) {
	fresh := !slices.Contains(f.returned, fingerprint)
	if fresh {
		f.returned = mesh.AppendBounded(f.returned, fingerprint, maxReturns)
		r.span(core.Span{Trace: f.trace, Name: "hear " + p.Kind().String(), Attempt: int(p.Attempt), Signal: &signal})
	} else {
		r.counters.duplicates++
	}
	receipt, isReceipt := p.Body.(*wire.Receipt)
	if f.place == 0 {
		if !isReceipt && p.Hop == 1 {
			r.acknowledge(p, f.trace)
		}
		if fresh {
			f.onReturn(p.Body, signal)
		}
		return
	}
	if answer, ok := p.Body.(*wire.Answer); ok && answer.Trail != nil && len(answer.Trail.Back) < len(answer.Trail.Outward) && len(p.Encode()) < r.timing.MaxFrame {
		answer.Trail.Back = append(answer.Trail.Back, wire.SNROf(signal.SNR))
	}
	if fresh && isReceipt {
		f.receipt, f.receiptTaken = receipt, false
	}
	if !fresh || !r.sendBack(f, p.Body, true) {
		r.acknowledge(p, f.trace)
	}
}

// extendTrail adds this node to a traceroute, while both it and its answer fit a frame.
func (r *router) extendTrail(data *wire.Data, signal mesh.Signal) {
	const answerBase = 20
	if data.Trail == nil {
		return
	}
	stops := data.Trail.Outward
	size := len((&wire.Packet{Body: data}).Encode())
	if max(size+wire.StopSize, answerBase+(len(stops)+1)*wire.StopSize) <= r.timing.MaxFrame {
		data.Trail.Outward = append(stops, wire.Stop{Node: binary.BigEndian.Uint32(r.id[:]), SNR: wire.SNROf(signal.SNR)})
	}
}
