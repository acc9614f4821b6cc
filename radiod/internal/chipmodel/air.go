// Package chipmodel holds register-level models of the radio chips, for tests.
// A Machine is a Linux board with one of them behind periph's SPI and GPIO
// interfaces, and an Air joins machines by the physics of the virtual air.
//
// A model ignores what its chip would ignore, and records that, and whatever
// would harm the board, as a violation. The models share no code or constants
// with the drivers, but were written from the same documents: they catch
// slips, not misreadings.
package chipmodel

import (
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/radiod/ether/air"
	"github.com/larchmesh/larch/radiod/internal/driver"
)

// TimeClock follows package time, and so stands still in a synctest bubble.
type TimeClock struct{}

// Now returns the present instant.
func (TimeClock) Now() mesh.Instant { return mesh.Instant(time.Now().UnixNano()) }

// Sleep waits for d.
func (TimeClock) Sleep(d time.Duration) { time.Sleep(d) }

// An Air carries frames between machines. One lock guards it and all of them.
type Air struct {
	clock driver.Clock

	mu       sync.Mutex
	now      mesh.Instant
	agenda   []event
	timer    *time.Timer
	medium   *air.Medium
	machines []*Machine
	links    map[[2]*Machine]mesh.Signal
	flying   []*flight
	noiseDBm float64
}

type event struct {
	at  mesh.Instant
	run func()
}

// A flight is a frame on the air.
type flight struct {
	from  *Machine
	modem mesh.Modem
	data  []byte
	cut   bool // its sender stopped half way

	// nRF24 only.
	address         [5]byte
	sequence        byte
	wantsAck, isAck bool
}

// NewAir returns an air with no machines.
func NewAir(clock driver.Clock) *Air {
	return &Air{
		clock: clock, medium: air.New(air.Config{SensitivityDBm: -130}),
		links: map[[2]*Machine]mesh.Signal{}, noiseDBm: -120,
	}
}

// Link lets two machines hear each other.
func (a *Air) Link(x, y *Machine, signal mesh.Signal) {
	defer a.enter()()
	a.links[[2]*Machine{x, y}], a.links[[2]*Machine{y, x}] = signal, signal
	a.medium.SetLink(x.station, y.station, signal)
	a.medium.SetLink(y.station, x.station, signal)
}

// SetNoise sets the strength of a signal everywhere that is no frame.
func (a *Air) SetNoise(dBm float64) {
	defer a.enter()()
	a.noiseDBm = dBm
}

// enter takes the lock and catches up with the clock. Events run in order and
// at their own instants, however late the timer is on a loaded machine.
func (a *Air) enter() (leave func()) {
	a.mu.Lock()
	now := a.clock.Now()
	for len(a.agenda) > 0 && a.agenda[0].at <= now {
		next := a.agenda[0]
		a.agenda = a.agenda[1:]
		a.now = next.at
		next.run()
		a.updateInterrupts()
	}
	a.now = now
	return a.leave
}

func (a *Air) leave() {
	defer a.mu.Unlock()
	a.updateInterrupts()
	switch {
	case len(a.agenda) == 0:
	case a.timer == nil:
		a.timer = time.AfterFunc(a.agenda[0].at.Sub(a.now), func() { a.enter()() })
	default:
		a.timer.Reset(a.agenda[0].at.Sub(a.now))
	}
}

func (a *Air) updateInterrupts() {
	for _, m := range a.machines {
		m.updateInterrupt()
	}
}

func (a *Air) after(d time.Duration, run func()) {
	at := a.now.Add(d)
	i := sort.Search(len(a.agenda), func(i int) bool { return a.agenda[i].at > at })
	a.agenda = slices.Insert(a.agenda, i, event{at, run})
}

// launch puts a frame on the air, and returns its airtime.
func (a *Air) launch(f *flight) time.Duration {
	transmission := a.medium.Start(a.now, f.from.station, len(f.data))
	a.flying = append(a.flying, f)
	for _, m := range a.machines {
		if _, inRange := a.links[[2]*Machine{f.from, m}]; inRange {
			m.approach(f)
		}
	}
	airtime := transmission.End.Sub(transmission.Start)
	a.after(airtime, func() {
		a.flying = slices.DeleteFunc(a.flying, func(other *flight) bool { return other == f })
		for _, reception := range a.medium.Finish(transmission) {
			if m := a.machines[reception.To]; m.locked == f {
				m.locked = nil
				m.chip.arrived(f, reception.Signal, reception.Result == air.Received && !f.cut)
			}
		}
	})
	return airtime
}

// strength returns the strongest signal on a machine's frequency.
func (a *Air) strength(m *Machine) float64 {
	strongest := a.noiseDBm
	for _, f := range a.flying {
		if signal, inRange := a.links[[2]*Machine{f.from, m}]; inRange && near(f.modem, m.modem) {
			strongest = max(strongest, signal.RSSI)
		}
	}
	return strongest
}

func near(a, b mesh.Modem) bool {
	return max(a.FrequencyHz-b.FrequencyHz, b.FrequencyHz-a.FrequencyHz) <= 1000
}
