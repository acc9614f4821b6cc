// Package csma shares the channel by listening before sending, with a random
// back-off that widens while the channel stays busy.
package csma

import (
	"flag"
	"math/rand/v2"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/syncd/internal/queue"
)

// Back-off windows, in sense slots.
const (
	// promptWindow is short, and ordinary frames wait it out after anything is
	// heard, so that answers win the channel.
	promptWindow = 2
	firstWindow  = 4
	widestWindow = 32
)

const (
	// radioRetry is the pause before asking a radio that was away again.
	radioRetry = 500 * time.Millisecond
	// hushFrames bounds, in full frames, how long hushing can hold a ready frame,
	// so that a neighbour who never pauses cannot silence this node.
	hushFrames = 4
)

// Kind describes CSMA to syncd and the simulator.
func Kind() core.MACKind {
	return core.MACKind{Name: "csma", Bind: func(*flag.FlagSet) func(core.MACConfig) (core.MAC, error) {
		return func(config core.MACConfig) (core.MAC, error) {
			return &mac{link: config.Link, rand: config.Rand, window: firstWindow, attemptAt: mesh.Never}, nil
		}
	}}
}

type mac struct {
	link  core.Link
	rand  *rand.Rand
	queue queue.Queue

	sending   *queue.Item // with the radio
	withdrawn bool        // the router no longer wants the frame that is with the radio

	window       int
	attemptAt    mesh.Instant // the end of the back-off; Never while none runs
	waitingSince mesh.Instant // when the present run of back-offs began
	hushedUntil  mesh.Instant

	fates [core.FateUnacknowledged + 1]uint64
	busy  uint64
}

func (m *mac) Step(now mesh.Instant, event core.Event) core.MACOutput {
	var out core.MACOutput
	switch event := event.(type) {
	case core.Enqueue:
		m.queue.Push(now, event.Frame, m.link.MaxFrame)
		if event.Frame.Prompt && m.sending == nil {
			m.backOff(now, now.Add(m.slots(0, promptWindow)))
		}
	case core.Withdraw:
		if !m.queue.Withdraw(event.ID) && m.sending != nil && m.sending.ID == event.ID {
			m.withdrawn = true
		}
	case core.Hush:
		m.hush(now.Add(event.For))
	case core.Heard:
		out.Heard = []core.Heard{event}
		m.hush(now.Add(promptWindow * m.link.Modem.SenseSlot()))
	case core.TransmitResult:
		m.finish(now, event)
	case core.Link:
		m.link = event
		m.queue.Release()
		out.Link = &event
	}
	m.queue.Expire(now)
	out.Transmit = m.attempt(now)
	out.Wake = min(m.attemptAt, m.queue.NextChange(now))
	out.Reports = m.queue.Reports()
	for _, report := range out.Reports {
		m.fates[report.Fate]++
	}
	return out
}

// attempt starts a back-off if a frame is ready, and sends when one has ended.
func (m *mac) attempt(now mesh.Instant) *core.Transmit {
	item, ready := m.queue.Peek(now, nil)
	if m.sending != nil || !ready {
		m.attemptAt = mesh.Never
		return nil
	}
	if m.attemptAt == mesh.Never {
		// A back-off parts nodes that wait for the same frame to end. After a longer
		// silence there are none, and listening is enough.
		m.waitingSince, m.attemptAt = now, now
		if now < m.hushedUntil.Add(firstWindow*m.link.Modem.SenseSlot()) {
			m.attemptAt = now.Add(m.slots(0, m.window))
		}
	}
	if now < m.attemptAt {
		return nil
	}
	if prompt, ok := m.queue.Peek(now, func(item queue.Item) bool { return item.Prompt }); ok {
		item = prompt
	} else if now < m.hushedUntil && now.Sub(m.waitingSince) < hushFrames*m.link.Modem.Airtime(m.link.MaxFrame) {
		m.attemptAt = m.hushedUntil.Add(m.slots(0, m.window))
		return nil
	}
	m.queue.Take(item.ID)
	m.sending, m.withdrawn, m.attemptAt = &item, false, mesh.Never
	return &core.Transmit{Frame: item.Frame, IfClear: true}
}

func (m *mac) finish(now mesh.Instant, result core.TransmitResult) {
	if m.sending == nil {
		return
	}
	item := *m.sending
	m.sending = nil
	switch {
	case result.Outcome == core.OutcomeSent:
		m.queue.Report(item.ID, core.FateSent, "")
		m.window = firstWindow
		m.hush(now.Add(max(item.HushAfter, promptWindow*m.link.Modem.SenseSlot())))
	case result.Outcome == core.OutcomeUnacknowledged:
		m.queue.Report(item.ID, core.FateUnacknowledged, "no chip acknowledged it")
	case result.Outcome == core.OutcomeRefused:
		m.queue.Report(item.ID, core.FateDropped, result.Reason)
	case m.withdrawn:
		m.queue.Report(item.ID, core.FateWithdrawn, "withdrawn")
	case result.Outcome == core.OutcomeDutyLimited:
		m.queue.Defer(now, item, max(result.Wait, time.Millisecond))
	case result.Outcome == core.OutcomeBusy:
		m.busy++
		m.queue.Return(item)
		if item.Prompt {
			m.attemptAt = now.Add(m.slots(0.5, promptWindow))
		} else {
			m.window = min(2*m.window, widestWindow)
			m.attemptAt = now.Add(m.slots(1, m.window))
		}
	default:
		m.queue.Return(item)
		m.attemptAt = now.Add(radioRetry)
	}
}

// backOff brings the next attempt forward to at.
func (m *mac) backOff(now, at mesh.Instant) {
	if m.attemptAt == mesh.Never {
		m.waitingSince = now
	}
	m.attemptAt = min(m.attemptAt, at)
}

func (m *mac) hush(until mesh.Instant) { m.hushedUntil = max(m.hushedUntil, until) }

// slots draws a pause of least to least+window sense slots.
func (m *mac) slots(least float64, window int) time.Duration {
	return time.Duration((least + m.rand.Float64()*float64(window)) * float64(m.link.Modem.SenseSlot()))
}

func (m *mac) Status(mesh.Instant) *larchv1.MacStatus {
	status := &larchv1.MacStatus{Mac: "csma", QueueLength: uint32(m.queue.Len()), QueueLimit: queue.Limit}
	for fate, count := range m.fates {
		status.Counters = append(status.Counters, &larchv1.Counter{Name: "frames_" + core.Fate(fate).String(), Value: count})
	}
	status.Counters = append(status.Counters, &larchv1.Counter{Name: "channel_busy", Value: m.busy})
	return status
}
