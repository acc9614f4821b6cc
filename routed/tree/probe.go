package tree

import (
	"encoding/binary"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/locate"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

const (
	maxProbes = 8
	// maxProbeSetbacks is low because someone is waiting for the answer.
	maxProbeSetbacks = 2
)

// A probeCall is a ping or traceroute that the API waits for.
type probeCall struct {
	id            uint64
	trace, urgent bool
	sentAt        mesh.Instant
}

func (r *router) startProbe(address string, call probeCall) error {
	to, err := locate.ParseID(address)
	switch {
	case err != nil:
		return core.Refuse(core.Invalid, "to", "%v", err)
	case to == r.id:
		return core.Refuse(core.Invalid, "to", "%s is this node's own address", to.Address())
	case len(r.exchanges)-len(slices.DeleteFunc(slices.Clone(r.exchanges), func(x *exchange) bool { return x.probe != nil })) >= maxProbes:
		return core.Refuse(core.Exhausted, "", "%d pings and traceroutes are under way: wait for one to end", maxProbes)
	}
	r.begin(&exchange{probe: &call, to: to, token: token{Flow: r.rand.Uint32()}})
	return nil
}

func (r *router) refuseProbe(x *exchange, reason string) {
	if x.probe != nil {
		r.out.Replies = append(r.out.Replies, core.Reply{ID: x.probe.id, Err: core.Refuse(core.NoAnswer, "", "no answer from %s: %s", x.to.Address(), reason)})
	}
}

func (r *router) receiveProbe(d delivery) {
	answer := &wire.Answer{Verdict: wire.VerdictPong, Number: uint64(d.flow.place)}
	if d.data.Trail != nil {
		r.extendTrail(d.data, d.signal)
		answer.Verdict, answer.Trail = wire.VerdictTraced, d.data.Trail
	}
	r.answerWith(d, answer)
}

func (r *router) answerProbe(x *exchange, answer *wire.Answer, signal mesh.Signal) {
	roundTrip := durationpb.New(r.now.Sub(x.probe.sentAt))
	var response proto.Message = &larchv1.PingResponse{
		From: string(x.to.Address()), RoundTrip: roundTrip, Hops: proto.Uint32(uint32(answer.Number)),
		Signal: &larchv1.Signal{Rssi: signal.RSSI, Snr: signal.SNR},
	}
	if x.probe.trace {
		if answer.Trail == nil {
			return
		}
		route := &larchv1.TracerouteResponse{RoundTrip: roundTrip}
		outward := answer.Trail.Outward
		for _, stop := range outward {
			route.Outward = append(route.Outward, &larchv1.Hop{Address: r.nameOf(stop.Node), Snr: proto.Float64(stop.SNR.DB())})
		}
		// The answer retraces the probe. A trail that outgrew its frame names too few to say who heard what.
		if back := answer.Trail.Back; uint64(len(outward)) == answer.Number && len(back) == len(outward)-1 {
			for i, snr := range back {
				route.Back = append(route.Back, &larchv1.Hop{Address: route.Outward[len(back)-1-i].GetAddress(), Snr: proto.Float64(snr.DB())})
			}
		}
		route.Back = append(route.Back, &larchv1.Hop{Address: string(r.Address()), Snr: proto.Float64(signal.SNR)})
		response = route
	}
	r.end(x)
	r.out.Replies = append(r.out.Replies, core.Reply{ID: x.probe.id, Response: response})
}

// nameOf returns the address that starts with four bytes, as far as it is known.
func (r *router) nameOf(start uint32) string {
	ids := []locate.ID{r.id}
	for _, n := range r.tree.Neighbors() {
		ids = append(ids, n.ID)
	}
	for _, p := range r.peers.byShort[uint16(start>>16)] {
		ids = append(ids, p.id)
	}
	if i := slices.IndexFunc(ids, func(id locate.ID) bool { return binary.BigEndian.Uint32(id[:]) == start }); i >= 0 {
		return string(ids[i].Address())
	}
	return fmt.Sprintf("%08x", start)
}
