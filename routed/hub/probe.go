package hub

import (
	"fmt"
	"math"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	// probeLimit is the pings and traceroutes that may be under way.
	probeLimit = 16
	// noSNR marks a hop whose radio measures none.
	noSNR = math.MinInt8
)

type probes struct {
	open   []*probe
	lastID uint8
}

func (p *probes) nextID() uint8 {
	p.lastID++
	return p.lastID
}

// A probe is a user's ping or traceroute.
type probe struct {
	call    uint64
	to, id  uint8
	started mesh.Instant
	due     mesh.Instant
	traced  bool
	pages   [2][]trace // outward and back
}

func (r *router) call(call core.Call) {
	reply := core.Reply{ID: call.ID}
	switch request := call.Request.(type) {
	case *larchv1.PingRequest:
		if reply.Err = r.startProbe(call.ID, request.GetTo(), false); reply.Err == nil {
			return
		}
	case *larchv1.TracerouteRequest:
		if request.HopLimit != nil {
			reply.Err = core.Refuse(core.Unsupported, "hop_limit", "the hub protocol has no hop limit")
		} else if reply.Err = r.startProbe(call.ID, request.GetTo(), true); reply.Err == nil {
			return
		}
	case *larchv1.ListGroupsRequest:
		reply.Response = r.listGroups()
	case *larchv1.CreateGroupRequest:
		reply.Response, reply.Err = r.manageGroup(request.GetName(), request)
	case *larchv1.JoinGroupRequest:
		reply.Response, reply.Err = r.manageGroup(request.GetName(), request)
	case *larchv1.LeaveGroupRequest:
		reply.Response, reply.Err = r.manageGroup(request.GetName(), request)
	case *larchv1.SetGroupMemberRequest:
		reply.Response, reply.Err = r.manageGroup(request.GetName(), request)
	default:
		reply.Err = core.ErrUnsupported
	}
	r.out.Replies = append(r.out.Replies, reply)
}

// timestamp is the clock in milliseconds, as a ping carries it.
func (r *router) timestamp() uint32 { return uint32(time.Duration(r.now).Milliseconds()) }

func (r *router) startProbe(call uint64, target string, traced bool) error {
	to, err := parseID("to", target)
	if err != nil {
		return err
	}
	switch why := r.obstacle(to, false); {
	case to == r.id:
		return core.Refuse(core.Invalid, "to", "%d is this node's own address", to)
	case !r.joined():
		return core.Refuse(core.Precondition, "", "%s", why)
	case why != "":
		return core.Refuse(core.NoAnswer, "", "%s", why)
	case len(r.probes.open) >= probeLimit:
		return core.Refuse(core.Exhausted, "", "%d pings and traceroutes are under way: wait for one to end", probeLimit)
	}
	p := &probe{call: call, to: to, id: r.probes.nextID(), traced: traced, started: r.now, due: r.after(r.patiently(r.timing.verdict(r.distance(to))))}
	r.probes.open = append(r.probes.open, p)
	if traced {
		r.send(pack(to, trace{Asker: r.id, ID: p.id}))
	} else {
		r.send(pack(to, ping{Sender: r.id, ID: p.id, Timestamp: r.timestamp()}))
	}
	return nil
}

func (r *router) endProbe(p *probe, response proto.Message, err error) {
	r.probes.open = without(r.probes.open, p)
	r.out.Replies = append(r.out.Replies, core.Reply{ID: p.call, Response: response, Err: err})
}

func (r *router) failProbe(to, id uint8, reason string) {
	if p := find(r.probes.open, func(p *probe) bool { return p.to == to && p.id == id }); p != nil {
		r.endProbe(p, nil, core.Refuse(core.NoAnswer, "", "%s", reason))
	}
}

func (r *router) tickProbes() {
	for _, p := range slices.Clone(r.probes.open) {
		if r.due(p.due) {
			r.failProbe(p.to, p.id, fmt.Sprintf("node %d did not answer within %s", p.to, r.now.Sub(p.started).Round(100*time.Millisecond)))
		}
	}
}

func (r *router) onPing(b ping, signal *mesh.Signal) {
	if !b.Response {
		if b.Sender == hubID && !r.isHub() {
			r.expectPing(b.Round)
		}
		r.send(pack(b.Sender, ping{Sender: r.id, ID: b.ID, Response: true, Timestamp: b.Timestamp, Hops: b.Hops}))
		return
	}
	if r.isHub() {
		r.passCheck(b)
	}
	if p := find(r.probes.open, func(p *probe) bool { return !p.traced && p.to == b.Sender && p.id == b.ID }); p != nil {
		r.endProbe(p, &larchv1.PingResponse{
			From: string(address(p.to)), RoundTrip: durationpb.New(r.now.Sub(p.started)), Hops: new(uint32(b.Hops)), Signal: signalProto(signal),
		}, nil)
	}
}

// extendTrace adds this node to a trace. A full page goes to the asker by itself.
func (r *router) extendTrace(p packet, signal *mesh.Signal) packet {
	b := unpack[trace](p)
	if b.Flags&traceClosed != 0 {
		return p
	}
	if int(b.Count) == len(b.Hops) {
		full := b
		if full.Flags |= traceClosed; b.Asker == r.id {
			r.onTrace(full)
		}
		r.send(pack(b.Asker, full))
		b = trace{Asker: b.Asker, ID: b.ID, Flags: b.Flags, Offset: b.Offset + b.Count}
	}
	hop := traceHop{ID: r.id, SNR: noSNR}
	if signal != nil {
		hop.SNR = int8(max(min(math.Round(4*signal.SNR), math.MaxInt8), noSNR+1))
	}
	b.Hops[b.Count] = hop
	if b.Count++; p.receiver() == r.id {
		b.Flags |= traceClosed | traceLast
	}
	return pack(p.receiver(), b)
}

func (r *router) onTrace(b trace) {
	if b.Asker != r.id {
		r.send(pack(b.Asker, b))
		r.send(pack(b.Asker, trace{Asker: b.Asker, ID: b.ID, Flags: traceBack}))
		return
	}
	p := find(r.probes.open, func(p *probe) bool { return p.traced && p.id == b.ID })
	if p == nil {
		return
	}
	if pages := &p.pages[b.Flags&traceBack]; !slices.ContainsFunc(*pages, func(t trace) bool { return t.Offset == b.Offset }) {
		*pages = append(*pages, b)
	}
	if outward, back := joinPages(p.pages[0]), joinPages(p.pages[1]); outward != nil && back != nil {
		r.endProbe(p, &larchv1.TracerouteResponse{Outward: outward, Back: back, RoundTrip: durationpb.New(r.now.Sub(p.started))}, nil)
	}
}

// joinPages returns the hops of one direction, or nil while a page is missing.
func joinPages(pages []trace) (hops []*larchv1.Hop) {
	slices.SortFunc(pages, func(a, b trace) int { return int(a.Offset) - int(b.Offset) })
	for _, page := range pages {
		if int(page.Offset) != len(hops) {
			return nil
		}
		for _, h := range page.Hops[:page.Count] {
			hop := &larchv1.Hop{Address: string(address(h.ID))}
			if h.SNR != noSNR {
				hop.Snr = new(float64(h.SNR) / 4)
			}
			hops = append(hops, hop)
		}
		if page.Flags&traceLast != 0 {
			return hops
		}
	}
	return nil
}
