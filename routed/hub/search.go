package hub

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
)

const (
	maxCandidates = 8
	// The test pings by default. One takes 3 ms of air on nRF24, and 200 on LoRa.
	pipeTestPings, loRaTestPings = 100, 5
	// registerTries outlast the hub's check for a stolen id.
	registerTries = checkTries + 1
	// keepChildrenFor is how many searches may fail before the children are let go.
	keepChildrenFor = 2
	// offerWindow is how long, in hops, answers to a discovery request may take.
	offerWindow = 10
	// crowdLimit bounds the other searching nodes that are counted.
	crowdLimit = 512
	// unseenCrowd lengthens an nRF24's longest pause, as it cannot hear how many others search.
	unseenCrowd = 16
	// betterBy is how much more of its pings a parent on the same level must answer.
	betterBy = 0.2
)

type phase uint8

const (
	resting phase = iota
	discovering
	trying
	registering
)

// search finds an endpoint its first parent, a new one, or a better one.
type search struct {
	phase phase
	due   mesh.Instant
	frame core.FrameID // the request or test ping that the MAC has
	next  int          // the id that an nRF24 asks next
	// candidates are the untested, best first. While registering, the first is the chosen.
	candidates []candidate
	passed     []candidate
	pingID     uint8
	pingSent   mesh.Instant
	tries      int
	failures   int
	doublings  int // of the pause between searches; news of a possible parent resets it
	yielded    int
	refused    bool      // by the hub, which is unlikely to relent soon
	shunned    [256]bool // let a registration go unanswered
	crowd      []uint32  // others that search in range, latest last
	problem    string    // why the node has no parent
}

type candidate struct {
	id, level      uint8
	snr            float64
	sent, answered int
	roundTrips     time.Duration
}

func (c candidate) quality() float64 { return float64(c.answered) / float64(max(c.sent, 1)) }

func (r *router) tickSearch() {
	if s := &r.search; r.due(s.due) {
		switch s.phase {
		case resting:
			r.discover()
		case discovering:
			r.rankCandidates()
			r.testNext()
		case trying:
			r.testNext()
		case registering:
			r.register()
		}
	}
}

// levelToBeat returns the level that a better parent is below, or 0 if there can be none.
func (r *router) levelToBeat() uint8 {
	if r.timing.pipes && len(r.children) == maxChildren {
		return 0 // no pipe is left for the answers
	}
	if 1-r.neighbors[r.parent].loss < r.settings.minQuality {
		return r.level + 1
	}
	return r.level - 1
}

func (r *router) discover() {
	if r.joined() && r.levelToBeat() == 0 {
		r.rest()
		return
	}
	if s := &r.search; r.yields(&s.yielded) {
		s.due = r.after(r.about(max(r.crowdPause(), r.timing.hops(loadMemory))))
		if r.joined() {
			s.due = r.after(r.about(r.settings.reconnectInterval / 2))
		}
		return
	}
	r.counters[countSearches]++
	r.search.phase, r.search.next = discovering, nobody
	if r.timing.pipes {
		r.search.next = 0 // an nRF24 has no address that all listen on, so each id is asked in turn
	}
	r.askNext()
}

func (r *router) request(step uint8) registration {
	b := registration{Step: step, Temp: r.temp, Registered: r.registered}
	if r.id != nobody {
		b.ID = r.id
	}
	return b
}

func (r *router) askNext() {
	s, b := &r.search, r.request(stepDiscover)
	b.Extra, b.Detail = nobody, uint8(min(s.failures, math.MaxUint8))
	if r.joined() {
		b.Level = max(r.levelToBeat(), 1)
	}
	to := uint8(s.next)
	s.next++
	s.frame, s.due = r.sendCasual(peer{id: to, guest: true}, pack(to, b), core.Frame{MaxWait: r.timing.hops(40)}), mesh.Never
}

// searchFrameEnded starts the wait for an answer once the question has left.
func (r *router) searchFrameEnded(report core.FrameReport) {
	s := &r.search
	if report.ID != s.frame || s.frame == 0 || report.Fate == core.FateDeferred {
		return
	}
	s.frame = 0
	switch {
	case report.Fate != core.FateSent:
		r.searchFailed("it could not send: " + report.Reason)
	case s.phase == trying:
		s.due = r.after(r.patiently(r.timing.hops(3)))
	case s.next < nobody:
		r.askNext()
	default:
		s.due = r.after(r.timing.hops(offerWindow))
	}
}

func (r *router) onOffer(b registration, signal mesh.Signal) {
	s := &r.search
	known := slices.ContainsFunc(s.candidates, func(c candidate) bool { return c.id == b.ID })
	if s.phase != discovering || b.Temp != r.temp || known || b.Extra >= maxLevel ||
		b.ID == r.id || b.ID == r.parent || r.routes[b.ID].valid || r.joined() && b.Extra >= r.levelToBeat() {
		return
	}
	r.noteHeard(b.ID, signal)
	s.candidates = append(s.candidates, candidate{id: b.ID, level: b.Extra, snr: signal.SNR})
	r.rankCandidates()
	s.candidates = s.candidates[:min(len(s.candidates), maxCandidates)]
}

func (r *router) rankCandidates() {
	rank := func(c candidate) int {
		if r.search.shunned[c.id] {
			return maxLevel + int(c.level)
		}
		return int(c.level)
	}
	slices.SortStableFunc(r.search.candidates, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(b.snr, a.snr))
	})
}

func (r *router) testPings() int {
	switch {
	case r.settings.testPings != 0:
		return int(r.settings.testPings)
	case r.timing.pipes:
		return pipeTestPings
	default:
		return loRaTestPings
	}
}

// testNext sends the next test ping. A node without a parent takes the first
// candidate that passes; one with a parent tests them all and takes the best.
func (r *router) testNext() {
	s, pings := &r.search, r.testPings()
	for ; len(s.candidates) > 0; s.candidates = s.candidates[1:] {
		c := &s.candidates[0]
		if atBest := float64(c.answered+pings-c.sent) / float64(pings); atBest < r.settings.minQuality {
			r.counters[countParentsFailed]++
			continue
		}
		if c.sent < pings {
			c.sent++
			s.pingID++
			request := pack(c.id, ping{Sender: r.linkID(), ID: s.pingID, Timestamp: r.temp})
			s.frame = r.sendCasual(peer{id: c.id, guest: true}, request, core.Frame{MaxWait: r.timing.hops(40), HushAfter: r.timing.ack})
			s.phase, s.pingSent, s.due = trying, r.now, mesh.Never
			return
		}
		if !r.joined() {
			s.phase, s.tries = registering, 0
			r.register()
			return
		}
		if c.level+1 < r.level || c.quality() >= 1-r.neighbors[r.parent].loss+betterBy {
			s.passed = append(s.passed, *c)
		}
	}
	if len(s.passed) == 0 || !r.joined() {
		r.searchFailed(fmt.Sprintf("no node in range has a way to the hub, room for a child and a link that carries %.0f%% of pings", 100*r.settings.minQuality))
		return
	}
	best := slices.MinFunc(s.passed, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(a.level, b.level), cmp.Compare(b.answered, a.answered), cmp.Compare(a.roundTrips, b.roundTrips))
	})
	s.phase, s.tries, s.candidates, s.passed = registering, 0, []candidate{best}, nil
	r.register()
}

func (r *router) onTestAnswer(b ping) {
	s := &r.search
	if s.phase != trying || b.Timestamp != r.temp || b.ID != s.pingID || b.Sender != s.candidates[0].id {
		return
	}
	s.candidates[0].answered++
	s.candidates[0].roundTrips += r.now.Sub(s.pingSent)
	r.testNext()
}

// register asks the chosen candidate to be the parent: through the hub if the
// node has none, and by a reconnect if it is only moving.
func (r *router) register() {
	s := &r.search
	c := s.candidates[0]
	if s.tries++; s.tries > registerTries {
		s.shunned[c.id] = true
		r.dropCandidate()
		return
	}
	b := r.request(stepRegister)
	b.Boot = r.boot
	p := pack(c.id, b)
	if r.joined() {
		p = pack(r.id, connection{Temp: r.temp, Boot: r.boot})
	}
	r.enqueue(peer{id: c.id, guest: true}, p, nil)
	s.due = r.after(r.patiently(r.timing.verdict(int(c.level) + 1)))
}

func (r *router) dropCandidate() {
	s := &r.search
	r.closeLane(peer{id: s.candidates[0].id, guest: true})
	s.candidates = s.candidates[1:]
	r.testNext()
}

func (r *router) onOwnVerdict(b registration) {
	s := &r.search
	if r.isHub() || b.Temp != r.temp || b.Boot != r.boot {
		return
	}
	if b.Extra == 0 {
		if s.phase == registering {
			r.onRejection(b.Detail)
		}
		return
	}
	parent := b.Detail
	if b.ID == hubID || parent == nobody || parent == b.ID || parent == r.parent || b.Level >= maxLevel || r.id != nobody && b.ID != r.id {
		return
	}
	expected := s.phase == registering && s.candidates[0].id == parent
	if r.joined() && !expected {
		r.announce() // an earlier try has succeeded after all, and turned the routes its way
		return
	}
	if expected {
		r.neighbors[parent].loss = 1 - s.candidates[0].quality()
	}
	r.endSearch()
	if r.id == nobody {
		r.id = b.ID
		r.saveNode()
	}
	r.registered, *s = true, search{}
	r.attach(parent, b.Level)
	r.expectPing(b.Round)
	r.advertise()
	r.rest()
}

func (r *router) onRejection(reason uint8) {
	r.counters[countRejected]++
	var why string
	switch {
	case reason == rejectNoHub:
		r.search.shunned[r.search.candidates[0].id] = true
		fallthrough
	case reason == rejectNoRoom, r.joined():
		r.dropCandidate()
		return
	case reason == rejectHubFull:
		why = fmt.Sprintf("the hub refused it: all %d ids are taken", maxEndpoints)
	case r.static:
		why = fmt.Sprintf("the hub refused it: another node answers to id %d; choose another --address, or none", r.id)
	default:
		r.warn("the hub says that another node answers to this node's id: asking for a new one")
		r.releaseChildren()
		r.forgetIdentity()
		r.searchFailed("it is asking for a new id")
		return
	}
	if why != r.search.problem {
		r.warn("this node cannot join: %s", why)
	}
	r.releaseChildren()
	r.registered, r.search.refused, r.search.problem = false, true, why
	r.searchFailed(why)
}

func (r *router) endSearch() {
	s := &r.search
	if s.phase == registering {
		r.closeLane(peer{id: s.candidates[0].id, guest: true})
	}
	r.withdraw(s.frame)
	s.phase, s.frame, s.candidates, s.passed = resting, 0, nil, nil
}

func (r *router) searchFailed(why string) {
	s := &r.search
	s.phase = resting
	r.endSearch()
	if !r.joined() {
		if !s.refused {
			s.problem = why
		}
		s.doublings = min(s.doublings+1, 20)
		if s.failures++; s.failures >= keepChildrenFor {
			r.releaseChildren()
		}
	}
	r.rest()
}
