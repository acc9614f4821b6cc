package spanning

import (
	"crypto/ed25519"
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

const (
	// Pulses may take a fifth of the duty allowance, with a burst on top. This is
	// what bounds the cost of neighbours that provoke without pause.
	pacesPerPulse = 5
	pulseBurst    = 24
	// Each interval is this many times the last, up to Timing.quietest.
	intervalGrowth = 4
	// After losing a tree edge the intervals stay within this fraction of the time
	// since, so that a short outage heals soon after it ends.
	outageFraction = 3
	// maxReminders bounds the early Pulses for a parent or child that lags behind.
	maxReminders = 5
)

// A crowd says who else may be pulsing for the same reason.
type crowd uint8

const (
	nobody   crowd = iota // no Pulse is called for
	alone                 // this node was asked by name
	few                   // its siblings, and whoever is busy nearby
	everyone              // all who heard the same frame
)

// A pulser times Pulses as Trickle does (RFC 6206): soon after a change, and ever
// more rarely while nothing changes.
type pulser struct {
	dueAt     mesh.Instant
	regularAt mesh.Instant
	interval  time.Duration
	reminders int
	heldUntil mesh.Instant
	lostAt    mesh.Instant
	// earnedAt is when the budget will have paid for all Pulses so far.
	earnedAt mesh.Instant

	// An early Pulse is due a fixed random share of the way through its window.
	// The window grows as more neighbours are heard.
	crowd crowd
	since mesh.Instant
	draw  float64

	keyWanted bool
	load      uint8
	serial    uint64 // of the last Pulse
	subtree   int    // as last advertised
	root      uint32 // likewise
	saved     []byte
}

func (p *pulser) start(now mesh.Instant, timing Timing) {
	p.regularAt, p.earnedAt, p.keyWanted = now.Add(timing.quietest()), now, true
}

// SetLoad sets how much of its duty allowance the node has spent, from 0 to
// wire.MaxLoad. Neighbours must hear of a rise while it can still tell them.
func (t *Tree) SetLoad(now mesh.Instant, load uint8) {
	if load != t.pulser.load {
		t.pulser.load = load
		t.answer(now, few)
	}
}

// announce calls for an early Pulse with news, and for repeats after it.
func (t *Tree) announce(now mesh.Instant, who crowd) {
	t.pulser.interval, t.pulser.reminders = 0, 0
	t.answer(now, who)
}

// answer calls for one early Pulse.
func (t *Tree) answer(now mesh.Instant, who crowd) {
	p := &t.pulser
	if p.crowd == nobody || who == alone && p.crowd != alone {
		p.crowd, p.since, p.draw = who, now, t.config.Rand.Float64()
	} else if p.crowd != alone {
		p.crowd = max(p.crowd, who)
	}
	p.reschedule(t)
}

func (p *pulser) reschedule(t *Tree) {
	p.dueAt = p.regularAt
	if p.crowd != nobody {
		window := t.timing.window(t.contenders(p.crowd, p.since))
		p.dueAt = min(p.dueAt, p.since.Add(t.timing.Short+time.Duration(p.draw*float64(window))))
	}
	p.dueAt = max(p.dueAt, p.heldUntil, p.earnedAt.Add(-pulseBurst*pacesPerPulse*t.timing.Pace))
}

func (t *Tree) contenders(who crowd, since mesh.Instant) (count int) {
	// A node that has heard nobody yet may be one of many switched on together.
	const unknownCrowd = 4
	switch who {
	case everyone:
		if t.pulser.serial == 0 {
			count = unknownCrowd
		}
		return count + len(t.neighbors) + len(t.strangers)
	case few:
		recent := since.Add(-t.crowdWindow())
		for _, n := range t.neighbors {
			if n.pulseAt > recent {
				count++
			}
		}
		if t.parent != nil {
			count = max(count, len(t.parent.state.Children))
		}
	}
	return count
}

// crowdWindow is the time in which every neighbour gets a Pulse out.
func (t *Tree) crowdWindow() time.Duration {
	return t.timing.window(len(t.neighbors)+1) + 2*t.timing.Turnaround
}

func (t *Tree) pulse(now mesh.Instant) {
	p := &t.pulser
	t.nextInterval(now)
	p.crowd, p.regularAt = nobody, now.Add(p.interval-t.jitter(p.interval/4))
	p.earnedAt = max(p.earnedAt, now).Add(pacesPerPulse * t.timing.Pace)
	p.serial, p.subtree, p.root = t.config.Serial.Next(), t.Subtree(), t.claim.Root
	if t.parent != nil && !t.placed && !t.guest && t.parent.state.Placed {
		t.requests++
	}
	pulse := &wire.Pulse{From: t.link, Serial: p.serial, Interval: wire.IntervalOf(p.interval), Load: p.load}
	if !t.restart.waiting {
		pulse.Tree = t.state()
		t.save()
	}
	if t.addMentions(pulse) {
		t.answer(now, few)
	}
	if pulse.Tree != nil {
		t.bypasses = t.chooseBypasses(t.timing.MaxFrame - pulse.Size())
		pulse.Tree.Bypasses = t.bypasses
	}
	pulse.Sign(t.config.Identity)
	t.work.Send = append(t.work.Send, pulse)
	p.reschedule(t)
}

func (t *Tree) nextInterval(now mesh.Instant) {
	p := &t.pulser
	shortest := 2 * t.crowdWindow()
	lagging := t.restart.waiting || t.parent != nil && !t.placed && !t.guest && t.parent.state.Placed ||
		slices.ContainsFunc(t.children, func(c *child) bool { return !t.upToDate(c) })
	switch {
	case lagging && p.reminders < maxReminders && p.interval != 0:
		p.reminders++
		p.interval = shortest
	case p.interval == 0:
		p.interval = shortest
	case now >= p.regularAt && !t.Place().Placed:
		p.interval += p.interval / 2
	case now >= p.regularAt:
		p.interval *= intervalGrowth
	}
	if p.lostAt != 0 {
		p.interval = min(p.interval, max(now.Sub(p.lostAt)/outageFraction, 4*shortest))
	}
	p.interval = min(p.interval, max(t.timing.quietest(), shortest))
}

func (t *Tree) state() *wire.TreeState {
	s := &wire.TreeState{
		Claim: t.claim, Cost: t.cost, Subtree: t.Subtree(), Held: t.held(),
		Placed: t.placed, Full: t.full(), Guest: t.guest, Children: t.listChildren(),
	}
	if t.placed {
		s.Path, s.Keys = t.path, t.keys
	}
	if t.parent != nil {
		s.HasParent, s.Parent = true, t.parent.Link
	}
	return s
}

// addMentions adds the key if anyone may lack it, and as many mentions as fit. It
// reports whether something that matters was left for another Pulse.
func (t *Tree) addMentions(pulse *wire.Pulse) (more bool) {
	eager := slices.ContainsFunc(t.neighbors, func(n *Neighbor) bool { return !n.twoWay && !n.lost && n.asks < eagerAsks }) ||
		slices.ContainsFunc(t.strangers, func(s *stranger) bool { return s.heard && s.asks < eagerAsks })
	if eager || t.pulser.keyWanted || !slices.ContainsFunc(t.neighbors, (*Neighbor).Usable) {
		pulse.Key, t.pulser.keyWanted = t.config.Identity[ed25519.SeedSize:], false
		if pulse.Size()+wire.MentionSize > t.timing.MaxFrame {
			if t.pulser.serial%2 == 0 {
				pulse.Tree, more = nil, pulse.Tree != nil
			} else {
				pulse.Key, t.pulser.keyWanted, more = nil, true, eager
			}
		}
	}
	room := (t.timing.MaxFrame - pulse.Size()) / wire.MentionSize
	// Answers first, then the links that have been asked least.
	waiting := slices.DeleteFunc(slices.Clone(t.neighbors), func(n *Neighbor) bool { return n.lost || n.twoWay && !n.owed && !n.clash })
	slices.SortStableFunc(waiting, func(a, b *Neighbor) int { return a.patience() - b.patience() })
	for _, n := range waiting {
		if len(pulse.Mentions) >= room {
			return more || n.patience() < eagerAsks
		}
		pulse.Mentions = append(pulse.Mentions, wire.Mention{Link: n.Link, Asking: !n.twoWay, Clash: n.clash, Margin: t.margin(n.Signal)})
		if n.owed, n.clash = false, false; !n.twoWay {
			n.asks++
		}
	}
	for _, c := range t.children {
		// After a restart a child sees itself listed, and would have no reason to speak.
		if t.Neighbor(c.id) == nil && len(pulse.Mentions) < room {
			pulse.Mentions = append(pulse.Mentions, wire.Mention{Link: c.link, Asking: true, NeedsKey: true})
		}
	}
	for _, s := range t.strangers {
		if s.heard && len(pulse.Mentions) < room {
			pulse.Mentions = append(pulse.Mentions, wire.Mention{Link: s.link, Asking: true, NeedsKey: true, Margin: s.margin})
			s.asks, s.heard = s.asks+1, false
		}
	}
	return more
}

// patience orders the neighbours that wait for a mention.
func (n *Neighbor) patience() int {
	if n.owed {
		return -1
	}
	return n.asks
}
