package flood

import (
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/loraconfig"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	queueLimit = 512
	// listedLimit bounds the finished entries that stay for people to see.
	listedLimit = 100
	// busyLimit bounds the frames that are sent on others' behalf at one time, so
	// that a flood of strangers' frames cannot crowd out the node's own.
	busyLimit = 128
)

type state = larchv1.FloodState

const (
	stateNew           = larchv1.FloodState_FLOOD_STATE_NEW
	stateSent          = larchv1.FloodState_FLOOD_STATE_SENT
	stateRebroadcasted = larchv1.FloodState_FLOOD_STATE_REBROADCASTED
	stateAck           = larchv1.FloodState_FLOOD_STATE_ACK
	stateDone          = larchv1.FloodState_FLOOD_STATE_DONE
	stateNak           = larchv1.FloodState_FLOOD_STATE_NAK
	stateFailed        = larchv1.FloodState_FLOOD_STATE_FAILED
	stateDeleted       = larchv1.FloodState_FLOOD_STATE_DELETED
)

// An entry is a frame that this node made, received or relays.
type entry struct {
	frame // as this node sends it
	state state
	order uint64
	radio loraconfig.Triple
	// signal is nil if this node made the frame.
	signal *mesh.Signal
	// received is true if it is for this node; hops is then how it came.
	received bool
	hops     *uint32

	changed, due mesh.Instant
	sendsLeft    uint32
	sends        int
	queued       core.FrameID // zero unless the MAC has it
	// retried marks a relay that must leave once, whoever else has got as far.
	retried bool
	// life is what was left of a sensor frame's TTL at changed.
	life time.Duration

	messageID string // of an own message
	round     *round // nil unless the outbox waits for news of it
}

func (e *entry) own() bool { return e.signal == nil }

func (e *entry) sending() bool { return e.state == stateNew || e.state == stateSent }

func (e *entry) listed() bool { return e.received || e.messageID != "" || e.kind == kindRaw }

func (e *entry) idle() bool { return !e.sending() && e.state != stateRebroadcasted && e.round == nil }

// A queue is the devices' message queue. It doubles as the filter that keeps a
// frame from being relayed twice.
type queue struct {
	entries []*entry // oldest first
	byKey   map[frameKey]*entry
	added   uint64
}

func (q *queue) any(matches func(*entry) bool) bool { return slices.ContainsFunc(q.entries, matches) }

func (q *queue) count(matches func(*entry) bool) (n int) {
	for _, e := range q.entries {
		if matches(e) {
			n++
		}
	}
	return n
}

// add makes room by forgetting the oldest finished entry, a raw packet if there
// is one. Unfinished ones are bounded well below the limit, so one always exists.
func (q *queue) add(e *entry) {
	if old := q.byKey[e.frameKey]; old != nil {
		q.remove(old)
	}
	kept := func(e *entry) bool { return e.idle() && e.listed() }
	switch {
	case e.listed() && q.count(kept) >= listedLimit || q.count(kept) > listedLimit:
		if !q.removeFirst(func(e *entry) bool { return e.kind == kindRaw }) {
			q.removeFirst(kept)
		}
	case len(q.entries) >= queueLimit:
		if !q.removeFirst(func(e *entry) bool { return e.state == stateDeleted }) {
			q.removeFirst((*entry).idle)
		}
	}
	if q.byKey == nil {
		q.byKey = make(map[frameKey]*entry)
	}
	e.order = q.added
	q.added++
	q.entries, q.byKey[e.frameKey] = append(q.entries, e), e
}

func (q *queue) removeFirst(matches func(*entry) bool) bool {
	at := slices.IndexFunc(q.entries, matches)
	if at >= 0 {
		q.remove(q.entries[at])
	}
	return at >= 0
}

func (q *queue) remove(e *entry) {
	delete(q.byKey, e.frameKey)
	q.entries = slices.DeleteFunc(q.entries, func(other *entry) bool { return other == e })
}
