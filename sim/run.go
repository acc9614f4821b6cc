package sim

import (
	"fmt"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/radiod/ether/air"
	"github.com/larchmesh/larch/routed/delivery"
)

// spinLimit is how many wakes at one instant show that a core is stuck.
const spinLimit = 10_000

// A run is a node from one boot to the next stop. It stands in for the
// services: it carries each core's output to the next core, the disk or the air.
type run struct {
	node      *Node
	mac       core.MAC
	router    core.Router
	engine    *delivery.Engine
	directory core.Directory

	// inputs wait their turn, so that no core is entered while it is running.
	inputs []input

	macWake, engineWake, directoryWake mesh.Instant // on the node's clock
	alarm                              mesh.Instant // the wake on the agenda, in virtual time
	woken                              bool
	lastWake                           mesh.Instant
	spins                              int

	transmitting          bool
	standing, macStanding core.Standing
	calls                 uint64
	reply                 *core.Reply
}

type input struct {
	to    layer
	event core.Event
}

type layer uint8

const (
	macLayer layer = iota
	routerLayer
	directoryLayer
)

func (r *run) now() mesh.Instant { return r.node.clock.local(r.node.world.now) }

func (r *run) toMAC(event core.Event)    { r.inputs = append(r.inputs, input{macLayer, event}) }
func (r *run) toEngine(event core.Event) { r.inputs = append(r.inputs, input{routerLayer, event}) }

func (r *run) wake() {
	w, now := r.node.world, r.now()
	if r.node.run != r {
		return
	}
	if r.spins++; now != r.lastWake {
		r.lastWake, r.spins = now, 0
	} else if r.spins > spinLimit {
		w.fail(fmt.Errorf("a core of node %d keeps asking to be woken at once", r.node.id))
	}
	for to, due := range [...]mesh.Instant{r.macWake, r.engineWake, r.directoryWake} {
		if due <= now {
			r.inputs = append(r.inputs, input{layer(to), core.Wake{}})
		}
	}
	if !r.woken && r.directory != nil {
		r.toEngine(core.FromDirectory{})
	}
	r.woken = true
	r.settle()
}

// settle runs the cores until none has anything left to tell another.
func (r *run) settle() {
	now := r.now()
	for i := 0; i < len(r.inputs); i++ {
		switch in := r.inputs[i]; in.to {
		case macLayer:
			r.fromMAC(r.mac.Step(now, in.event))
		case routerLayer:
			r.fromEngine(r.engine.Step(now, in.event))
		case directoryLayer:
			r.fromDirectory(r.directory.Step(now, in.event))
		}
	}
	clear(r.inputs)
	r.inputs = r.inputs[:0]

	next := min(r.macWake, r.engineWake, r.directoryWake)
	if next == mesh.Never {
		return
	}
	if at := max(r.node.clock.global(max(next, now)), r.node.world.now); at < r.alarm {
		r.alarm = at
		r.node.world.agenda.push(at, func() {
			if r.alarm == at {
				r.alarm = mesh.Never
				r.wake()
			}
		})
	}
}

func (r *run) fromMAC(out core.MACOutput) {
	r.macWake = out.Wake
	if out.Link != nil {
		r.toEngine(*out.Link)
	}
	for _, report := range out.Reports {
		r.toEngine(report)
	}
	for _, heard := range out.Heard {
		r.toEngine(heard)
	}
	if out.Standing != nil {
		r.macStanding = *out.Standing
		r.node.world.checkConverged()
	}
	if out.Transmit != nil {
		r.schedule(*out.Transmit)
	}
}

func (r *run) fromEngine(out delivery.Output) {
	n := r.node
	r.engineWake = out.Wake
	n.disk.router.apply(out.Saves)
	for _, change := range out.Changes {
		if stored := n.disk.byID[change.ID]; stored != nil && change.Apply(stored) {
			n.world.noteChange(n, stored.GetMessage())
		}
	}
	if out.Hush > 0 {
		r.toMAC(core.Hush{For: out.Hush})
	}
	for _, frame := range out.Send {
		r.toMAC(core.Enqueue{Frame: frame})
	}
	for _, id := range out.Withdraw {
		r.toMAC(core.Withdraw{ID: id})
	}
	for _, word := range out.Directory {
		r.inputs = append(r.inputs, input{directoryLayer, core.ToDirectory{Input: word}})
	}
	for _, reply := range out.Replies {
		if reply.ID == r.calls {
			r.reply = &reply
		}
	}
	if out.Standing != nil {
		r.standing = *out.Standing
		n.world.checkConverged()
	}
	if out.Received != nil {
		n.disk.router.apply(out.Arrival.Saves)
		n.disk.add(out.Received)
		n.world.noteArrival(n, out.Received.GetMessage())
		r.fromEngine(r.engine.Step(r.now(), core.Stored{OK: true}))
	}
}

func (r *run) fromDirectory(out core.DirectoryOutput) {
	r.directoryWake = out.Wake
	r.node.disk.directory.apply(out.Saves)
	for _, word := range out.Router {
		r.toEngine(core.FromDirectory{Output: word})
	}
}

// schedule plays radiod: it sends at the time asked, or says why not.
func (r *run) schedule(request core.Transmit) {
	w := r.node.world
	if r.transmitting {
		w.fail(fmt.Errorf("the MAC of node %d has two transmissions outstanding", r.node.id))
		return
	}
	r.transmitting = true
	w.agenda.push(max(w.now, r.node.clock.global(max(request.At, r.now()))), func() {
		if r.node.run != r {
			return
		}
		if result, sent := r.transmit(request); !sent {
			r.finish(result)
		}
	})
}

func (r *run) transmit(request core.Transmit) (refusal core.TransmitResult, sent bool) {
	n, w, now := r.node, r.node.world, r.now()
	size := len(request.Frame.Data)
	airtime := w.link.Modem.Airtime(size)
	wait, fits := n.disk.ledger.Wait(now, w.bands, airtime, request.Frame.Priority == core.PriorityAck)
	switch {
	case size == 0 || size > w.link.MaxFrame || !fits:
		return core.TransmitResult{Outcome: core.OutcomeRefused, Reason: fmt.Sprintf("a frame of %d bytes can never be sent", size)}, false
	case request.At != 0 && now.Sub(request.At) > request.Tolerance+time.Microsecond:
		return core.TransmitResult{Outcome: core.OutcomeLate}, false
	case wait > 0:
		return core.TransmitResult{Outcome: core.OutcomeDutyLimited, Wait: wait}, false
	case request.IfClear && w.medium.Busy(w.now, n.station):
		return core.TransmitResult{Outcome: core.OutcomeBusy}, false
	}
	n.disk.ledger.Charge(now, w.bands, airtime)
	transmission := w.medium.Start(w.now, n.station, size)
	w.noteTransmission(n, request.Frame, transmission)
	w.agenda.push(transmission.End, func() {
		receptions := w.medium.Finish(transmission)
		for i := range receptions {
			if n.run != r && receptions[i].Result == air.Received {
				receptions[i].Result = air.Dropped // its sender lost power, and is back already
			}
		}
		w.noteReceptions(n, request.Frame, transmission, receptions)
		if n.run == r {
			r.finish(core.TransmitResult{Outcome: core.OutcomeSent, Start: now, End: r.now()})
		}
		for _, reception := range receptions {
			if reception.Result == air.Received {
				w.nodes[reception.To].Hear(request.Frame.Data, reception.Signal)
			}
		}
	})
	return core.TransmitResult{}, true
}

func (r *run) finish(result core.TransmitResult) {
	r.transmitting = false
	r.toMAC(result)
	r.settle()
}
