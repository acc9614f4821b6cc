package flood

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/loraconfig"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// The devices' timing.
const (
	ackDelay        = 1500 * time.Millisecond
	traceReplyDelay = 2500 * time.Millisecond
	resendJitter    = time.Second
	// A sensor frame pays these out of its TTL, besides the time that it waits.
	relayCost = 200 * time.Millisecond
	sendCost  = time.Millisecond
)

// How many messages are remembered across restarts. Sensor frames and broadcasts
// are repeated for minutes and texts for days, so they must not push texts out.
const (
	textMemory  = 4096
	briefMemory = 1024
	sentMemory  = 2048
)

type router struct {
	self       address
	addressSet bool
	link       core.Link
	rand       *rand.Rand

	flags, changes *larchv1.FloodSettings
	settings       settings

	queue                queue
	seenTexts, seenBrief *memory
	// awaited holds the destination and outbox id of each unconfirmed message.
	awaited *memory
	passed  *memory // texts of others, as noteRound knows them; not saved
	storing *entry  // the arrival that waits for Stored
	probes  []*probe
	peers   map[address]*peer
	// traffic counts the new frames, heard or made, that take a place in a
	// device's queue.
	traffic  uint64
	counters [counterCount]uint64

	lastFrame    core.FrameID
	started, now mesh.Instant
	running      bool
	out          core.Output
}

func newRouter(config core.RouterConfig, flags *larchv1.FloodSettings) (core.Router, error) {
	saved := make(map[string][]byte)
	for _, s := range config.Saved {
		if len(s.Value) > 0 && s.Value[0] == savedVersion {
			saved[s.Key] = s.Value[1:]
		}
	}
	r := &router{
		link: config.Link, rand: config.Rand, flags: flags, peers: make(map[address]*peer),
		seenTexts: loadMemory("text/", textMemory, saved),
		seenBrief: loadMemory("brief/", briefMemory, saved),
		awaited:   loadMemory("sent/", sentMemory, saved),
		passed:    loadMemory("", passedMemory, nil),
	}
	if err := r.loadSettings(saved); err != nil {
		return nil, err
	}
	if err := r.chooseAddress(config, saved[savedAddress]); err != nil {
		return nil, err
	}
	r.warn("flood's cipher reuses one keystream and authenticates nothing: one known text exposes all others, " +
		"anyone can forge a message or an ACK, and nodes acknowledge even what they cannot read")
	if r.settings.GetKey() == factoryKey {
		r.warn("flood started with the devices' factory key, which is public: set --flood-key to your mesh's own")
	}
	r.out.Standing = &core.Standing{Joined: true} // there is nothing to join
	return r, nil
}

func (r *router) Address() mesh.Address { return r.self.spelled() }
func (r *router) Station() uint16       { return uint16(r.self) }

func (r *router) Step(now mesh.Instant, event core.Event) core.Output {
	if r.now = now; !r.running {
		r.started, r.running = now, true
	}
	switch event := event.(type) {
	case core.Heard:
		r.hear(event)
	case core.Stored:
		r.stored(event.OK)
	case core.FrameReport:
		r.report(event)
	case core.Link:
		r.link = event
	case core.Submit:
		r.submit(event)
	case core.Cancel:
		r.cancel(event.ID)
	case core.Call:
		r.call(event)
	}
	wake := min(r.advanceProbes(), r.advanceQueue())
	out := r.out
	r.out, out.Wake = core.Output{}, wake
	return out
}

func (r *router) advanceQueue() mesh.Instant {
	if r.queue.any(func(e *entry) bool { return e.due <= r.now }) {
		for _, e := range slices.Clone(r.queue.entries) {
			if e.due <= r.now {
				r.advance(e)
			}
		}
	}
	wake := mesh.Never
	for _, e := range r.queue.entries {
		wake = min(wake, e.due)
	}
	return wake
}

// advance takes an entry's next step, which is due.
func (r *router) advance(e *entry) {
	switch {
	case e.state == stateDeleted:
		r.queue.remove(e)
	case e.round != nil && e.round.held && !r.mayRepeat(e):
		r.enter(e, e.state, mesh.Never)
		r.fail(e, "no ACK came"+reasonForgotten)
	case e.round != nil && e.round.held:
		r.startRound(e)
		r.transmit(e)
	case e.sending() && e.sendsLeft > 0 && (e.kind != kindSensor || e.life > 0):
		r.transmit(e)
	case e.round != nil:
		r.endRound(e)
	default:
		r.retire(e)
	}
}

func (r *router) newEntry(f frame, signal *mesh.Signal) *entry {
	e := &entry{
		frame: f, signal: signal, radio: loraconfig.Of(r.link.Modem),
		state: stateDone, changed: r.now, due: mesh.Never, life: seconds(uint32(f.ttl)),
	}
	if f.kind.isMessage() || f.kind == kindTraceReply {
		r.traffic++
	}
	r.queue.add(e)
	return e
}

// schedule starts an entry's sends after delay, or at once if its priority is high.
func (r *router) schedule(e *entry, delay time.Duration) {
	if e.priority == highPriority {
		delay = 0
	}
	e.sendsLeft = r.settings.GetResendCount()
	r.enter(e, stateNew, r.now.Add(delay))
}

// enter puts an entry in a state, and takes back a frame that has not left.
func (r *router) enter(e *entry, s state, due mesh.Instant) {
	if e.queued != 0 {
		r.out.Withdraw = append(r.out.Withdraw, e.queued)
	}
	e.state, e.changed, e.due, e.queued = s, r.now, due, 0
}

// retire ends an entry's sends. Its id stays known for a while.
func (r *router) retire(e *entry) {
	if e.received {
		r.enter(e, stateDone, mesh.Never)
		return
	}
	r.enter(e, stateDeleted, r.now.Add(r.settings.deleteWait()))
}

func (r *router) transmit(e *entry) {
	r.lastFrame++
	out := core.Frame{ID: r.lastFrame, Kind: e.kind.String(), Priority: core.PriorityNormal, Trace: e.trace()}
	if e.round == nil {
		// A copy that leaves after others have forgotten its id would flood anew.
		out.MaxWait = r.settings.repeatSpan() + r.link.AccessDelay
	}
	if e.kind == kindSensor {
		out.MaxWait = e.life + r.link.AccessDelay
		e.life = max(e.life-r.now.Sub(e.changed)-sendCost, 0)
		e.ttl = uint16(e.life / time.Second)
	}
	switch {
	case e.kind == kindAck && e.sends == 0:
		out.Priority = core.PriorityAck
	case e.priority == highPriority:
		out.Priority = core.PriorityControl
	case e.round != nil && e.round.low:
		out.Priority = core.PriorityBulk
	}
	out.Data = e.encode()
	e.queued, e.changed, e.due = out.ID, r.now, mesh.Never
	r.out.Send = append(r.out.Send, out)
}

func (r *router) report(report core.FrameReport) {
	at := slices.IndexFunc(r.queue.entries, func(e *entry) bool { return e.queued != 0 && e.queued == report.ID })
	if at < 0 {
		return
	}
	e := r.queue.entries[at]
	if report.Fate == core.FateDeferred {
		r.tell(e, report.Reason)
		return
	}
	span := core.Span{Trace: e.trace(), Name: "flood.relay", Duration: r.now.Sub(e.changed), Peer: e.to.spelled(), Attempt: e.sends + 1, Problem: report.Reason}
	if e.own() {
		span.Name = "flood.send"
	}
	if e.kind == kindAck {
		span.Name += "_ack"
	}
	r.out.Spans = append(r.out.Spans, span)

	pause := r.settings.resendTimeout() + time.Duration(r.rand.Int64N(int64(resendJitter)))
	e.life = max(e.life-r.now.Sub(e.changed), 0)
	e.sendsLeft, e.queued, e.changed, e.due = e.sendsLeft-1, 0, r.now, r.now.Add(pause)
	if report.Fate != core.FateSent {
		r.counters[framesUnsent]++
		r.tell(e, "not sent: "+report.Reason)
		return
	}
	if e.priority == highPriority && e.sendsLeft > 0 {
		e.due = r.now
	}
	if e.sends++; e.sends == 1 && !e.own() {
		r.counters[framesRelayed]++
	}
	e.state = stateSent
	if e.round != nil && !e.repeatable() {
		r.markReached(e)
	}
	r.noteProbeSent(e)
	r.tell(e, "waiting to hear it relayed or confirmed")
}

// newID draws an id of five or more digits, so that an ACK's decimal form can
// never be taken for four binary bytes.
func (r *router) newID() uint32 {
	for {
		key := frameKey{from: r.self, id: r.rand.Uint32()}
		if _, used := r.awaited.get(key); key.id >= 10_000 && !used && r.queue.byKey[key] == nil {
			return key.id
		}
	}
}

func (r *router) frameLimit() int { return min(maxFrame, r.link.MaxFrame) }

func (r *router) warn(format string, args ...any) {
	r.out.Warnings = append(r.out.Warnings, fmt.Sprintf(format, args...))
}
