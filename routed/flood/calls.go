package flood

import (
	"maps"
	"slices"
	"strconv"
	"unicode/utf8"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func (r *router) call(call core.Call) {
	reply := core.Reply{ID: call.ID}
	switch request := call.Request.(type) {
	case *larchv1.PingRequest:
		reply.Err = r.startProbe(call.ID, &larchv1.TracerouteRequest{To: request.GetTo()}, true)
	case *larchv1.TracerouteRequest:
		reply.Err = r.startProbe(call.ID, request, false)
	case *larchv1.GetFloodConfigRequest:
		reply.Response = r.config()
	case *larchv1.UpdateFloodConfigRequest:
		if config, err := r.updateConfig(request); err != nil {
			reply.Err = err
		} else {
			reply.Response = config
		}
	case *larchv1.DumpFloodQueueRequest:
		reply.Response = r.dump()
	case *larchv1.ClearFloodQueueRequest:
		reply.Response = r.clear()
	default:
		reply.Err = core.ErrUnsupported
	}
	if reply.Response != nil || reply.Err != nil {
		r.out.Replies = append(r.out.Replies, reply)
	}
}

func (r *router) clear() *larchv1.ClearFloodQueueResponse {
	const reason = "the queue was cleared"
	for _, p := range slices.Clone(r.probes) {
		r.endProbe(p, core.Reply{Err: core.Refuse(core.Precondition, "", reason)})
	}
	for _, e := range r.queue.entries {
		betweenRounds := e.round == nil && e.messageID != "" && (e.state == stateFailed || e.state == stateNak)
		r.enter(e, stateDeleted, mesh.Never)
		if betweenRounds {
			e.round = new(round)
		}
		if e.round != nil {
			r.fail(e, reason)
		}
	}
	response := &larchv1.ClearFloodQueueResponse{Cleared: uint32(len(r.queue.entries))}
	r.queue = queue{added: r.queue.added}
	return response
}

func (r *router) dump() *larchv1.DumpFloodQueueResponse {
	response := &larchv1.DumpFloodQueueResponse{Received: r.counters[messagesReceived], Sent: r.counters[messagesSent]}
	for _, e := range r.queue.entries {
		response.Entries = append(response.Entries, r.describe(e))
	}
	for _, a := range slices.Sorted(maps.Keys(r.peers)) {
		p := r.peers[a]
		response.Peers = append(response.Peers, &larchv1.FloodPeer{Address: a.String(), Signal: signalToProto(p.signal), HopCount: p.relays})
	}
	return response
}

func (r *router) describe(e *entry) *larchv1.FloodEntry {
	d := &larchv1.FloodEntry{
		Id: e.id, Order: e.order, Type: larchv1.FloodType(e.kind + 1), State: e.state, Listed: e.listed() && e.state != stateDeleted,
		Frame: e.encode(), LoraConfig: e.radio.String(), HopCount: e.hops, Priority: uint32(e.priority),
		RetryCounter: e.sendsLeft, MessageId: e.messageID,
		LastChange: durationpb.New(e.changed.Sub(r.started)), Timeout: durationpb.New(0),
	}
	if e.due != mesh.Never {
		d.Timeout = durationpb.New(e.due.Sub(e.changed))
	}
	if e.own() {
		d.Direction = larchv1.Direction_DIRECTION_OUT
	} else if d.Signal = signalToProto(*e.signal); e.received || e.kind != kindRaw && e.to == r.self {
		d.Direction = larchv1.Direction_DIRECTION_IN
	}
	if e.kind == kindRaw {
		return d
	}
	d.From, d.To = e.from.String(), e.to.String()
	if e.kind == kindSensor {
		d.TtlSeconds = new(e.life.Seconds())
	} else {
		d.MaxHop = new(uint32(e.maxHop))
	}
	if e.kind.tellsHops() {
		d.InitialMaxHop = new(uint32(e.initialMaxHop))
	}
	switch text := r.settings.stream.apply(e.frame); {
	case e.kind == kindAck:
		d.Payload = strconv.FormatUint(uint64(e.acked), 10)
	case e.kind == kindTraceReply && e.received:
		d.Payload = string(text) + pathSeparator + r.self.String()
	case e.encrypted() && !e.listed():
		// What two other nodes tell each other is not shown.
	case utf8.Valid(text):
		d.Payload = string(text)
	default:
		d.Payload, d.Unreadable = unreadableText, true
	}
	return d
}
