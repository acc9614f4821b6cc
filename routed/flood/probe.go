package flood

import (
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const probeLimit = 16

// A probe is a traceroute request that waits for its reply. The protocol has no
// ping of its own, so a ping is one too.
type probe struct {
	call     uint64
	ping     bool
	request  *entry
	sent     mesh.Instant // Never until its first frame has left
	deadline mesh.Instant
}

func (r *router) startProbe(call uint64, request *larchv1.TracerouteRequest, ping bool) error {
	to, err := parseAddress(request.GetTo())
	switch {
	case err != nil:
		return core.Refuse(core.Invalid, "to", "%v", err)
	case to == everyone:
		return core.Refuse(core.Invalid, "to", "a ping or traceroute goes to one node, not to all")
	case to == r.self:
		return core.Refuse(core.Invalid, "to", "%s is this node's own address", to)
	case len(r.probes) >= probeLimit:
		return core.Refuse(core.Exhausted, "", "%d pings and traceroutes are under way: wait for one to end", probeLimit)
	}
	hops, err := r.hopLimit(request.HopLimit)
	if err != nil {
		return err
	}
	f := frame{frameKey: frameKey{from: r.self, id: r.newID()}, to: to, kind: kindTraceRequest, maxHop: hops, initialMaxHop: hops}
	if request.GetUrgent() {
		f.priority = highPriority
	}
	e := r.newEntry(f, nil)
	r.schedule(e, 0)
	r.probes = append(r.probes, &probe{
		call: call, ping: ping, request: e, sent: mesh.Never, deadline: r.now.Add(r.settings.repeatSpan() + r.settings.ackWait()),
	})
	return nil
}

func (r *router) noteProbeSent(e *entry) {
	for _, p := range r.probes {
		if p.request == e && p.sent == mesh.Never {
			p.sent = r.now.Add(-r.link.Modem.Airtime(len(e.encode())))
		}
	}
}

func (r *router) hearProbe(f frame, signal mesh.Signal) {
	if r.queue.byKey[f.frameKey] != nil {
		r.counters[duplicates]++
		return
	}
	e := r.newEntry(f, &signal)
	e.received = f.kind == kindTraceReply
	r.retire(e)
	r.acknowledge(f)
	if f.kind == kindTraceReply {
		r.counters[messagesReceived]++
		r.answerProbes(f, signal)
	} else if !r.overloaded() {
		r.schedule(r.newEntry(frame{
			frameKey: frameKey{from: r.self, id: r.newID()}, to: f.from, kind: kindTraceReply,
			priority: f.priority, maxHop: f.initialMaxHop, body: []byte(r.self.String()),
		}, nil), traceReplyDelay)
	}
}

// answerProbes ends the oldest probe to the reply's sender: a reply does not
// name its request.
func (r *router) answerProbes(reply frame, signal mesh.Signal) {
	at := slices.IndexFunc(r.probes, func(p *probe) bool { return p.request.to == reply.from && p.sent != mesh.Never })
	if at < 0 {
		return
	}
	p := r.probes[at]
	roundTrip, path := durationpb.New(r.now.Sub(p.sent)), reply.path()
	var response proto.Message = &larchv1.PingResponse{
		From: reply.from.String(), RoundTrip: roundTrip, Hops: new(uint32(len(path))), Signal: signalToProto(signal),
	}
	if !p.ping {
		var back []*larchv1.Hop
		for _, relay := range path[1:] {
			back = append(back, &larchv1.Hop{Address: relay.String()})
		}
		response = &larchv1.TracerouteResponse{RoundTrip: roundTrip, Back: append(back, &larchv1.Hop{Address: r.self.String(), Snr: &signal.SNR})}
	}
	r.endProbe(p, core.Reply{Response: response})
}

func (r *router) endProbe(p *probe, reply core.Reply) {
	if p.request.sending() {
		r.retire(p.request)
	}
	reply.ID = p.call
	r.out.Replies = append(r.out.Replies, reply)
	r.probes = slices.DeleteFunc(r.probes, func(other *probe) bool { return other == p })
}

func (r *router) advanceProbes() mesh.Instant {
	wake := mesh.Never
	for _, p := range slices.Clone(r.probes) {
		switch {
		case p.deadline > r.now:
			wake = min(wake, p.deadline)
		case p.sent == mesh.Never:
			r.endProbe(p, core.Reply{Err: core.Refuse(core.NoAnswer, "", "the request could not be sent: the radio is away or at its duty limit")})
		default:
			r.endProbe(p, core.Reply{Err: core.Refuse(core.NoAnswer, "", "%s did not answer within %d relays", p.request.to, p.request.initialMaxHop)})
		}
	}
	return wake
}

// path returns a traceroute reply's responder, and then its relays.
func (f frame) path() (path []address) {
	for part := range strings.SplitSeq(string(f.body), pathSeparator) {
		a, _ := parseAddress(part) // parse has checked the form
		path = append(path, a)
	}
	return path
}
