package directory

import (
	"slices"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/locate"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	maxLookups = 64
	maxWatched = 1024
	// lookupHops is how many hop times a replica gets to answer. Most failures are
	// reported long before; this is for a report that is lost.
	lookupHops = 80
)

type lookups struct {
	pending []*lookup
	lastID  uint32
	// watched are the nodes that the router has asked about, oldest first. It hears
	// of their new records unasked.
	watched []locate.ID
}

// A lookup tries one replica after another.
type lookup struct {
	id       uint32
	node     locate.ID
	beat     uint32
	replica  int
	deadline mesh.Instant
}

func (d *directory) resolve(now mesh.Instant, request *larchv1.ResolveRequest) {
	if len(request.GetAddress()) != len(locate.ID{}) {
		return
	}
	node, l := locate.ID(request.GetAddress()), &d.lookups
	if !slices.Contains(l.watched, node) {
		l.watched = append(l.watched[max(len(l.watched)+1-maxWatched, 0):], node)
	}
	d.hurry()
	if e := d.usable(now, node.Target(), request.GetBeat()); e != nil && e.id == node {
		d.resolved(node, e.record.Bytes)
		return
	}
	d.lookUp(now, node, request.GetBeat())
}

func (d *directory) lookUp(now mesh.Instant, node locate.ID, beat uint32) {
	l := &d.lookups
	if i := slices.IndexFunc(l.pending, func(p *lookup) bool { return p.node == node }); i >= 0 {
		l.pending[i].beat = max(l.pending[i].beat, beat)
		return
	}
	if len(l.pending) >= maxLookups {
		d.resolved(node, nil)
		return
	}
	p := &lookup{node: node, beat: beat}
	l.pending = append(l.pending, p)
	d.ask(now, p)
}

func (d *directory) ask(now mesh.Instant, p *lookup) {
	d.counters.lookups++
	d.lookups.lastID++
	p.id, p.deadline = d.lookups.lastID, now.Add(lookupHops*d.at.hop)
	target := p.node.Target()
	d.tell(&larchv1.DirectoryOutput{Kind: &larchv1.DirectoryOutput_Lookup{Lookup: &larchv1.LookupQuery{
		Id: p.id, Target: target[:], Replica: uint32(p.replica), Beat: p.beat,
	}}})
}

func (d *directory) missed(now mesh.Instant, id uint32) {
	l := &d.lookups
	i := slices.IndexFunc(l.pending, func(p *lookup) bool { return p.id == id })
	if i < 0 {
		return
	}
	p := l.pending[i]
	if p.replica++; p.replica < locate.Replicas {
		d.ask(now, p)
		return
	}
	l.pending = slices.Delete(l.pending, i, i+1)
	if p.node != d.at.id {
		d.counters.misses++
		d.resolved(p.node, nil)
	}
}

// found ends the lookup that a new, verified record answers.
func (d *directory) found(e *entry) {
	if e.record.Root != d.at.root {
		return
	}
	l := &d.lookups
	i := slices.IndexFunc(l.pending, func(p *lookup) bool { return p.node == e.id })
	if i >= 0 && e.record.Sequence <= l.pending[i].beat {
		return
	}
	if i >= 0 {
		l.pending = slices.Delete(l.pending, i, i+1)
	}
	if slices.Contains(l.watched, e.id) {
		d.resolved(e.id, e.record.Bytes)
	}
}

func (d *directory) resolved(node locate.ID, record []byte) {
	d.tell(&larchv1.DirectoryOutput{Kind: &larchv1.DirectoryOutput_Resolved{Resolved: &larchv1.Resolution{Address: node[:], Record: record}}})
}

// answer serves a passing LOOKUP from whatever this node has kept or seen.
func (d *directory) answer(now mesh.Instant, query *larchv1.LookupQuery) {
	answer := &larchv1.LookupAnswer{Id: query.GetId()}
	if len(query.GetTarget()) == len(locate.Target{}) {
		target := locate.Target(query.GetTarget())
		if target == d.at.id.Target() {
			d.hurry()
		}
		if e := d.usable(now, target, query.GetBeat()); e != nil {
			d.counters.answered++
			answer.Record, answer.Age = e.record.Bytes, durationpb.New(now.Sub(e.born))
		}
	}
	d.tell(&larchv1.DirectoryOutput{Kind: &larchv1.DirectoryOutput_Answer{Answer: answer}})
}

func (d *directory) advanceLookups(now mesh.Instant) mesh.Instant {
	for _, p := range slices.Clone(d.lookups.pending) {
		if p.deadline <= now {
			d.missed(now, p.id)
		}
	}
	next := mesh.Never
	for _, p := range d.lookups.pending {
		next = min(next, p.deadline)
	}
	return next
}
