package vector

import (
	"encoding/binary"
	"math"
	"slices"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/mesher"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	maxProbes = 16
	// Each node adds a stop to a trace: its address, and the SNR in quarter dB.
	stopSize = 3
)

// A probe is a ping or traceroute that awaits its answer. The answer's payload
// is the number of hops out, and then the stops of both ways.
type probe struct {
	call   uint64
	kind   mesher.Type
	key    messageKey
	left   bool
	sentAt mesh.Instant
	dueAt  mesh.Instant
}

func (r *router) startProbe(call uint64, kind mesher.Type, address string, relays *uint32, urgent bool) *core.Refusal {
	to, err := parseNode(address)
	switch {
	case err != nil:
		return core.Refuse(core.Invalid, "to", "%v", err)
	case to == r.self:
		return core.Refuse(core.Invalid, "to", "%s is this node's own address", to)
	case len(r.probes) >= maxProbes:
		return core.Refuse(core.Exhausted, "", "%d pings and traceroutes are under way already", maxProbes)
	}
	next, hops, ok := r.nextHop(to)
	if !ok {
		r.seek(to)
		return core.Refuse(core.Precondition, "to", "no route to %s", to)
	}
	p := r.newPacket(kind, to)
	if p.NextHop, p.TTL = next, r.ttl(relays); hops > int(p.TTL) {
		return core.Refuse(core.Precondition, "hop_limit", "the route to %s passes %d relays, and the hop limit is %d", to, hops-1, p.TTL-1)
	}
	if urgent {
		p.Flags = mesher.Urgent
	}
	if !r.launch(p, 0, nil) {
		return core.Refuse(core.Exhausted, "", "the forwarding queue is full")
	}
	r.probes = append(r.probes, &probe{
		call: call, kind: kind, key: messageKey{to, p.Sequence, p.Nonce}, sentAt: r.now, dueAt: r.now.Add(2 * r.roundTrip(hops)),
	})
	return nil
}

func (r *router) probeSent(p *mesher.Packet) {
	for _, waiting := range r.probes {
		if !waiting.left && p.Source == r.self && waiting.key == (messageKey{p.Destination, p.Sequence, p.Nonce}) {
			waiting.left, waiting.sentAt = true, r.now.Add(-r.airtime(p))
		}
	}
}

func (r *router) expireProbes() {
	r.probes = slices.DeleteFunc(r.probes, func(p *probe) bool {
		if r.now < p.dueAt {
			return false
		}
		r.out.Replies = append(r.out.Replies, core.Reply{ID: p.call, Err: core.Refuse(core.NoAnswer, "", "no answer from %s", p.key.peer)})
		return true
	})
}

// addToTrace appends this node while the frame has room, less the byte that the
// answer adds.
func (r *router) addToTrace(p *mesher.Packet, signal mesh.Signal) {
	if mesher.PacketOverhead+len(p.Payload)+stopSize < r.link.MaxFrame {
		quarters := int8(min(max(math.Round(4*signal.SNR), math.MinInt8), math.MaxInt8))
		p.Payload = append(binary.LittleEndian.AppendUint16(p.Payload, uint16(r.self)), byte(quarters))
	}
}

func (r *router) hearProbeReply(p *mesher.Packet, signal mesh.Signal) {
	i := slices.IndexFunc(r.probes, func(waiting *probe) bool {
		return waiting.key == keyOf(p).messageKey && answerTo[waiting.kind] == p.Type
	})
	if i < 0 || len(p.Payload)%stopSize != 1 {
		return
	}
	waiting := r.probes[i]
	r.probes = without(r.probes, waiting)
	reply, took, hops := core.Reply{ID: waiting.call}, durationpb.New(r.now.Sub(waiting.sentAt)), int(p.Payload[0])
	if p.Type == mesher.PingReply {
		reply.Response = &larchv1.PingResponse{
			From: p.Source.String(), RoundTrip: took, Hops: new(uint32(hops)), Signal: &larchv1.Signal{Rssi: signal.RSSI, Snr: signal.SNR},
		}
	} else {
		var stops []*larchv1.Hop
		for stop := range slices.Chunk(p.Payload[1:], stopSize) {
			stops = append(stops, &larchv1.Hop{Address: mesher.Node(binary.LittleEndian.Uint16(stop)).String(), Snr: new(float64(int8(stop[2])) / 4)})
		}
		hops = min(hops, len(stops))
		reply.Response = &larchv1.TracerouteResponse{Outward: stops[:hops:hops], Back: stops[hops:], RoundTrip: took}
	}
	r.out.Replies = append(r.out.Replies, reply)
}
