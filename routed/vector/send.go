package vector

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/envelope"
	"github.com/larchmesh/larch/mesh/mesher"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	// roundTries is how often a round sends a message before the outbox pauses.
	roundTries  = 3
	maxFinished = 1024

	// A token is its version, the destination, the sequence and the nonce.
	tokenVersion = 1
	tokenSize    = 9

	queued    = larchv1.MessageState_MESSAGE_STATE_QUEUED
	sent      = larchv1.MessageState_MESSAGE_STATE_SENT
	delivered = larchv1.MessageState_MESSAGE_STATE_DELIVERED
	failed    = larchv1.MessageState_MESSAGE_STATE_FAILED
)

// A round is the outbox's request to try one message.
type round struct {
	id      string
	packet  mesher.Packet
	attempt int // of the first try
	tries   int
	hops    int
	since   mesh.Instant
	dueAt   mesh.Instant // Never until the first hop is done
}

func (o *round) key() messageKey {
	return messageKey{o.packet.Destination, o.packet.Sequence, o.packet.Nonce}
}

func (r *router) Admit(message *larchv1.Message) (core.Admission, error) {
	to := mesher.Everyone
	if group, ok := strings.CutPrefix(message.GetTo(), mesh.GroupPrefix); ok {
		if to, ok = r.groups[group]; !ok {
			return core.Admission{}, core.Refuse(core.NotFound, "to", "this node is in no group %.40q: join it first", group)
		}
	} else if message.GetTo() != mesh.Broadcast {
		var err error
		if to, err = parseNode(message.GetTo()); err != nil {
			return core.Admission{}, core.Refuse(core.Invalid, "to", "%v", err)
		}
	}
	token := binary.LittleEndian.AppendUint16([]byte{tokenVersion}, uint16(to))
	token = binary.LittleEndian.AppendUint16(token, r.sequence+1)
	token = binary.LittleEndian.AppendUint32(token, r.rand.Uint32())
	p := r.packetOf(message, token)
	if problem := r.oversize(&p); problem != "" {
		return core.Admission{}, core.Refuse(core.Invalid, "body", "%s", problem)
	}
	return core.Admission{Token: token, Trace: traceOf(&p), Airtime: r.airtime(&p)}, nil
}

func (r *router) oversize(p *mesher.Packet) string {
	if size := mesher.PacketOverhead + len(p.Payload); size > r.link.MaxFrame {
		return fmt.Sprintf("it needs a frame of %d bytes, and the radio's settings allow %d", size, r.link.MaxFrame)
	}
	return ""
}

func (r *router) packetOf(message *larchv1.Message, token []byte) mesher.Packet {
	p := mesher.Packet{
		Type: mesher.DataUnicast, Source: r.self, Destination: mesher.Node(binary.LittleEndian.Uint16(token[1:])),
		Sequence: binary.LittleEndian.Uint16(token[3:]), Nonce: binary.LittleEndian.Uint32(token[5:]),
		TTL: r.ttl(message.HopLimit), Payload: envelope.Seal(message),
	}
	if p.Destination == mesher.Everyone {
		p.Type = mesher.DataBroadcast
	} else if strings.HasPrefix(message.GetTo(), mesh.GroupPrefix) {
		p.Type = mesher.DataMulticast
	}
	if message.GetReceipt() {
		p.Flags |= mesher.WantsAck
	}
	switch message.GetPriority() {
	case larchv1.Priority_PRIORITY_HIGH:
		p.Flags |= mesher.Urgent
	case larchv1.Priority_PRIORITY_LOW:
		p.Flags |= mesher.Bulk
	}
	return p
}

// ttl turns a limit on relays into one on transmissions.
func (r *router) ttl(relays *uint32) uint8 {
	if relays == nil {
		return uint8(r.settings.maxHops)
	}
	return uint8(min(*relays, mesher.Unreachable-1) + 1)
}

func (r *router) submit(s core.Submit) {
	id := s.Message.GetId()
	if len(s.Token) != tokenSize || s.Token[0] != tokenVersion {
		r.report(core.Progress{ID: id, State: failed, Reason: "it was stored by another protocol or a newer release: send it again"})
		return
	}
	r.cancel(id)
	// Relays remember attempts, so a new round must not repeat an old one's
	// numbers, even where a power cut has lost the count of rounds.
	o := &round{id: id, packet: r.packetOf(s.Message, s.Token), attempt: r.rand.IntN(32), since: r.now}
	if o.packet.Sequence == r.sequence+1 {
		r.sequence++
	}
	if o.packet.Flooded() {
		o.attempt = 0 // once is enough for a flood, however often it is submitted
	}
	r.rounds = append(r.rounds, o)
	r.try(o)
}

func (r *router) report(progress core.Progress) { r.out.Progress = append(r.out.Progress, progress) }

// try sends a round's message, or ends the round if it cannot.
func (r *router) try(o *round) {
	p := o.packet
	p.Flags, p.NextHop = p.Flags.WithAttempt(o.attempt+o.tries), mesher.Everyone
	o.tries, o.dueAt = o.tries+1, mesh.Never
	if problem := r.oversize(&p); problem != "" {
		r.stall(o, problem)
		return
	}
	if p.Flooded() && !r.hasNeighbor() {
		r.stall(o, "waiting for a neighbour")
		return
	}
	if !p.Flooded() {
		var ok bool
		if p.NextHop, o.hops, ok = r.nextHop(p.Destination); !ok {
			r.seek(p.Destination)
			r.stall(o, "no route to "+p.Destination.String())
			return
		}
		if o.hops > int(p.TTL) {
			r.stall(o, fmt.Sprintf("the route to %s passes %d relays, and the hop limit is %d", p.Destination, o.hops-1, p.TTL-1))
			return
		}
	}
	if !r.launch(&p, 0, o) {
		r.stall(o, "the forwarding queue is full")
	}
}

func (r *router) retryRounds() {
	for _, o := range slices.Clone(r.rounds) {
		switch {
		case r.now < o.dueAt:
		case o.tries < roundTries:
			r.counts[messageRetries]++
			r.try(o)
		default:
			r.stall(o, "no receipt from "+o.packet.Destination.String()+" after "+strconv.Itoa(o.tries)+" tries")
		}
	}
	r.retryHops()
}

func (r *router) roundWaits(o *round, reason string) {
	if o != nil {
		r.report(core.Progress{ID: o.id, State: queued, Reason: reason})
	}
}

func (r *router) roundSent(o *round) {
	if o == nil {
		return
	}
	reason := "waiting for a neighbour to take it"
	if o.packet.Flags&mesher.WantsAck != 0 {
		reason = "waiting for a receipt from " + o.packet.Destination.String()
	}
	r.report(core.Progress{ID: o.id, State: sent, Reason: reason})
}

// roundLeft follows the end of a round's first hop.
func (r *router) roundLeft(o *round, problem string) {
	switch {
	case problem != "":
		r.stall(o, problem)
	case o.packet.Flags&mesher.WantsAck == 0:
		r.endRound(o)
		r.report(core.Progress{ID: o.id, State: sent, Final: true})
	default:
		wait := r.roundTrip(o.hops) << (o.tries - 1)
		o.dueAt = r.now.Add(wait + r.jitter(wait/2))
	}
}

// roundTrip allows for the way there and back, and for a repeat on it.
func (r *router) roundTrip(hops int) time.Duration { return time.Duration(2*hops+3) * r.hopTime() }

func (r *router) stall(o *round, reason string) {
	r.endRound(o)
	r.span(&o.packet, core.Span{Name: "round", Duration: r.now.Sub(o.since), Attempt: o.tries, Problem: reason})
	r.report(core.Progress{ID: o.id, State: queued, Reason: reason, Stalled: true})
}

func (r *router) endRound(o *round) {
	r.rounds = without(r.rounds, o)
	if i := slices.IndexFunc(r.hops, func(h *hop) bool { return h.round == o }); i >= 0 {
		r.abandonHop(r.hops[i])
	}
	if o.packet.Flags&mesher.WantsAck != 0 {
		r.finished.put(o.key(), o.id)
	}
}

func (r *router) cancel(id string) {
	if i := slices.IndexFunc(r.rounds, func(o *round) bool { return o.id == id }); i >= 0 {
		r.endRound(r.rounds[i])
	}
}

func (r *router) hearAck(ack *mesher.Packet, signal mesh.Signal) {
	key, span := keyOf(ack).messageKey, core.Span{Name: "confirm", Peer: addressOf(ack.Source), Signal: &signal}
	if i := slices.IndexFunc(r.rounds, func(o *round) bool { return o.key() == key && o.packet.Flags&mesher.WantsAck != 0 }); i >= 0 {
		o := r.rounds[i]
		span.Duration, span.Attempt = r.now.Sub(o.since), o.tries
		r.endRound(o)
	}
	if id := r.finished.values[key]; id != "" {
		r.finished.put(key, "")
		r.span(ack, span)
		r.report(core.Progress{ID: id, State: delivered})
	}
}
