package tree

import (
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/locate"
	"github.com/larchmesh/larch/routed/tree/internal/spanning"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

const (
	// maxCasts bounds the casts being passed on, and maxKnownCasts those recognised.
	maxCasts      = 32
	maxKnownCasts = 1024
	maxHaves      = 512
	maxCastTries  = 6
)

// casts passes group messages and broadcasts along every edge of the tree. A node
// that hears one says so with a short Have, and sends a copy only if some tree
// neighbour has not. Most overhear it over a shortcut, so few send copies.
type casts struct {
	active []*cast
	known  []castName // oldest first
	haves  []have     // oldest first
}

type castName struct {
	flow    uint32
	counter uint64
	author  locate.Target
}

type have struct {
	flow uint32
	link wire.LinkID
}

type cast struct {
	frame   wire.Cast
	trace   core.TraceID
	airtime time.Duration
	dueAt   mesh.Instant // Never while a copy is queued
	queued  core.FrameID
	tries   int
	// shown means that the neighbours have been told that this node has it.
	shown bool
	// messageID is set at the author.
	messageID string
	over      bool
}

func nameOfCast(frame *wire.Cast) castName {
	return castName{flow: frame.Flow, counter: frame.Counter, author: locate.IDOf(frame.Key).Target()}
}

func traceOfCast(frame *wire.Cast) core.TraceID {
	return traceOf(frame.Flow, locate.IDOf(frame.Key).Short(), frame.Group)
}

func (r *router) startCast(frame *wire.Cast) *cast {
	cs := &r.casts
	c := &cast{frame: *frame, trace: traceOfCast(frame), airtime: r.timing.Modem.Airtime(len(frame.Encode()) + r.network.Overhead()), dueAt: r.now}
	cs.active = append(cs.active, c)
	cs.known = mesh.AppendBounded(cs.known, nameOfCast(frame), maxKnownCasts)
	return c
}

func (r *router) hearCast(frame *wire.Cast, signal mesh.Signal) {
	if slices.Contains(r.casts.known, nameOfCast(frame)) {
		r.hearHave(frame.Flow, frame.From)
		pending := slices.ContainsFunc(r.casts.active, func(c *cast) bool { return c.frame.Flow == frame.Flow && !c.shown })
		if !pending && r.tree.Awaited(frame.From, frame.Waiting) && len(r.casts.active) < maxCasts {
			r.casts.active = append(r.casts.active, &cast{
				frame: wire.Cast{Flow: frame.Flow}, trace: traceOfCast(frame), tries: maxCastTries, dueAt: r.now.Add(r.haveDelay()),
			})
		}
		return
	}
	if len(r.casts.active) >= maxCasts {
		r.counters.refused++
		return
	}
	if !frame.Verify(r.verify) {
		r.counters.forged++
		return
	}
	c := r.startCast(frame)
	r.hearHave(frame.Flow, frame.From)
	r.span(core.Span{Trace: c.trace, Name: "hear cast", Signal: &signal})
	c.dueAt = r.now.Add(r.haveDelay())
	r.receiveCast(frame, c.trace, signal)
}

// haveWindow and copyWindow spread the answers of all who heard one copy.
func (r *router) haveWindow() time.Duration {
	return r.timing.Short * time.Duration(4+6*len(r.tree.Neighbors()))
}

func (r *router) haveDelay() time.Duration { return r.jitter(r.haveWindow()) }

func (r *router) copyWindow(c *cast) time.Duration {
	return c.airtime * time.Duration(4*len(r.tree.Neighbors()))
}

func (r *router) hearHave(flow uint32, link wire.LinkID) {
	cs := &r.casts
	if flow &= wire.ShortFlow; !slices.Contains(cs.haves, have{flow, link}) {
		cs.haves = mesh.AppendBounded(cs.haves, have{flow, link}, maxHaves)
	}
}

// lacking returns the tree neighbours that have not shown that they have a cast.
func (r *router) lacking(c *cast) []spanning.Edge {
	return slices.DeleteFunc(r.tree.Edges(), func(edge spanning.Edge) bool {
		return slices.Contains(r.casts.haves, have{c.frame.Flow & wire.ShortFlow, edge.Link})
	})
}

func (r *router) advanceCasts() mesh.Instant {
	next := mesh.Never
	for _, c := range r.casts.active {
		if !c.over && c.dueAt <= r.now {
			r.passOn(c)
		}
		if !c.over {
			next = min(next, c.dueAt)
		}
	}
	r.casts.active = slices.DeleteFunc(r.casts.active, func(c *cast) bool { return c.over })
	return next
}

func (r *router) passOn(c *cast) {
	if !c.shown && c.messageID == "" {
		r.transmit(&wire.Have{From: r.tree.Link(), Flow: c.frame.Flow & wire.ShortFlow}, core.Frame{Priority: core.PriorityControl, Trace: c.trace}, nil)
		// The Haves of others, and the copies of those who are quicker, may make a copy needless.
		c.shown, c.dueAt = true, r.now.Add(r.haveWindow()+r.jitter(r.copyWindow(c)))
		return
	}
	lacking := r.lacking(c)
	if len(lacking) == 0 || c.tries >= maxCastTries {
		c.over = true
		r.finishCast(c, len(lacking) < len(r.tree.Edges()))
		return
	}
	c.frame.From, c.frame.Waiting = r.tree.Link(), 0
	for _, edge := range lacking {
		c.frame.Waiting |= edge.Bit
	}
	c.dueAt, c.shown = mesh.Never, true
	c.queued = r.transmit(&c.frame, core.Frame{Priority: core.PriorityNormal, Trace: c.trace}, func(report core.FrameReport) {
		r.reportCast(c, report)
		if report.Fate != core.FateDeferred {
			// Neighbours in a denser place than this node take longer.
			wait := 2*r.haveWindow() + 4*c.airtime + 2*r.timing.Turnaround
			c.tries, c.dueAt = c.tries+1, r.now.Add(wait+r.jitter(wait/2))
		}
	})
}
