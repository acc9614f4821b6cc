package tree

import (
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/envelope"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/routed/tree/internal/seal"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

// A delivery is an authentic Data packet at its destination.
type delivery struct {
	inbound
	data   *wire.Data
	from   *peer
	digest seal.Digest
}

// receive handles Data whose two bytes of destination are this node's. It reports
// false if the packet is for another node that shares them.
func (r *router) receive(in inbound, data *wire.Data) bool {
	from, plaintext := r.open(in.Flow, data)
	if from == nil {
		if place := r.tree.Place(); !place.Placed || place.Path != data.Path {
			return false
		}
		if data.Intro == nil {
			r.answer(inbound{Packet: in.Packet, flow: r.flows.add(in.flow)}, &wire.Notice{Cause: wire.CauseStranger})
		} else {
			r.counters.forged++
		}
		return true
	}
	r.flows.add(in.flow)
	r.remember(from)
	r.span(core.Span{Trace: in.flow.trace, Name: "receive data", Peer: from.id.Address(), Attempt: int(in.Attempt), Signal: &in.signal})
	d := delivery{inbound: in, data: data, from: from, digest: seal.DigestOf(in.Flow, plaintext)}
	switch {
	case data.Probe && len(plaintext) == len(d.digest):
		d.digest = seal.Digest(plaintext)
		r.receiveProbe(d)
	case data.Probe:
		r.counters.corrupt++
	case data.Parts > 0:
		r.receivePart(d, plaintext)
	case r.isNew(d):
		r.deliver(d, plaintext)
	}
	return true
}

// open finds the sender whose key fits, and returns it with the plaintext.
func (r *router) open(flow uint32, data *wire.Data) (*peer, []byte) {
	candidates := r.peers.byShort[data.From]
	if data.Intro != nil {
		candidates = []*peer{r.peerOf(data.Intro.Key)}
	}
	header := data.Header(flow)
	for _, p := range candidates {
		if pair := r.keys(p); pair != nil {
			if plaintext, ok := pair.In.Open(header, data.Sealed); ok {
				return p, plaintext
			}
		}
	}
	return nil, nil
}

// isNew answers a repeat or a replay, and reports whether the message is neither.
func (r *router) isNew(d delivery) bool {
	switch window := d.from.direct; {
	case window.has(d.digest):
		r.counters.duplicates++
		r.confirm(d)
	case d.data.Counter <= window.floor:
		r.counters.replays++
		r.answerWith(d, &wire.Answer{Verdict: wire.VerdictTooOld, Number: window.highest()})
	default:
		return true
	}
	return false
}

// deliver has a message stored, and only then confirms it.
func (r *router) deliver(d delivery, plaintext []byte) {
	wantsReceipt := len(plaintext) == 0 || plaintext[0]&noReceipt == 0
	if !wantsReceipt {
		plaintext[0] &^= noReceipt
	}
	message, err := envelope.Open(plaintext)
	if err != nil {
		r.counters.corrupt++
		r.acknowledge(d.Packet, d.flow.trace)
		return
	}
	message.To, message.Receipt, message.Hops = string(r.Address()), wantsReceipt, proto.Uint32(uint32(d.flow.place))
	after := *d.from
	after.knowsUs, after.direct = true, after.direct.with(d.data.Counter, d.digest)
	if intro := d.data.Intro; intro != nil {
		after.location = location{known: true, root: intro.Root, path: intro.Path, sequence: after.location.sequence}
	}
	r.arrive(message, &after, d.flow.trace, d.signal, func(stored bool) {
		switch {
		case !stored:
			r.answer(d.inbound, &wire.Notice{Cause: wire.CauseNoRoom})
		case wantsReceipt || d.data.Intro != nil || d.data.Parts > 0:
			r.confirm(d)
		default:
			r.acknowledge(d.Packet, d.flow.trace)
		}
	})
}

// arrive hands a message to the inbox. after is its sender as it will be once the
// message is stored: both reach the disk together, or neither does.
func (r *router) arrive(message *larchv1.Message, after *peer, trace core.TraceID, signal mesh.Signal, done func(stored bool)) {
	message.From, message.TraceId = string(after.id.Address()), trace.String()
	message.Signal = &larchv1.Signal{Rssi: signal.RSSI, Snr: signal.SNR}
	r.out.Arrival = &core.Arrival{Message: message, Saves: []core.Save{after.save()}}
	r.onStored = func(stored bool) {
		if p := r.peers.find(after.id); stored && p != nil {
			p.knowsUs, p.direct, p.casts, p.location = after.knowsUs, after.direct, after.casts, after.location
			r.out.Reachable = append(r.out.Reachable, after.id.Address())
		}
		done(stored)
	}
}

func (r *router) confirm(d delivery) {
	d.flow.receipt = &wire.Receipt{Tag: d.from.pair.In.Tag(wire.KindReceipt, d.digest, nil)}
	r.answer(d.inbound, d.flow.receipt)
}

func (r *router) answerWith(d delivery, answer *wire.Answer) {
	answer.Tag = d.from.pair.In.Tag(wire.KindAnswer, d.digest, answer.Content())
	r.answer(d.inbound, answer)
}
