package spanning

import (
	"crypto/ed25519"
	"slices"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/locate"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

// serialLeap is how far past an echoed serial a node resumes: it may have
// numbered messages after the last Pulse that the neighbour heard.
const serialLeap = 4096

// HearPulse takes in a neighbour's Pulse.
func (t *Tree) HearPulse(now mesh.Instant, p *wire.Pulse, signal mesh.Signal, backhaul bool) {
	n := t.authenticate(now, p, signal)
	if n == nil {
		return
	}
	if n.last != nil && p.From != n.Link {
		n.twoWay, n.asks, n.resuming, n.probe, n.failures = false, 0, true, nil, 0
		n.owed, t.pulser.keyWanted = true, true // it has forgotten this node
	}
	// Two live neighbours with one name would both take the other's packets.
	n.clash = p.From == t.link || slices.ContainsFunc(t.neighbors, func(other *Neighbor) bool {
		return other != n && other.Link == p.From && other.twoWay && other.pulseAt > n.pulseAt
	})
	n.Link, n.Signal, n.last, n.pulseAt, n.HeardAt, n.lost, n.echoAt = p.From, signal, p, now, now, false, 0
	n.Backhaul = backhaul
	t.strangers = slices.DeleteFunc(t.strangers, func(s *stranger) bool { return s.link == p.From })
	if p.Tree != nil {
		if n.state != nil && (n.state.Root != p.Tree.Root || n.state.Path != p.Tree.Path) {
			t.keep(now, &n.former, n.state)
		}
		n.state, n.resuming = p.Tree, false
	}
	t.hearMentions(now, n, p)
	if c := t.child(n.ID); c == nil || !t.mayBeReplayed(n) {
		if c != nil {
			c.link = n.Link
		}
		if p.Tree != nil {
			t.hearChild(now, n)
		}
	}
	t.reconsider(now)
	switch {
	case n.owed || n.clash || !n.twoWay && n.asks < eagerAsks:
		t.answer(now, everyone)
	case p.Tree != nil && !t.restart.waiting && !t.guest && (n == t.parent) != (t.listing(n) >= 0):
		t.answer(now, few) // it has missed this node's coming or going
	case n.twoWay && p.Tree != nil && outranks(t.claim, p.Tree.Claim) && !t.related(n):
		t.answer(now, everyone) // it may not know of the better tree
	}
	t.pulser.reschedule(t)
	t.sweepAt, t.work.Rerouted = now, true
}

// authenticate returns the neighbour that signed a new Pulse, or nil.
func (t *Tree) authenticate(now mesh.Instant, p *wire.Pulse, signal mesh.Signal) *Neighbor {
	if p.Key == nil {
		for _, n := range t.neighbors {
			if n.Link == p.From && p.Verify(t.config.Verify, n.Key) {
				return t.ifNewer(now, n, p)
			}
		}
		t.hearStranger(now, p, signal)
		return nil
	}
	id := locate.IDOf(p.Key)
	if id == t.id || !p.Verify(t.config.Verify, p.Key) {
		t.counters.BadPulses++
		return nil
	}
	if n := t.Neighbor(id); n != nil {
		return t.ifNewer(now, n, p)
	}
	if slices.ContainsFunc(t.departed, func(d departed) bool { return d.id == id && d.link == p.From && p.Serial <= d.serial }) {
		t.counters.ReplayedPulses++
		return nil
	}
	return t.admit(id, p.Key)
}

func (t *Tree) ifNewer(now mesh.Instant, n *Neighbor, p *wire.Pulse) *Neighbor {
	if p.Serial > n.last.Serial {
		return n
	}
	t.counters.ReplayedPulses++
	// Under another name it may be no replay, but a node restored from a backup.
	if p.From != n.Link && n.echoAt == 0 && (n.echoedAt == 0 || now.Sub(n.echoedAt) > 4*t.crowdWindow()) {
		n.echoAt, t.sweepAt = now.Add(1+t.jitter(t.crowdWindow())), now
	}
	return nil
}

// hearStranger asks for the key of a Pulse that no known key has signed.
func (t *Tree) hearStranger(now mesh.Instant, p *wire.Pulse, signal mesh.Signal) {
	if slices.ContainsFunc(t.neighbors, func(n *Neighbor) bool { return n.Link == p.From }) {
		t.counters.BadPulses++
	}
	i := slices.IndexFunc(t.strangers, func(s *stranger) bool { return s.link == p.From })
	if i < 0 {
		t.strangers = mesh.AppendBounded(t.strangers, &stranger{link: p.From}, maxStrangers)
		i = len(t.strangers) - 1
	}
	s := t.strangers[i]
	s.margin, s.heard = t.margin(signal), true
	if slices.ContainsFunc(p.Mentions, func(m wire.Mention) bool { return m.Link == t.link }) {
		s.asks = 0 // it hears this node, so asking will work
	}
	if s.asks < eagerAsks {
		t.answer(now, everyone)
	}
}

// hearMentions learns whether n hears this node. Names are drawn at each start,
// so a Pulse recorded before that proves nothing.
func (t *Tree) hearMentions(now mesh.Instant, n *Neighbor, p *wire.Pulse) {
	heard := p.Tree != nil && (p.Tree.HasParent && p.Tree.Parent == t.link ||
		slices.ContainsFunc(p.Tree.Children, func(c wire.Child) bool { return c.Link == t.link }))
	for _, m := range p.Mentions {
		if m.Link != t.link {
			continue
		}
		heard, n.margin, n.owed = true, m.Margin, n.owed || m.Asking
		t.pulser.keyWanted = t.pulser.keyWanted || m.NeedsKey
		if m.Clash && now.Sub(t.linkAt) > 4*t.crowdWindow() {
			t.rename(now)
			return
		}
	}
	if heard && !n.twoWay {
		n.twoWay, n.proven, n.failures, n.probe = true, true, 0, nil
		t.work.Met = append(t.work.Met, n.ID)
		// New neighbours may mean that this node has been carried away from its parent.
		if t.parent != nil && t.parent != n && t.parent.probe == nil && now.Sub(t.parent.HeardAt) > t.timing.quietest()/8 {
			t.startProbe(now.Add(t.jitter(t.crowdWindow())), t.parent)
		}
	}
}

// rename draws a new link name, and meets every neighbour again.
func (t *Tree) rename(now mesh.Instant) {
	t.restart.formerLink, t.link, t.linkAt = t.link, wire.LinkID(t.config.Rand.Uint32()), now
	for _, n := range t.neighbors {
		n.twoWay, n.asks = false, 0
	}
	t.announce(now, everyone)
}

// HearEcho takes in a Pulse that a neighbour has sent back to its author.
func (t *Tree) HearEcho(now mesh.Instant, echo *wire.Echo) {
	for _, n := range t.neighbors {
		if n.Link == echo.Pulse.From {
			n.echoAt = 0 // one is enough
		}
	}
	p, serial := echo.Pulse, t.config.Serial
	if p.From != t.link && p.Serial+serialLeap/2 > serial.last && p.Verify(t.config.Verify, ed25519.PublicKey(t.config.Identity[ed25519.SeedSize:])) {
		serial.last = p.Serial + serialLeap
		if t.parent == nil {
			t.claim.Sequence = serial.Next()
		}
		for _, n := range t.neighbors {
			n.asks = 0
		}
		t.pulser.keyWanted = true
		t.announce(now, few)
	}
}
