package tree

import (
	"fmt"
	"math/bits"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/locate"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/routed/tree/internal/spanning"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

const (
	// queryPatience is how long a LOOKUP waits for this node's directory before it
	// goes on without.
	queryPatience = 250 * time.Millisecond
	maxQueries    = 32
)

// directoryLink is the router's side of the stream to dhtd.
type directoryLink struct {
	returning bool
	told      bool
	place     spanning.Place
	hop       time.Duration
	lastQuery uint32
	queries   []query
	// unanswered are those that ended here. The directory may yet answer them.
	unanswered []query
}

// A query is a LOOKUP that waits for the directory's decision.
type query struct {
	id       uint32
	in       inbound
	lookup   *wire.Lookup
	deadline mesh.Instant
}

func (r *router) tell(word *larchv1.DirectoryInput) { r.out.Directory = append(r.out.Directory, word) }

// rootTag is the part of a root's name that records carry.
func rootTag(place spanning.Place) uint16 { return uint16(place.Root >> 16) }

func keyRange(keys locate.Range) *larchv1.KeyRange {
	return &larchv1.KeyRange{Start: keys.Start, End: keys.End}
}

// reportPlace tells the directory, the outbox and the caller of a new place.
func (r *router) reportPlace() {
	d, place := &r.directory, r.tree.Place()
	if d.told && place == d.place && d.hop == r.timing.Hop() {
		return
	}
	if place.Placed && (!d.place.Placed || place.Root != d.place.Root || place.Size > d.place.Size*9/8) {
		r.out.Reachable = append(r.out.Reachable, mesh.Broadcast)
		r.hurryExchanges()
	}
	d.told, d.place, d.hop = true, place, r.timing.Hop()
	r.tell(&larchv1.DirectoryInput{Kind: &larchv1.DirectoryInput_Position{Position: &larchv1.DirectoryPosition{
		PublicKey: r.publicKey(), Placed: place.Placed, Root: uint32(rootTag(place)), Path: []byte(place.Path),
		SubtreeKeys: keyRange(place.Keys), OwnKeys: keyRange(place.OwnKeys), TreeSize: uint32(place.Size),
		HopTime: durationpb.New(r.timing.Hop()), Pace: durationpb.New(r.timing.Pace), Returning: d.returning,
	}}})
	if standing := (core.Standing{Joined: place.Placed, Network: fmt.Sprintf("%08x", place.Root)}); standing != r.standing {
		r.standing, r.out.Standing = standing, &standing
	}
}

func (r *router) fromDirectory(output *larchv1.DirectoryOutput) {
	switch word := output.GetKind().(type) {
	case nil:
		r.directory.told = false
		r.reportPlace()
		r.resolveAgain()
	case *larchv1.DirectoryOutput_Sign:
		if place := r.tree.Place(); place.Placed && word.Sign.GetSequence() > 0 {
			r.seeRecord(locate.Sign(r.identity, word.Sign.GetSequence(), rootTag(place), place.Path), 0, 0)
		}
	case *larchv1.DirectoryOutput_Publish:
		if record, err := locate.ParseRecord(word.Publish.GetRecord()); err == nil {
			replicas := uint8(word.Publish.GetReplicas()) & wire.AllReplicas
			r.publish(r.partReplicas(&wire.Publish{Replicas: replicas, Age: wire.AgeOf(word.Publish.GetAge().AsDuration()), Record: record}), 0)
		}
	case *larchv1.DirectoryOutput_Lookup:
		r.sendLookup(word.Lookup)
	case *larchv1.DirectoryOutput_Answer:
		r.decideQuery(word.Answer)
	case *larchv1.DirectoryOutput_Resolved:
		if address := word.Resolved.GetAddress(); len(address) == len(locate.ID{}) {
			r.resolved(locate.ID(address), word.Resolved.GetRecord())
		}
	case *larchv1.DirectoryOutput_Holdings:
		r.tree.SetHeld(int(word.Holdings.GetReplicas()))
	}
}

func (r *router) seeRecord(record locate.Record, keep uint8, age wire.Age) {
	r.tell(&larchv1.DirectoryInput{Kind: &larchv1.DirectoryInput_Record{Record: &larchv1.RecordSeen{
		Record: record.Bytes, KeepReplicas: uint32(keep), Age: durationpb.New(age.Duration()),
	}}})
}

func (r *router) routeKey(key uint32) route {
	return func(_ *packet, penalty spanning.Penalty) spanning.Choice { return r.tree.TowardKey(key, penalty) }
}

// partReplicas keeps the replicas that belong here, and returns a packet for each
// way that the others go.
func (r *router) partReplicas(publish *wire.Publish) (packets []*packet) {
	var ways []*spanning.Neighbor
	target, own := publish.Record.ID().Target(), r.tree.Place().OwnKeys
	for left := publish.Replicas; left != 0; left &= left - 1 {
		replica := bits.TrailingZeros8(left)
		key := target.Key(replica)
		if own.Contains(key) {
			r.seeRecord(publish.Record, 1<<replica, publish.Age)
			continue
		}
		// A way already chosen is free for another replica.
		next := r.tree.TowardKey(key, func(n *spanning.Neighbor) int { return -busyPenalty * count(ways, n) }).Next
		if i := slices.Index(ways, next); i >= 0 {
			packets[i].Body.(*wire.Publish).Replicas |= 1 << replica
			continue
		}
		part := &wire.Publish{Replicas: 1 << replica, Age: publish.Age, Record: publish.Record}
		ways, packets = append(ways, next), append(packets, &packet{
			Packet: wire.Packet{Body: part}, priority: core.PriorityBulk, route: r.routeKey(key),
			// Holding the first replica back would only turn it into lookups.
			canWait: replica > 0,
			// The directory holds what cannot go on, and moves it later.
			onFailed: func(wire.Cause) { r.seeRecord(part.Record, part.Replicas, part.Age) },
		})
	}
	return packets
}

// publish sends each packet as a flow of its own.
func (r *router) publish(packets []*packet, hop uint8) {
	for _, p := range packets {
		p.Hop, p.Flow = hop, r.rand.Uint32()
		r.carry(p, false)
	}
}

func (r *router) forwardPublish(in inbound, publish *wire.Publish) {
	packets := r.partReplicas(publish)
	if len(packets) == 0 {
		r.acknowledge(in.Packet, core.TraceID{})
		return
	}
	if in.again {
		// The two disagree on who keeps the key. It waits here until they do not.
		r.seeRecord(publish.Record, publish.Replicas, publish.Age)
		return
	}
	r.forward(in, packets[0])
	r.publish(packets[1:], in.flow.place)
}

func (r *router) sendLookup(request *larchv1.LookupQuery) {
	if len(request.GetTarget()) != len(locate.Target{}) || request.GetReplica() >= locate.Replicas {
		return
	}
	lookup := &wire.Lookup{Target: locate.Target(request.GetTarget()), Replica: uint8(request.GetReplica()), Beat: request.GetBeat()}
	missed := func(wire.Cause) {
		r.tell(&larchv1.DirectoryInput{Kind: &larchv1.DirectoryInput_Missed{Missed: &larchv1.LookupMissed{Id: request.GetId()}}})
	}
	f := r.flows.add(&flow{flowKey: flowKey{flow: r.rand.Uint32()}, seenAt: r.now, onReturn: func(body wire.Body, _ mesh.Signal) {
		if notice, ok := body.(*wire.Notice); ok {
			missed(notice.Cause)
		}
	}})
	if i := slices.IndexFunc(r.exchanges, func(x *exchange) bool { return x.to.Target() == lookup.Target }); i >= 0 {
		f.trace = r.exchanges[i].trace
	}
	r.carry(&packet{
		Packet: wire.Packet{Flow: f.flow, Body: lookup}, priority: core.PriorityNormal, trace: f.trace, own: true,
		route: r.routeKey(lookup.Target.Key(int(lookup.Replica))), onFailed: missed, onReport: r.reportDutyWait,
		onTaken: func(n *spanning.Neighbor) { f.next = n },
	}, false)
}

// askDirectory holds a LOOKUP while the directory looks at what it has.
func (r *router) askDirectory(in inbound, lookup *wire.Lookup) {
	d := &r.directory
	if len(d.queries) >= maxQueries {
		r.forwardLookup(in, lookup)
		return
	}
	d.lastQuery++
	d.queries = append(d.queries, query{id: d.lastQuery, in: in, lookup: lookup, deadline: r.now.Add(queryPatience)})
	r.tell(&larchv1.DirectoryInput{Kind: &larchv1.DirectoryInput_Query{Query: &larchv1.LookupQuery{
		Id: d.lastQuery, Target: lookup.Target[:], Replica: uint32(lookup.Replica), Beat: lookup.Beat,
		Last: r.keepsKeyOf(lookup),
	}}})
}

func (r *router) keepsKeyOf(lookup *wire.Lookup) bool {
	return r.tree.Place().OwnKeys.Contains(lookup.Target.Key(int(lookup.Replica)))
}

// takeQuery removes the query with that id from a list.
func takeQuery(queries *[]query, id uint32) (q query, found bool) {
	i := slices.IndexFunc(*queries, func(q query) bool { return q.id == id })
	if i >= 0 {
		q = (*queries)[i]
		*queries = slices.Delete(*queries, i, i+1)
	}
	return q, i >= 0
}

func (r *router) decideQuery(answer *larchv1.LookupAnswer) {
	d := &r.directory
	record, err := locate.ParseRecord(answer.GetRecord())
	found := &wire.Found{Age: wire.AgeOf(answer.GetAge().AsDuration()), Record: record}
	q, waiting := takeQuery(&d.queries, answer.GetId())
	r.overBackhaul = waiting && q.in.flow.backhaul
	switch {
	case waiting && err == nil:
		r.answer(q.in, found)
	case waiting:
		if r.keepsKeyOf(q.lookup) {
			d.unanswered = mesh.AppendBounded(d.unanswered, q, maxQueries)
		}
		r.forwardLookup(q.in, q.lookup)
	case err == nil:
		if q, late := takeQuery(&d.unanswered, answer.GetId()); late {
			r.sendBack(q.in.flow, found, false)
		}
	}
}

func (r *router) advanceQueries() mesh.Instant {
	for d := &r.directory; len(d.queries) > 0; {
		if d.queries[0].deadline > r.now {
			return d.queries[0].deadline
		}
		r.decideQuery(&larchv1.LookupAnswer{Id: d.queries[0].id})
	}
	return mesh.Never
}

func (r *router) forwardLookup(in inbound, lookup *wire.Lookup) {
	key, unknown := lookup.Target.Key(int(lookup.Replica)), &wire.Notice{Cause: wire.CauseUnknown}
	if r.keepsKeyOf(lookup) {
		r.answer(in, unknown)
		return
	}
	r.forward(in, &packet{priority: core.PriorityNormal, route: r.routeKey(key), onFailed: func(wire.Cause) {
		r.sendBack(in.flow, unknown, false)
	}})
}
