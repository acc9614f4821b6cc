package core

import (
	"flag"
	"math/rand/v2"
	"time"

	"github.com/larchmesh/larch/mesh"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// A MAC decides who transmits when. Its events are Wake, Enqueue, Withdraw,
// Hush, Heard, TransmitResult, Link (the radio's settings changed) and Leave.
type MAC interface {
	Step(now mesh.Instant, event Event) MACOutput
	Status(now mesh.Instant) *larchv1.MacStatus
}

// A MACKind describes one way of sharing the channel.
type MACKind struct {
	Name string
	// Bind declares the MAC's settings, each named "<name>-...", and returns a
	// constructor that reads them.
	Bind func(*flag.FlagSet) func(MACConfig) (MAC, error)
	// Describe names and decodes a frame of the MAC's own. It is nil for a MAC
	// that sends none, and returns false for anyone else's frame.
	Describe func(frame []byte) (Decoded, bool)
}

// MACConfig is what a MAC starts with.
type MACConfig struct {
	Link Link
	Rand *rand.Rand
	// Station is the node's 16-bit name, from Router.Station.
	Station uint16
}

// Enqueue hands a frame to the MAC.
type Enqueue struct{ Frame Frame }

// Withdraw takes a frame back, unless it is already with the radio.
type Withdraw struct{ ID FrameID }

// Hush asks a contending MAC to hold all but Prompt frames for a while, because
// an answer that this node may be unable to hear is due nearby.
type Hush struct{ For time.Duration }

// Leave announces an orderly stop, so that a MAC can give up its slots.
type Leave struct{}

// MACOutput is the work that one Step of a MAC leaves to its caller.
type MACOutput struct {
	// Transmit goes to the radio. A MAC has at most one outstanding, and gets
	// exactly one TransmitResult for it.
	Transmit *Transmit
	// Heard holds the frames meant for the router: all but the MAC's own.
	Heard   []Heard
	Reports []FrameReport
	// Link is set when what the MAC offers the router has changed.
	Link *Link
	// Standing is set when it has changed. A MAC that never sets it is joined.
	Standing *Standing
	Wake     mesh.Instant
}

// Transmit asks the radio to send one frame, within the duty limit.
type Transmit struct {
	Frame Frame
	// IfClear sends only if no other transmission is detected.
	IfClear bool
	// At, if not zero, is when the first symbol must leave. A radio that cannot
	// start by At+Tolerance answers OutcomeLate.
	At        mesh.Instant
	Tolerance time.Duration
}

// An Outcome is the radio's answer to a Transmit.
type Outcome uint8

// The outcomes. The frame was on air for OutcomeSent and OutcomeUnacknowledged.
const (
	OutcomeSent           Outcome = iota
	OutcomeBusy                   // the channel was in use
	OutcomeDutyLimited            // it would cross the limit; it fits after Wait
	OutcomeLate                   // its time had passed
	OutcomeRefused                // it can never be sent; see Reason
	OutcomeUnavailable            // the radio is away or recovering; try again
	OutcomeUnacknowledged         // sent with AutoAck, and no chip answered
)

// TransmitResult answers the outstanding Transmit, once the frame has ended.
type TransmitResult struct {
	Outcome    Outcome
	Start, End mesh.Instant
	Wait       time.Duration
	Reason     string
}

func (Enqueue) event()        {}
func (Withdraw) event()       {}
func (Hush) event()           {}
func (Leave) event()          {}
func (TransmitResult) event() {}
