// Package driver is what the radio drivers share. A Chip knows one family's
// commands; a Radio turns it into a radio.Radio, with the event loop, listening
// before sending, timing, the watchdog, recovery and the counters.
package driver

import (
	"errors"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
)

// Faults of a chip. Each has a counter and a remedy of its own.
var (
	ErrNoAnswer     = errors.New("no chip answers on the SPI bus")
	ErrWrongChip    = errors.New("the chip is not the expected one")
	ErrBusyStuck    = errors.New("the BUSY line stays high")
	ErrOscillator   = errors.New("the chip's oscillator does not start")
	ErrChipReset    = errors.New("the chip has lost its settings")
	ErrNotListening = errors.New("the chip has left receive mode")
	ErrStalled      = errors.New("the chip did not finish")
	ErrNoInterrupt  = errors.New("the interrupt line does not follow the chip")
)

// Events is a set of things that a chip reports.
type Events uint16

// The events.
const (
	Preamble       Events = 1 << iota // a frame may be starting; noise sets it too
	Header                            // a frame is arriving
	Received                          // a frame waits for Read
	Damaged                           // a frame failed its CRC
	Sent                              // the frame has left
	Unacknowledged                    // it has left, and no chip answered
	ChannelClear                      // the answer to Sense
	ChannelBusy                       // the other answer to Sense
	Stopped                           // the chip has left receive mode
)

// Has reports whether any of the wanted events is in the set.
func (e Events) Has(wanted Events) bool { return e&wanted != 0 }

// A Chip is one transceiver's command set. Its methods are called one at a
// time. After any error the next call is Reset or Sleep.
type Chip interface {
	// Check refuses settings that the chip cannot take. It does no I/O.
	Check(modem mesh.Modem) error
	// Reset brings the chip from any state to standby, and returns its name.
	Reset() (string, error)
	// Configure follows Reset. It calibrates the chip and sets it up.
	Configure(modem mesh.Modem) error
	// Listen goes from standby to continuous reception.
	Listen() error
	// Verify checks that a listening chip is still as it was set up.
	Verify() error
	// Events returns and clears what has happened.
	Events() (Events, error)
	// Read returns the frame that Received announced, without its time. It has
	// no data if the frame turns out to be damaged.
	Read() (core.Heard, error)
	// Strength returns what a listening chip hears just now, in dBm.
	Strength() (float64, error)
	// Sense looks for other senders. If the result has no answer, Events will.
	Sense() (Events, error)
	Standby() error
	// Load prepares a chip in standby so that only Send is left to do.
	Load(frame core.Frame) error
	Send() error
	// Lead is the time from Send to the first symbol.
	Lead() time.Duration
	Sleep() error
}

// An AddressedChip receives only frames that are sent to one of its pipes.
type AddressedChip interface {
	// SetPipes notes the addresses for the next Listen. It does no I/O.
	SetPipes(pipes []core.Pipe) error
}
