package tree

import (
	"math"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

// loadPeriods divides the hour over which the node tracks its own airtime.
const loadPeriods = 12

// busyFrames is the memory of the channel's load, in typical frames: half a minute
// on the default modem.
const busyFrames = 90

// radio tracks the frames that are with the MAC, and the airtime spent.
type radio struct {
	lastID core.FrameID
	queued map[core.FrameID]queuedFrame
	pulse  core.FrameID
	// heldUntil is when the duty limit lets ordinary frames leave again.
	heldUntil mesh.Instant

	// busy is the share of the time that frames were sent or heard, as of busyAt.
	busy   float64
	busyAt mesh.Instant

	spent     [loadPeriods]time.Duration // newest first
	periodEnd mesh.Instant
	share     float64 // of the duty allowance
	load      uint8
}

type queuedFrame struct {
	airtime  time.Duration
	onReport func(core.FrameReport)
}

// transmit queues a frame with the given options. onReport, if not nil, gets every
// report on it.
func (r *router) transmit(frame wire.Frame, options core.Frame, onReport func(core.FrameReport)) core.FrameID {
	if r.radio.queued == nil {
		r.radio.queued = make(map[core.FrameID]queuedFrame)
	}
	r.radio.lastID++
	options.ID, options.Data, options.Kind = r.radio.lastID, r.network.Mark(frame.Encode()), frame.Kind().String()
	queued := queuedFrame{onReport: onReport}
	if !options.BackhaulOnly {
		queued.airtime = r.timing.Modem.Airtime(len(options.Data))
	}
	r.radio.queued[options.ID] = queued
	r.out.Send = append(r.out.Send, options)
	return options.ID
}

// reply queues a short answer, which is worthless once its asker has given up.
func (r *router) reply(frame wire.Frame, trace core.TraceID) {
	r.transmit(frame, core.Frame{Priority: core.PriorityAck, Prompt: true, MaxWait: 3 * r.timing.Hop(), Trace: trace, BackhaulOnly: r.overBackhaul}, nil)
}

func (r *router) withdraw(id core.FrameID) {
	if _, queued := r.radio.queued[id]; queued {
		r.out.Withdraw = append(r.out.Withdraw, id)
	}
}

func (r *router) sendTreeFrame(frame wire.Frame) {
	options := core.Frame{Priority: core.PriorityControl}
	switch frame.Kind() {
	case wire.KindAlive:
		r.reply(frame, core.TraceID{})
		return
	case wire.KindSolicit:
		options = core.Frame{Priority: core.PriorityAck, HushAfter: r.answerTime(r.timing.Short)}
	}
	id := r.transmit(frame, options, func(report core.FrameReport) {
		if report.Fate != core.FateDeferred {
			r.tree.Sent(r.now, frame, report.Fate == core.FateSent)
		}
	})
	if frame.Kind() == wire.KindPulse {
		r.withdraw(r.radio.pulse)
		r.radio.pulse = id
	}
}

// answerTime is how long a prompt answer of that airtime keeps the channel.
func (r *router) answerTime(airtime time.Duration) time.Duration {
	return airtime + 3*r.timing.Modem.SenseSlot()
}

func (r *router) frameReport(report core.FrameReport) {
	frame, queued := r.radio.queued[report.ID]
	if !queued {
		return
	}
	switch report.Fate {
	case core.FateDeferred:
		r.radio.heldUntil = r.now.Add(report.Wait)
	case core.FateSent:
		r.radio.spent[0] += frame.airtime
		r.noteBusy(frame.airtime)
		fallthrough
	default:
		delete(r.radio.queued, report.ID)
	}
	if frame.onReport != nil {
		frame.onReport(report)
	}
}

// noteBusy adds a frame to the channel's load, and returns the load.
func (r *router) noteBusy(airtime time.Duration) float64 {
	radio, memory := &r.radio, float64(busyFrames*r.timing.Frame)
	radio.busy = radio.busy*math.Exp(-float64(r.now.Sub(radio.busyAt))/memory) + float64(airtime)/memory
	radio.busyAt = r.now
	r.tree.SetBusy(radio.busy)
	return radio.busy
}

// advanceLoad tells the neighbours when the duty allowance is running out, so that
// they spread their traffic before it does.
func (r *router) advanceLoad() mesh.Instant {
	const period = time.Hour / loadPeriods
	radio := &r.radio
	if r.now < radio.periodEnd {
		return radio.periodEnd
	}
	var hour time.Duration
	for _, spent := range radio.spent {
		hour += spent
	}
	// What the last hour took, or the next will if it is like the last ten minutes.
	share := max(hour, (radio.spent[0]+radio.spent[1])*loadPeriods/2).Hours() / r.timing.Duty
	level := func(share float64) uint8 { return uint8(min(max((share-0.45)/0.15, 0), wire.MaxLoad)) }
	radio.load = min(max(radio.load, level(share)), level(share+0.1))
	radio.share = share
	r.tree.SetLoad(r.now, radio.load)
	copy(radio.spent[1:], radio.spent[:])
	radio.spent[0], radio.periodEnd = 0, r.now.Add(period)
	return radio.periodEnd
}
