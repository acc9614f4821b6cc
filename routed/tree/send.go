package tree

import (
	"math"
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/locate"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/routed/tree/internal/seal"
	"github.com/larchmesh/larch/routed/tree/internal/spanning"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

const (
	// maxSetbacks is how many failed attempts end a round.
	maxSetbacks = 4
	// resolveHops is how many hop times the directory gets, for all three replicas.
	resolveHops = 300
	// An origin waits for a reply this many times the round trip of a quiet mesh, and
	// longer after slow ones. Relays retry and report by themselves, so it only has
	// to cover a lost reply or a relay that dies.
	leastPatience = 8
	mostPatience  = 128
	// On a channel that is in use all the time, the first wait would be this much longer.
	busyPatience = 100
	// Each timeout makes the next wait this many times longer: if the cause is a
	// long queue, every repeat lengthens it.
	patienceGrowth = 3
	// Queues drain at the speed of the air, so on a fast modem no wait need be long.
	longestWaitFrames = 1000

	stateQueued    = larchv1.MessageState_MESSAGE_STATE_QUEUED
	stateSent      = larchv1.MessageState_MESSAGE_STATE_SENT
	stateDelivered = larchv1.MessageState_MESSAGE_STATE_DELIVERED
	stateFailed    = larchv1.MessageState_MESSAGE_STATE_FAILED
)

// An exchange is one round of attempts at a message, or one probe.
type exchange struct {
	message   *larchv1.Message // nil for a probe
	probe     *probeCall
	to        locate.ID
	token     token
	plaintext []byte
	digest    seal.Digest
	trace     core.TraceID

	stage    stage
	dueAt    mesh.Instant
	peer     *peer
	packet   *packet // the latest, while the first hop has yet to take it
	attempt  uint8
	setbacks int
	timeouts int // the setbacks that were silence
	beat     uint32
	since    mesh.Instant // when the stage began
	transfer *transfer

	firstSentAt mesh.Instant
	quietTrip   time.Duration
}

type stage uint8

const (
	stageStarting  stage = iota // the next attempt starts at dueAt
	stageResolving              // the directory is looking for the destination
	stageSending                // a packet is on its way, or its reply is
	stagePacing                 // the next fragment leaves at dueAt
	stageOver
)

func (r *router) submit(submit core.Submit) {
	message := submit.Message
	t, ok := parseToken(submit.Token)
	if ok && isCast(message.GetTo()) {
		r.submitCast(message, t)
		return
	}
	to, err := locate.ParseID(message.GetTo())
	if !ok || err != nil {
		r.out.Progress = append(r.out.Progress, core.Progress{ID: message.GetId(), State: stateFailed, Reason: "it was not written for the tree protocol"})
		return
	}
	r.begin(&exchange{message: message, to: to, token: t, plaintext: plaintextOf(message)})
}

func (r *router) begin(x *exchange) {
	x.digest, x.trace = seal.DigestOf(x.token.Flow, x.plaintext), traceOf(x.token.Flow, r.id.Short(), x.to.Short())
	// Relays may still know the last round's attempts, so this one starts elsewhere.
	x.attempt, x.dueAt = uint8(r.rand.IntN(wire.Attempts)), r.now
	r.exchanges = append(r.exchanges, x)
}

func (r *router) cancel(id string) {
	for _, x := range r.exchanges {
		if x.message.GetId() == id {
			r.end(x)
		}
	}
	r.cancelCast(id)
}

func (r *router) advanceExchanges() {
	for _, x := range r.exchanges {
		for x.stage != stageOver && x.dueAt <= r.now {
			switch x.stage {
			case stageStarting:
				r.attempt(x)
			case stageResolving:
				r.stall(x, "the directory did not answer")
			case stagePacing:
				r.sendPart(x)
			default:
				r.timeOut(x)
			}
		}
	}
	r.exchanges = slices.DeleteFunc(r.exchanges, func(x *exchange) bool { return x.stage == stageOver })
}

func (x *exchange) enter(stage stage, now, dueAt mesh.Instant) {
	x.stage, x.since, x.dueAt = stage, now, dueAt
}

// attempt finds the destination if need be, and sends.
func (r *router) attempt(x *exchange) {
	place, direct := r.tree.Place(), r.tree.Neighbor(x.to)
	if x.peer = r.peers.find(x.to); direct != nil && direct.Usable() {
		x.peer = r.peerOf(direct.Key)
		if path, placed := direct.Path(); placed && place.Size > 1 {
			x.peer.location = location{known: true, root: rootTag(place), path: path, sequence: x.peer.location.sequence}
		}
	} else if !slices.ContainsFunc(r.tree.Neighbors(), (*spanning.Neighbor).Usable) {
		r.stall(x, "no neighbour is in range")
		return
	} else if r.locates(x.peer) {
		x.beat = 0
	} else if !place.Placed || place.Size == 1 {
		r.stall(x, "the mesh is still forming")
		return
	} else {
		x.enter(stageResolving, r.now, r.now.Add(resolveHops*r.timing.Hop()))
		r.progress(x, core.Progress{State: stateQueued, Reason: "looking the destination up in the directory"})
		r.resolve(x)
		return
	}
	if r.remember(x.peer); r.keys(x.peer) == nil {
		r.fail(x, "the destination's key is not a valid one")
		return
	}
	if x.token.Counter == 0 {
		r.number(x)
	}
	x.attempt = (x.attempt + 1) % wire.Attempts
	r.sendWhole(x)
}

// locates reports whether a peer's last known address is on a map that this node still has.
func (r *router) locates(p *peer) bool {
	if p == nil || !p.location.known {
		return false
	}
	place := r.tree.Place()
	former, left := r.tree.FormerRoot(r.now)
	return place.Placed && p.location.root == rootTag(place) || left && p.location.root == uint16(former>>16)
}

func (r *router) number(x *exchange) {
	x.token.Counter = r.serial.Next() + x.peer.offset
	if x.message != nil {
		x.peer.numbered++
		x.token.Boot, x.token.Numbered = r.boot, x.peer.numbered
		r.progress(x, core.Progress{State: stateQueued, Reason: "waiting for the channel", Token: x.token.bytes()})
	}
}

func (r *router) resolve(x *exchange) {
	r.tell(&larchv1.DirectoryInput{Kind: &larchv1.DirectoryInput_Resolve{Resolve: &larchv1.ResolveRequest{Address: x.to[:], Beat: x.beat}}})
}

// resolveAgain repeats the open questions to a directory that has restarted.
func (r *router) resolveAgain() {
	for _, x := range r.exchanges {
		if x.stage == stageResolving {
			r.resolve(x)
		}
	}
}

func (r *router) resolved(id locate.ID, encoded []byte) {
	record, err := locate.ParseRecord(encoded)
	found := err == nil && record.ID() == id
	if found {
		p := r.peerOf(record.Key)
		if record.Sequence > p.location.sequence {
			r.out.Reachable = append(r.out.Reachable, id.Address())
		}
		p.location = location{known: true, root: record.Root, path: record.Path, sequence: record.Sequence}
		r.remember(p)
	}
	for _, x := range r.exchanges {
		if x.to != id || x.stage != stageResolving || found && record.Sequence <= x.beat {
			continue
		}
		span := core.Span{Trace: x.trace, Name: "lookup", Duration: r.now.Sub(x.since), Peer: id.Address()}
		switch {
		case found && record.Root == rootTag(r.tree.Place()):
			x.enter(stageStarting, r.now, r.now)
		case x.beat > 0:
			span.Problem = "the destination is not at its last known place, and has published no other"
		default:
			span.Problem = "the directory does not know the destination"
		}
		if r.span(span); span.Problem != "" {
			r.stall(x, span.Problem)
		}
	}
}

func (r *router) intro() *wire.Intro {
	place := r.tree.Place()
	return &wire.Intro{Key: r.publicKey(), Root: rootTag(place), Path: place.Path}
}

func (r *router) dataFor(x *exchange) *wire.Data {
	priority := x.message.GetPriority()
	return &wire.Data{
		Tree: wire.TreeOf(x.peer.location.root), Path: x.peer.location.path, To: x.to.Short(), From: r.id.Short(), Counter: x.token.Counter,
		Urgent: priority == larchv1.Priority_PRIORITY_HIGH || x.probe != nil && x.probe.urgent,
		Bulk:   priority == larchv1.Priority_PRIORITY_LOW,
	}
}

// sendWhole sends a message in one packet if it fits. Otherwise it starts on the
// fragments, after a probe that makes this node known: they have no room for its key.
func (r *router) sendWhole(x *exchange) {
	data := r.dataFor(x)
	if !x.peer.knowsUs {
		data.Intro = r.intro()
	}
	switch {
	case x.message != nil && len(x.plaintext) <= r.room(data):
		r.sendData(x, data, x.plaintext)
	case x.message != nil && x.peer.knowsUs:
		r.startTransfer(x)
	default:
		if data.Probe = true; x.probe != nil && x.probe.trace {
			data.Trail = new(wire.Trail)
		}
		r.sendData(x, data, x.digest[:])
	}
}

// sendData seals and sends one packet of an exchange.
func (r *router) sendData(x *exchange, data *wire.Data, plaintext []byte) {
	id, attempt := x.token.Flow^uint32(data.Part), x.attempt
	data.Sealed = x.peer.pair.Out.Seal(data.Header(id), plaintext)
	f := r.flows.add(&flow{flowKey: flowKey{id, attempt}, seenAt: r.now, trace: x.trace})
	// A late receipt needs only the message's name and digest, not its body.
	late := &exchange{message: &larchv1.Message{Id: x.message.GetId(), Receipt: x.message.GetReceipt()}, peer: x.peer, digest: x.digest, stage: stageOver}
	f.onReturn = func(body wire.Body, signal mesh.Signal) {
		if i := slices.IndexFunc(r.exchanges, func(x *exchange) bool { return x.digest == late.digest && x.stage != stageOver }); i >= 0 {
			r.hearReply(r.exchanges[i], late.peer, attempt, body, signal)
		} else {
			r.hearReply(late, late.peer, attempt, body, signal)
		}
	}
	p := &packet{
		Packet: wire.Packet{Attempt: attempt, Flow: id, Body: data}, priority: priorityOf(data), trace: x.trace, own: true,
		route: r.routeData(data, r.tree.Neighbor(x.to)),
	}
	p.onFailed = func(cause wire.Cause) { r.setBack(x, cause) }
	p.onReport = func(report core.FrameReport) { r.reportSent(x, p, report) }
	p.onTaken = func(n *spanning.Neighbor) {
		f.next, f.strict, x.packet = n, p.Strict, nil
		if x.dueAt = r.now.Add(r.replyTime(x, p.airtime)); data.Parts > 0 && !data.Poll {
			x.stage, x.dueAt = stagePacing, r.now.Add(r.partGap(x, p.airtime))
		}
	}
	if x.enter(stageSending, r.now, mesh.Never); x.firstSentAt == 0 || data.Parts > 0 {
		x.firstSentAt = r.now
	}
	x.packet = p
	r.carry(p, false)
}

func (r *router) reportSent(x *exchange, p *packet, report core.FrameReport) {
	switch data := p.Body.(*wire.Data); {
	case report.Fate == core.FateDeferred:
		r.reportDutyWait(report)
	case report.Fate != core.FateSent:
		r.progress(x, core.Progress{State: stateQueued, Reason: report.Reason})
	case p.tries == 0 && x.probe != nil:
		x.probe.sentAt = r.now.Add(-p.airtime)
	case data.Parts > 0:
		r.progress(x, core.Progress{State: stateSent, Reason: "sending its fragments"})
	case x.message.GetReceipt() && !data.Probe:
		r.progress(x, core.Progress{State: stateSent, Reason: "waiting for the receipt"})
	case !data.Probe:
		r.progress(x, core.Progress{State: stateSent})
	}
}

// reportDutyWait gives every message that has yet to leave the reason why.
func (r *router) reportDutyWait(report core.FrameReport) {
	for _, x := range r.exchanges {
		if report.Fate == core.FateDeferred && (x.packet != nil || x.stage == stageResolving) {
			r.progress(x, core.Progress{State: stateQueued, Reason: report.Reason})
			if x.stage == stageResolving {
				x.dueAt = max(x.dueAt, r.now.Add(report.Wait+resolveHops*r.timing.Hop()))
			}
		}
	}
}

// hopsTo bounds the hops to an exchange's destination.
func (r *router) hopsTo(x *exchange) int {
	if n := r.tree.Neighbor(x.to); n != nil && n.Usable() {
		return 1
	}
	return max(r.tree.Place().Path.Distance(x.peer.location.path), 1)
}

func (r *router) replyTime(x *exchange, airtime time.Duration) time.Duration {
	x.quietTrip = (airtime + r.timing.Short + 2*r.timing.Turnaround) * time.Duration(r.hopsTo(x)+2)
	patience := max(3*r.slowness, leastPatience+busyPatience*r.noteBusy(0))
	patience = min(patience*math.Pow(patienceGrowth, float64(x.timeouts)), mostPatience)
	if x.probe != nil {
		patience = leastPatience
	}
	return max(min(time.Duration(patience*float64(x.quietTrip)), longestWaitFrames*r.timing.Frame), leastPatience*x.quietTrip)
}

// hurryExchanges cuts the waits for replies short when the mesh has changed, as
// what was lost in the old one will not come.
func (r *router) hurryExchanges() {
	for _, x := range r.exchanges {
		if x.stage == stageSending && x.packet == nil {
			x.timeouts, x.dueAt = 0, min(x.dueAt, r.now.Add(leastPatience*x.quietTrip))
		}
	}
}

// noteTrip learns from a reply how much slower than a quiet mesh this one is.
func (r *router) noteTrip(x *exchange) {
	const memory = 0.85
	if x.quietTrip > 0 {
		r.slowness = max(memory*r.slowness, float64(r.now.Sub(x.firstSentAt))/float64(x.quietTrip))
	}
}

func (r *router) progress(x *exchange, progress core.Progress) {
	if progress.ID = x.message.GetId(); progress.ID != "" {
		r.out.Progress = append(r.out.Progress, progress)
	}
}

func (r *router) end(x *exchange) {
	r.recall(x)
	x.stage = stageOver
}

// recall takes back a packet that has not passed the first hop.
func (r *router) recall(x *exchange) {
	if x.packet != nil {
		r.drop(x.packet)
		x.packet = nil
	}
}

// stall ends a round that may do better later.
func (r *router) stall(x *exchange, reason string) {
	r.end(x)
	r.progress(x, core.Progress{State: stateQueued, Reason: reason, Stalled: true})
	r.refuseProbe(x, reason)
}

// fail ends a message for good.
func (r *router) fail(x *exchange, reason string) {
	r.end(x)
	r.progress(x, core.Progress{State: stateFailed, Reason: reason})
	r.refuseProbe(x, reason)
}
