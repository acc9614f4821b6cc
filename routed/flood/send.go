package flood

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	// deviceQueue is how many messages a device holds. It knows a duplicate only
	// by finding it there, so after this many others it would show a repeat as new.
	deviceQueue = 10
	// slowestRelay is the longest that a relay waits at any likely signal.
	slowestRelay = 6 * time.Second
	longestHold  = 15 * time.Minute
)

// A token is what is stored of a message between rounds: a version, its id, and
// 0 or else 1 plus the messages that have passed since it may have arrived.
type token struct {
	id      uint32
	reached bool
	passed  uint64
}

func (t token) encode() []byte {
	b := append(binary.BigEndian.AppendUint32([]byte{savedVersion}, t.id), 0)
	if t.reached {
		b[5] = 1 + byte(min(t.passed, deviceQueue))
	}
	return b
}

func parseToken(b []byte) (token, bool) {
	if len(b) != 6 || b[0] != savedVersion {
		return token{}, false
	}
	return token{id: binary.BigEndian.Uint32(b[1:]), reached: b[5] > 0, passed: uint64(max(b[5], 1) - 1)}, true
}

// A round is one run of the devices' sender states for an own message.
type round struct {
	token
	// trafficThen is the router's count when token.passed was last right.
	trafficThen uint64
	// held is true while a repeat waits. Relays have forgotten the id by
	// earliest, and it goes then if its destination is heard from.
	held     bool
	earliest mesh.Instant
	low      bool
}

// Admit also writes the id into the message, for which Admission has no field.
func (r *router) Admit(message *larchv1.Message) (core.Admission, error) {
	f, err := r.compose(message, r.newID())
	if err != nil {
		return core.Admission{}, err
	}
	message.ProtocolId, message.ProtocolState = strconv.FormatUint(uint64(f.id), 10), stateName(stateNew)
	return core.Admission{Token: token{id: f.id}.encode(), Trace: f.trace(), Airtime: r.link.Modem.Airtime(len(f.encode()))}, nil
}

func (r *router) compose(message *larchv1.Message, id uint32) (frame, error) {
	to, err := parseAddress(message.GetTo())
	if err != nil {
		return frame{}, core.Refuse(core.Invalid, "to", "%v", err)
	}
	f := frame{frameKey: frameKey{from: r.self, id: id}, to: to, kind: kindText, body: []byte(message.GetText())}
	if message.GetPriority() == larchv1.Priority_PRIORITY_HIGH {
		f.priority = highPriority
	}
	field := "text"
	if readings := message.GetReadings(); readings != nil {
		field, f.kind, f.body = "readings", kindSensor, []byte(formatReadings(readings))
		f.ttl, err = r.sensorTTL(message)
	} else {
		f.maxHop, err = r.hopLimit(message.HopLimit)
		if f.initialMaxHop = f.maxHop; message.GetReceipt() && to != everyone {
			f.kind = kindTextWithAck
		}
	}
	if err != nil {
		return frame{}, err
	}
	if limit := r.frameLimit() - headerLen - 2; len(f.body) > limit {
		return frame{}, core.Refuse(core.Invalid, field, "%d bytes of text are over the %d that a flood frame carries on this radio", len(f.body), max(limit, 0))
	}
	f.body = r.settings.stream.apply(f)
	return f, nil
}

func (r *router) hopLimit(asked *uint32) (uint8, error) {
	switch {
	case asked == nil:
		return uint8(r.settings.GetMaxHop()), nil
	case *asked > math.MaxUint8:
		return 0, core.Refuse(core.Invalid, "hop_limit", "%d is over %d", *asked, math.MaxUint8)
	}
	return uint8(*asked), nil
}

func (r *router) sensorTTL(message *larchv1.Message) (uint16, error) {
	life := message.GetReadings().GetExpiresIn()
	switch {
	case message.HopLimit != nil:
		return 0, core.Refuse(core.Invalid, "hop_limit", "flood limits readings by time, not hops: set readings.expires_in")
	case life == nil:
		return uint16(r.settings.GetSensorTtlSeconds()), nil
	case life.GetSeconds() < 1 || life.GetSeconds() > math.MaxUint16:
		return 0, core.Refuse(core.Invalid, "readings.expires_in", "a sensor frame's TTL is 1 to %d seconds, not %d", math.MaxUint16, life.GetSeconds())
	}
	return uint16(life.GetSeconds()), nil
}

func (r *router) submit(submit core.Submit) {
	message := submit.Message
	t, ok := parseToken(submit.Token)
	f, err := r.compose(message, t.id)
	failure := core.Progress{ID: message.GetId(), State: larchv1.MessageState_MESSAGE_STATE_FAILED}
	if from := message.GetFrom(); !ok {
		err = errors.New("it was stored under another protocol")
	} else if t.reached && from != "" && from != r.self.String() {
		err = fmt.Errorf("it was sent from %s, and a repeat from this node's new address could arrive twice", from)
		failure.Token = token{id: t.id}.encode() // so that a retry by hand goes
	}
	if err != nil {
		failure.Reason = err.Error()
		r.out.Progress = append(r.out.Progress, failure)
		return
	}
	if t.reached && !f.repeatable() {
		r.out.Progress = append(r.out.Progress, core.Progress{
			ID: message.GetId(), State: larchv1.MessageState_MESSAGE_STATE_SENT, Final: true, Reason: "its sends were cut short, and a later one could show twice",
		})
		return
	}
	if _, known := r.awaited.get(f.frameKey); !known && f.to != everyone {
		value := append(binary.BigEndian.AppendUint16(nil, uint16(f.to)), message.GetId()...)
		r.out.Saves = append(r.out.Saves, r.awaited.saves(f.frameKey, value)...)
		r.awaited.add(f.frameKey, value)
	}
	e := r.queue.byKey[f.frameKey]
	if e == nil {
		e = r.newEntry(f, nil)
		r.counters[messagesSent]++
	}
	e.frame, e.life, e.messageID = f, seconds(uint32(f.ttl)), message.GetId()
	e.round = &round{token: t, trafficThen: r.traffic, low: message.GetPriority() == larchv1.Priority_PRIORITY_LOW}
	if !t.reached || e.state != stateNak && e.state != stateFailed {
		r.startRound(e)
		return
	}
	r.hold(e, message.GetAttempts())
}

// hold puts a repeat off until the relays will take it as new, and longer with
// each round.
func (r *router) hold(e *entry, attempts uint32) {
	forget := r.settings.deleteWait() + r.settings.repeatSpan() + slowestRelay
	e.round.held, e.round.earliest = true, e.changed.Add(forget)
	if e.state == stateNak {
		e.round.earliest = e.round.earliest.Add(-r.settings.ackWait())
	}
	extra := min(forget*time.Duration(1<<min(max(attempts, 2)-2, 8)-1), longestHold)
	e.due = max(e.round.earliest, r.now).Add(extra + time.Duration(r.rand.Int64N(int64(r.settings.resendTimeout()))))
	r.tell(e, "no ACK came; it is sent again once the relays have forgotten it")
}

func (r *router) startRound(e *entry) {
	e.round.held, e.sends = false, 0
	r.schedule(e, 0)
}

// repeatable is false for what gets a single round: a device soon forgets a
// broadcast, and late readings would pass for fresh ones.
func (f frame) repeatable() bool { return f.kind.isText() && f.to != everyone }

// mayRepeat reports whether a device that has the message would still know it.
func (r *router) mayRepeat(e *entry) bool {
	if e.round.reached {
		e.round.passed += r.traffic - e.round.trafficThen
	}
	e.round.trafficThen = r.traffic
	return e.round.passed < deviceQueue
}

func (r *router) heardRelayed(e *entry) {
	if !e.sending() {
		return
	}
	if e.sends = max(e.sends, 1); e.kind != kindTextWithAck {
		r.enter(e, stateDone, mesh.Never)
		r.finish(e, core.Progress{State: larchv1.MessageState_MESSAGE_STATE_SENT, Final: true, Reason: "heard relayed; only a neighbour can confirm a frame of this type"})
		return
	}
	r.markReached(e)
	r.enter(e, stateRebroadcasted, r.now.Add(r.settings.ackWait()))
	r.tell(e, "heard relayed; waiting for the ACK")
}

func (r *router) markReached(e *entry) {
	if !e.round.reached {
		e.round.reached, e.round.trafficThen = true, r.traffic
	}
}

// endRound reports a message that has run out of sends or of time.
func (r *router) endRound(e *entry) {
	news, next := core.Progress{State: larchv1.MessageState_MESSAGE_STATE_SENT}, stateFailed
	noRelay := e.kind.isText() && e.maxHop == 0
	switch {
	case e.sends == 0:
		r.enter(e, stateNew, mesh.Never)
		r.finish(e, core.Progress{State: larchv1.MessageState_MESSAGE_STATE_QUEUED, Stalled: true, Reason: "waiting for the radio to take it"})
		r.queue.remove(e)
		return
	case e.to == everyone && noRelay:
		r.enter(e, stateDone, mesh.Never)
		r.finish(e, core.Progress{State: larchv1.MessageState_MESSAGE_STATE_SENT, Final: true, Reason: "sent to the neighbours, who do not answer a broadcast"})
		return
	case e.state == stateRebroadcasted:
		next, news.Reason = stateNak, fmt.Sprintf("it was relayed, but no ACK came within %s", r.settings.ackWait())
	default:
		news.Reason = fmt.Sprintf("no node was heard to relay or confirm it in %d sends", e.sends)
	}
	if noRelay {
		r.markReached(e) // silence does not show that nobody is there
	}
	r.enter(e, next, mesh.Never)
	switch {
	case !r.settings.GetRetry() || !e.repeatable():
		r.fail(e, news.Reason)
	case !r.mayRepeat(e):
		r.fail(e, news.Reason+reasonForgotten)
	default:
		if e.round.reached {
			// The outbox's pause would let this message block later ones to the
			// same node, which may well be answering. hold pauses it alone.
			r.out.Reachable = append(r.out.Reachable, e.to.spelled())
		}
		news.Stalled = true
		r.finish(e, news)
	}
}

const reasonForgotten = "; it is not repeated, as a device that has it would by now show it twice"

// fail ends a message. Whoever retries it by hand gets a fresh start.
func (r *router) fail(e *entry, reason string) {
	e.round.token = token{id: e.id}
	r.finish(e, core.Progress{State: larchv1.MessageState_MESSAGE_STATE_FAILED, Reason: reason})
}

// tell reports on an own message whose round goes on.
func (r *router) tell(e *entry, reason string) {
	if e.round == nil {
		return
	}
	news := core.Progress{State: larchv1.MessageState_MESSAGE_STATE_SENT, Reason: reason}
	if e.sends == 0 {
		news.State = larchv1.MessageState_MESSAGE_STATE_QUEUED
	}
	r.progress(e, news)
}

func (r *router) finish(e *entry, news core.Progress) {
	r.progress(e, news)
	e.round = nil
}

func (r *router) progress(e *entry, news core.Progress) {
	news.ID, news.ProtocolState, news.Token = e.messageID, stateName(e.state), e.round.encode()
	r.out.Progress = append(r.out.Progress, news)
}

// confirm takes an ACK to this node, however late, if the message's own
// destination sent it.
func (r *router) confirm(ack frame, signal mesh.Signal) {
	key := ack.confirms()
	value, known := r.awaited.get(key)
	if !known || len(value) < 2 || address(binary.BigEndian.Uint16(value)) != ack.from {
		return
	}
	r.counters[messagesConfirmed]++
	r.out.Saves = append(r.out.Saves, r.awaited.remove(key))
	r.out.Spans = append(r.out.Spans, core.Span{Trace: key.trace(), Name: "flood.confirmed", Peer: ack.from.spelled(), Signal: &signal})
	r.out.Progress = append(r.out.Progress, core.Progress{
		ID: string(value[2:]), State: larchv1.MessageState_MESSAGE_STATE_DELIVERED, ProtocolState: stateName(stateAck),
	})
	if e := r.queue.byKey[key]; e != nil {
		e.round = nil
		r.enter(e, stateAck, mesh.Never)
	}
}

func (r *router) cancel(id string) {
	for _, e := range r.queue.entries {
		if e.round != nil && e.messageID == id {
			e.round = nil
			r.retire(e)
		}
	}
}

func stateName(s state) string { return strings.TrimPrefix(s.String(), "FLOOD_STATE_") }
