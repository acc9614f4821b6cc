package tree

import (
	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

// setbackHops is how many hop times an origin waits after a relay has given up.
const setbackHops = 10

// hearReply takes in what came back for one of an exchange's packets, sent to p.
func (r *router) hearReply(x *exchange, p *peer, attempt uint8, body wire.Body, signal mesh.Signal) {
	current := (x.stage == stageSending || x.stage == stagePacing) && attempt == x.attempt
	switch body := body.(type) {
	case *wire.Notice:
		if current {
			r.setBack(x, body.Cause)
		}
	case *wire.Receipt:
		if !p.pair.Out.Check(body.Tag, wire.KindReceipt, x.digest, nil) || x.probe != nil {
			r.counters.forged++
			return
		}
		r.introduced(p)
		r.noteTrip(x)
		r.span(core.Span{Trace: x.trace, Name: "receipt", Peer: p.id.Address(), Signal: &signal})
		if r.end(x); x.message.GetReceipt() {
			r.progress(x, core.Progress{State: stateDelivered})
		} else {
			r.progress(x, core.Progress{State: stateSent, Final: true})
		}
	case *wire.Answer:
		if !p.pair.Out.Check(body.Tag, wire.KindAnswer, x.digest, body.Content()) {
			r.counters.forged++
			return
		}
		if r.introduced(p); x.stage == stageSending || x.stage == stagePacing {
			r.hearAnswer(x, body, signal)
		}
	}
}

// introduced notes that a peer has this node's key.
func (r *router) introduced(p *peer) {
	if !p.knowsUs || !p.addressed {
		p.knowsUs, p.addressed = true, true
		r.savePeer(p)
	}
}

func (r *router) hearAnswer(x *exchange, answer *wire.Answer, signal mesh.Signal) {
	switch {
	case x.probe != nil:
		r.answerProbe(x, answer, signal)
	case answer.Verdict == wire.VerdictParts:
		r.hearParts(x, answer)
	case answer.Verdict == wire.VerdictTooOld:
		r.renumber(x, answer.Number)
	case x.transfer == nil:
		r.recall(x)
		x.enter(stageStarting, r.now, r.now)
	}
}

// renumber answers the destination's word that a message's counter is one that it
// can no longer tell from a replay. That happens after restoring a backup.
func (r *router) renumber(x *exchange, highest uint64) {
	if x.token.Counter > highest {
		return // about an earlier counter of the same message
	}
	if highest >= maxOffset {
		r.fail(x, "the destination demands a message counter beyond any that this node has used")
		return
	}
	if next := r.serial.Next() + x.peer.offset; next <= highest {
		x.peer.offset += highest - next + 1
		r.savePeer(x.peer)
	}
	// Had it arrived in this run, it would still be in the destination's window.
	if x.token.Boot != r.boot || x.peer.numbered-x.token.Numbered >= windowSize/2 {
		r.fail(x, "it is too old to retry safely, and may have arrived before: send it anew if it matters")
		return
	}
	r.recall(x)
	x.token.Counter = 0
	x.enter(stageStarting, r.now, r.now)
}

func (r *router) timeOut(x *exchange) {
	if x.message != nil && !x.message.GetReceipt() && x.transfer == nil && x.peer.knowsUs {
		// No relay has complained, and nothing else will come.
		r.end(x)
		r.progress(x, core.Progress{State: stateSent, Final: true})
		return
	}
	if x.timeouts++; r.countSetback(x, "no receipt came") {
		x.enter(stageStarting, r.now, r.now)
	}
}

// setBack reacts to a packet that went no further.
func (r *router) setBack(x *exchange, cause wire.Cause) {
	switch cause {
	case wire.CauseNoRoom:
		r.stall(x, "the destination cannot store it just now")
	case wire.CauseStranger:
		if x.peer.knowsUs = false; r.countSetback(x, "the destination does not know this node") {
			x.enter(stageStarting, r.now, r.now)
		}
	case wire.CauseMoved:
		// Another message may have found a newer place already.
		if location := &x.peer.location; x.packet != nil || location.known {
			location.known, x.beat = false, location.sequence
		}
		if r.countSetback(x, "the destination is not at its last known place") {
			x.enter(stageStarting, r.now, r.now)
		}
	default:
		if r.countSetback(x, "no route to the destination just now") {
			x.enter(stageStarting, r.now, r.now.Add(setbackHops*r.timing.Hop()+r.jitter(setbackHops*r.timing.Hop())))
		}
	}
}

// countSetback ends a failed attempt, and reports whether the round goes on.
func (r *router) countSetback(x *exchange, problem string) bool {
	r.recall(x)
	r.counters.retries++
	x.setbacks++
	r.span(core.Span{Trace: x.trace, Name: "attempt", Duration: r.now.Sub(x.since), Peer: x.to.Address(), Attempt: x.setbacks, Problem: problem})
	if x.setbacks < maxSetbacks && (x.probe == nil || x.setbacks < maxProbeSetbacks) {
		return true
	}
	// The next round starts from what the directory knows by then.
	x.peer.location.known = false
	r.stall(x, problem)
	return false
}
