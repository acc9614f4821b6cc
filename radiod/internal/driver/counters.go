package driver

import (
	"sync/atomic"

	"github.com/larchmesh/larch/radiod/radio"
)

// A Counter names something that a driver counts. docs/hardware.md explains each.
type Counter int

// The counters.
const (
	CRCErrors Counter = iota
	ReceiveOverflows
	SendsDeferred
	MissedInterrupts
	FalsePreambles
	Recalibrations
	ReceiverRestarts
	BusyTimeouts
	ChipResets
	BusFaults
	Stalls
	OtherFaults
	Recoveries
	HeldPins
	PowerReductions
	counterCount
)

func (c Counter) String() string {
	return [counterCount]string{
		"crc_errors", "receive_overflows", "sends_deferred", "missed_interrupts", "false_preambles",
		"recalibrations", "receiver_restarts", "busy_timeouts", "chip_resets", "bus_faults", "stalls",
		"other_faults", "recoveries", "held_pins", "power_reductions",
	}[c]
}

// Counters holds one radio's counts. It is safe for concurrent use.
type Counters struct{ values [counterCount]atomic.Uint64 }

// Add counts one.
func (c *Counters) Add(counter Counter) { c.values[counter].Add(1) }

// List returns every counter, those at zero too.
func (c *Counters) List() []radio.Counter {
	list := make([]radio.Counter, counterCount)
	for counter := range counterCount {
		list[counter] = radio.Counter{Name: counter.String(), Value: c.values[counter].Load()}
	}
	return list
}
