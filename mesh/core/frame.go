package core

import (
	"crypto/sha256"
	"encoding/hex"
	"time"

	"github.com/larchmesh/larch/mesh"
)

// A FrameID names a frame among those that one sender has queued.
type FrameID uint64

// A Priority orders frames in the queue: the highest leaves first.
type Priority uint8

// The frame priorities.
const (
	PriorityBulk Priority = iota
	PriorityNormal
	PriorityControl
	PriorityAck // may spend the duty ledger's reserve
)

// A TraceID names the trace of one message on every node that handles it.
// The zero value means none.
type TraceID [16]byte

// NewTraceID derives a trace's name from bytes that its frames carry in clear,
// so that all nodes arrive at it without spending airtime.
func NewTraceID(protocol string, onAir []byte) TraceID {
	sum := sha256.Sum256(append([]byte("larch trace "+protocol+" "), onAir...))
	return TraceID(sum[:16])
}

// String returns 32 hex digits, or nothing for the zero value.
func (t TraceID) String() string {
	if t == (TraceID{}) {
		return ""
	}
	return hex.EncodeToString(t[:])
}

// A Pipe is an nRF24 address. LoRa has none, and uses the zero value.
type Pipe [5]byte

// A Frame is a router's request to transmit.
type Frame struct {
	ID       FrameID
	Data     []byte
	Kind     string // for statistics: a short lower-case word from a fixed set
	Priority Priority
	// MaxWait drops the frame if it has not left by then. Zero means the
	// queue's own limit.
	MaxWait time.Duration
	// Prompt marks the answer to a frame just heard. Its sender is listening and
	// bystanders are hushed, so under CSMA it skips most of the back-off.
	Prompt bool
	// HushAfter keeps the node silent for this long after the frame, so that it
	// can hear the answer.
	HushAfter time.Duration
	Trace     TraceID
	Pipe      Pipe
	AutoAck   bool // nRF24: have the receiving chip acknowledge
	// BackhaulOnly spares the radio a frame that is for a node heard over the
	// backhaul. Where there is a backhaul, all other frames go both ways.
	BackhaulOnly bool
}

// Heard is a frame that arrived with no CRC error.
type Heard struct {
	Data   []byte
	Signal mesh.Signal
	// End is when its last symbol arrived. It is on a MAC's clock; routers use
	// the time of the Step instead.
	End  mesh.Instant
	Pipe Pipe
	// Backhaul means that it came from another gateway over the network.
	Backhaul bool
}

func (Heard) event() {}

// A Fate is what became of a queued frame.
type Fate uint8

// The fates. All but FateDeferred are final.
const (
	FateSent           Fate = iota // its last symbol has left
	FateDeferred                   // still queued: the duty limit holds it for Wait
	FateWithdrawn                  // taken back before it left
	FateExpired                    // waited too long
	FateDropped                    // queue full, too large, or refused by the radio
	FateUnacknowledged             // sent with AutoAck, and no chip answered
)

// String returns the fate as one lower-case word.
func (f Fate) String() string {
	return [...]string{"sent", "deferred", "withdrawn", "expired", "dropped", "unacknowledged"}[f]
}

// FrameReport tells a router the fate of a frame. Every frame gets exactly one
// final report; routed makes one up if syncd's is lost.
type FrameReport struct {
	ID     FrameID
	Fate   Fate
	Wait   time.Duration
	Reason string // in plain words, for all but FateSent
}

func (FrameReport) event() {}

// Link describes the channel as the layer below offers it. As an event it
// announces a change.
type Link struct {
	Modem mesh.Modem
	// Duty is the share of any hour that the node may transmit; 1 is no limit.
	Duty float64
	// MaxFrame is the largest frame in bytes, after dwell and slot limits.
	MaxFrame int
	// AccessDelay is how long a frame may wait for its turn at an idle node:
	// zero under CSMA, a superframe under TDMA. Time-outs must allow for it.
	AccessDelay time.Duration
}

func (Link) event() {}
