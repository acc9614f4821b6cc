// Package core states the contracts between Larch's protocol cores and whatever
// runs them: a service or the simulator.
//
// A core is a state machine without I/O. It is given the time and an event, and
// returns what to send, store and report, and when to wake it. It starts no
// goroutine, reads no clock, draws randomness only from the source it was
// given, and never lets map order decide anything: the same inputs give the
// same bytes. A core is not safe for concurrent use.
//
// Three rules hold for every Step method:
//   - now never decreases, and the first event is Wake;
//   - the output's Wake replaces any earlier one, and early wakes are harmless;
//   - an event of a type that the core does not know is treated as Wake.
//
// Byte slices and protobuf messages that cross a contract are never modified
// afterwards by either side.
package core

// An Event is something that happened, given to a core's Step method.
type Event interface{ event() }

// Wake tells a core that time has passed.
type Wake struct{}

func (Wake) event() {}

// A Save asks for a key to be stored, or deleted if Value is nil. What a core
// saved is handed back to it at its next start.
type Save struct {
	Key   string
	Value []byte
}
