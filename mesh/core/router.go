package core

import (
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// A Router is one mesh protocol. Its events are Wake, Heard, FrameReport, Link,
// Submit, Cancel, Stored, Call and FromDirectory. Its clock keeps counting
// across restarts, so instants may be saved.
type Router interface {
	// Address is the node's own, or empty while it has none.
	Address() mesh.Address
	// Station is a 16-bit name for the node, for a MAC that needs one.
	Station() uint16
	// Admit decides whether a message can be sent at all, and names it on air.
	// Its destination, body size and options already suit the protocol's
	// Capabilities. Admit may draw random numbers, and set the message's
	// ProtocolId and ProtocolState, but changes nothing else.
	// Its errors are of type *Refusal.
	Admit(message *larchv1.Message) (Admission, error)
	Step(now mesh.Instant, event Event) Output
	Topology(now mesh.Instant) *larchv1.Topology
}

// Admission is a router's name for a message that it has agreed to send.
type Admission struct {
	// Token is stored with the message and comes back in every Submit, so that
	// a retry after a restart is the same message on air.
	Token []byte
	Trace TraceID
	// Airtime estimates the first hop's time on air.
	Airtime time.Duration
}

// Submit starts a round of attempts at a message. The router answers with
// Progress, and ends the round with one that is Final or Stalled.
type Submit struct {
	Message *larchv1.Message
	Token   []byte
}

// Cancel ends the round of a message that was cancelled or passed its deadline.
// A receipt that comes later should still be reported.
type Cancel struct{ ID string }

// Stored follows an Output with an Arrival, before any other event. Only if OK
// is the message on disk, and only then may a receipt leave.
type Stored struct{ OK bool }

// Call is an API request that the protocol serves itself: a ping, a change of
// groups, or something of its own. The router answers with one Reply, at once
// or later, and with ErrUnsupported if it does not know the request's type.
type Call struct {
	ID      uint64
	Request proto.Message
}

// Reply answers a Call. Err, if set, is a *Refusal.
type Reply struct {
	ID       uint64
	Response proto.Message
	Err      error
}

// FromDirectory carries the directory's word to the router. A nil Output means
// that the directory has (re)started and knows nothing.
type FromDirectory struct{ Output *larchv1.DirectoryOutput }

func (Submit) event()        {}
func (Cancel) event()        {}
func (Stored) event()        {}
func (Call) event()          {}
func (FromDirectory) event() {}

// Output is the work that one Step of a router leaves to its caller, who
// stores first and sends afterwards.
type Output struct {
	// Saves are retried if the disk refuses them; they hold nothing back.
	Saves []Save
	// Arrival is a new message for the inbox. Filtering duplicates is the
	// router's job. It never comes in answer to Submit or Cancel.
	Arrival *Arrival

	// These go to the MAC in this order.
	Hush     time.Duration
	Send     []Frame
	Withdraw []FrameID
	// Listen, if not nil, replaces the nRF24 addresses to receive on.
	Listen []Pipe

	Progress []Progress
	// Reachable names nodes worth trying again now; Broadcast means any node.
	Reachable []mesh.Address
	Replies   []Reply
	Directory []*larchv1.DirectoryInput
	Spans     []Span
	// Warnings are for the operator's log.
	Warnings []string
	// Standing is set when it has changed.
	Standing *Standing
	Wake     mesh.Instant
}

// An Arrival is a received message. The router fills in what came over the air
// (from, to, body, port, signal, hops, trace id); the rest is done for it.
type Arrival struct {
	Message *larchv1.Message
	// Saves are stored in one transaction with the message, or not at all.
	Saves []Save
}

// Progress reports on a submitted message.
type Progress struct {
	ID string
	// State is QUEUED, SENT, DELIVERED or FAILED. DELIVERED and FAILED are
	// always final, though a late receipt may turn FAILED into DELIVERED.
	State  larchv1.MessageState
	Reason string
	// Final ends the message at SENT: no receipt will come.
	Final bool
	// Stalled ends this round only. The message is submitted again, after a
	// growing pause, until its deadline.
	Stalled bool
	// Token, if not nil, replaces the stored one. While the disk refuses it, frames
	// with the message's Trace may be dropped.
	Token []byte
	// ProtocolState, if set, is the protocol's own word for the state.
	ProtocolState string
	// BytesDone is how much of a large payload has been confirmed.
	BytesDone int
}

// A Span is one step in a message's trace, ending now. It never holds a payload
// or a key.
type Span struct {
	Trace    TraceID
	Name     string
	Duration time.Duration
	Peer     mesh.Address
	Attempt  int
	Signal   *mesh.Signal
	Problem  string // why the step failed, if it did
}

// Standing is a node's place in the mesh, in the terms that tell when a mesh
// has formed.
type Standing struct {
	Joined bool
	// Network names the root, manager or hub; it is empty where there is none.
	Network string
	// Routes counts the destinations known, if the protocol KeepsRoutes.
	Routes int
}

// A Directory maps the addresses of the tree protocol to places in the tree.
// Its events are Wake and ToDirectory.
type Directory interface {
	Step(now mesh.Instant, event Event) DirectoryOutput
	Status(now mesh.Instant) *larchv1.DirectoryStatus
}

// ToDirectory carries the router's word to the directory.
type ToDirectory struct{ Input *larchv1.DirectoryInput }

func (ToDirectory) event() {}

// DirectoryOutput is the work that one Step of a directory leaves to its caller.
type DirectoryOutput struct {
	Router []*larchv1.DirectoryOutput
	Saves  []Save
	Wake   mesh.Instant
}
