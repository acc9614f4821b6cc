// Package tdma shares the channel by giving each node slots of its own in a
// repeating superframe. One node, the manager, keeps the time and hands out the
// slots; the others relay both. docs/tdma.md describes the protocol.
package tdma

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/mesher"
	"github.com/larchmesh/larch/syncd/internal/queue"
)

// Kind describes TDMA to syncd and the simulator.
func Kind() core.MACKind {
	return core.MACKind{
		Name: "tdma",
		Bind: func(flags *flag.FlagSet) func(core.MACConfig) (core.MAC, error) {
			s := bindSettings(flags)
			return func(config core.MACConfig) (core.MAC, error) { return newMAC(*s, config) }
		},
		Describe: func(frame []byte) (core.Decoded, bool) {
			if len(frame) == 0 || !mesher.Type(frame[0]).OfMAC() {
				return core.Decoded{}, false
			}
			decoded, err := mesher.Describe(frame)
			return decoded, err == nil
		},
	}
}

type state uint8

const (
	initializing state = iota
	discovering
	joining
	operating
	managing
	recovering
)

func (s state) String() string {
	return [...]string{"INITIALIZING", "DISCOVERY", "JOINING", "NORMAL_OPERATION", "NETWORK_MANAGER", "FAULT_RECOVERY"}[s]
}

// cycles is time in superframes. Time-outs count in it, so that they stay right
// when the superframe changes its length.
type cycles float64

// firstCycle makes the zero value a moment long past.
const firstCycle cycles = 1 << 16

type mac struct {
	settings settings
	link     core.Link
	timing   timing // for a network that this node founds
	rand     *rand.Rand
	station  mesher.Node
	nonce    uint16

	now     mesh.Instant
	cycle   cycles
	state   state
	leaving bool

	search search   // while there is no network
	net    *network // nil while there is none
	left   []departure
	deaf   []deafSponsor

	queue  queue.Queue
	sender sender

	offered  core.Link
	standing *core.Standing
	counts   [counterCount]uint64
	fates    [core.FateUnacknowledged + 1]uint64
}

func newMAC(s settings, config core.MACConfig) (core.MAC, error) {
	if err := s.validate(); err != nil {
		return nil, err
	}
	t, err := s.timing(config.Link)
	if err != nil {
		return nil, err
	}
	station := mesher.Node(config.Station)
	if !station.Valid() {
		return nil, fmt.Errorf("tdma: %s is reserved and cannot name a station", station)
	}
	m := &mac{
		settings: s, link: config.Link, timing: t, rand: config.Rand,
		station: station, nonce: uint16(config.Rand.Uint32()), cycle: firstCycle,
	}
	m.sender.credit = m.creditLimit()
	return m, nil
}

func (m *mac) Step(now mesh.Instant, event core.Event) core.MACOutput {
	var out core.MACOutput
	m.advance(now)
	switch event := event.(type) {
	case core.Enqueue:
		m.queue.Push(now, event.Frame, m.offer().MaxFrame)
	case core.Withdraw:
		m.withdraw(event.ID)
	case core.Heard:
		if len(event.Data) > 0 && mesher.Type(event.Data[0]).OfMAC() {
			m.hear(event)
		} else {
			out.Heard = []core.Heard{event}
		}
	case core.TransmitResult:
		m.finish(event)
	case core.Link:
		m.retune(event)
	case core.Leave:
		m.leave()
	}
	m.queue.Expire(now)
	out.Transmit, out.Wake = m.plan()
	out.Wake = min(out.Wake, m.queue.NextChange(now))
	out.Reports = m.queue.Reports()
	for _, report := range out.Reports {
		m.fates[report.Fate]++
	}
	if link := m.offer(); link != m.offered {
		m.offered, out.Link = link, &link
	}
	if standing := m.place(); m.standing == nil || standing != *m.standing {
		m.standing, out.Standing = new(standing), new(standing)
	}
	return out
}

// advance moves the clocks on and acts on every time-out. Those that count in
// cycles need no wake of their own: each superframe brings several.
func (m *mac) advance(now mesh.Instant) {
	if m.state == initializing {
		m.now = now
		m.discover()
	}
	elapsed := now.Sub(m.now)
	m.now = now
	m.cycle += cycles(elapsed) / cycles(m.superframe())
	m.earn(elapsed)
	if m.net != nil {
		m.net.grid.advance(m.net.clock.at(now))
	}
	if m.leaving {
		return
	}
	switch m.state {
	case discovering, recovering:
		m.keepSearching()
	case joining:
		m.keepJoining()
	case operating:
		m.keepPlace()
	case managing:
		m.keepBook()
	}
}

func (m *mac) hear(heard core.Heard) {
	frame, err := mesher.Parse(heard.Data)
	if err != nil {
		m.counts[corruptFrames]++
		return
	}
	if m.leaving {
		return
	}
	switch frame := frame.(type) {
	case *mesher.Beacon:
		m.hearBeacon(sighting{frame, heard.End.Add(-m.link.Modem.Airtime(len(heard.Data))), heard.Signal})
	case *mesher.Request:
		m.hearRequest(frame)
	case *mesher.Grant:
		m.hearGrant(frame)
	case *mesher.Discovery:
		m.hearDiscovery(frame)
	case *mesher.Offer:
		m.expectBeacon(time.Duration(frame.Superframe) * time.Second)
	case *mesher.Election:
		m.hearElection(frame)
	}
}

// retune takes new radio settings. A running node has nobody to refuse, so
// where its own slot settings no longer fit it falls back on the defaults.
func (m *mac) retune(link core.Link) {
	t, err := m.settings.timing(link)
	if err != nil {
		m.counts[settingsOverridden]++
		t = defaultTiming(link, 0)
	}
	before, after := m.link.Modem, link.Modem
	before.PowerDBm = after.PowerDBm
	changed := before != after || t != m.timing
	m.link, m.timing = link, t
	m.sender.credit = min(m.sender.credit, m.creditLimit())
	m.queue.Release()
	if changed {
		m.discover()
	}
}

// inForce returns the timing of the node's network, or else its own.
func (m *mac) inForce() timing {
	if m.net != nil {
		return m.net.grid.timing
	}
	return m.timing
}

func (m *mac) superframe() time.Duration {
	if m.net != nil {
		return m.net.grid.length()
	}
	return mesher.MinSlots * m.timing.slot
}

// offer returns the channel as the router sees it.
func (m *mac) offer() core.Link {
	link := m.link
	link.AccessDelay = m.superframe()
	if room := m.inForce().room(); link.Modem.Airtime(link.MaxFrame) > room {
		link.MaxFrame = link.Modem.LargestFrame(room)
	}
	return link
}

func (m *mac) place() core.Standing {
	if m.net == nil || !m.net.seated() || m.leaving {
		return core.Standing{}
	}
	return core.Standing{Joined: true, Network: m.net.managerName}
}

// between draws a duration from least up to most.
func (m *mac) between(least, most time.Duration) time.Duration {
	return least + time.Duration(m.rand.Float64()*float64(most-least))
}

// remember appends to a list that forgets its oldest entry at limit.
func remember[T any](list []T, entry T, limit int) []T {
	if len(list) >= limit {
		list = list[:copy(list, list[1:])]
	}
	return append(list, entry)
}
