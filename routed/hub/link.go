package hub

import (
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
)

const (
	// laneLimit is the packets that wait for one neighbour: four whole commands.
	laneLimit = 4 * maxPackets
	// maxLanes leaves room for guests beside the parent and the children.
	maxLanes = 24
	// A frame is tried silentTries times. With a third of all tries failing, that
	// wrongly gives up one time in 59,000. A neighbour that has been heard
	// meanwhile is busy, not gone, and gets twice as many.
	silentTries = 10
	// shortPackets is how many packets of a command go ahead of bulk.
	shortPackets = 8
)

// link moves packets to neighbours, one acknowledged frame at a time to each.
type link struct {
	lanes     []*lane
	neighbors [256]neighbor
	lastFrame core.FrameID
	listening []core.Pipe
	busy      load
	// heldUntil is when the duty limit lets this node send again.
	heldUntil mesh.Instant
}

type neighbor struct {
	known      bool
	heard      mesh.Instant // any frame of its, whoever it was for
	signal     mesh.Signal
	loss       float64 // the recent share of frames that it did not acknowledge
	nextSerial uint8
	lastTaken  uint32 // the serial and check of its last frame, to spot a repeat
}

type lane struct {
	peer  peer
	queue []queued // by priority, then oldest first

	flight  []queued // in the frame that awaits its acknowledgement
	data    []byte
	frame   core.FrameID // not 0 while the MAC has it
	tries   int
	started mesh.Instant
	due     mesh.Instant // nothing is sent before
}

type queued struct {
	packet   packet
	priority core.Priority
	owner    *round // set if it is this node's own message
}

func (p packet) priority() core.Priority {
	switch {
	// A query must not overtake the packets that it asks about.
	case p.kind() == typeCommand && p.number() >= shortPackets, p.kind() == typeReceipt && unpack[receipt](p).State == receiptQuery:
		return core.PriorityBulk
	case p.kind() == typeCommand:
		return core.PriorityNormal
	default:
		return core.PriorityControl
	}
}

func (r *router) laneTo(to peer) *lane {
	return find(r.lanes, func(l *lane) bool { return l.peer == to })
}

// tell queues a packet for the parent or a child.
func (r *router) tell(id uint8, p packet) { r.enqueue(peer{id: id}, p, nil) }

// enqueue queues a packet for a neighbour, and reports whether there was room.
func (r *router) enqueue(to peer, p packet, owner *round) bool {
	l := r.laneTo(to)
	if l == nil {
		if family := !to.guest && r.isFamily(to.id); !family && len(r.lanes) >= maxLanes-maxChildren-1 {
			r.counters[countQueueFull]++
			return false
		}
		l = &lane{peer: to}
		r.lanes = append(r.lanes, l)
	}
	item := queued{packet: p, priority: p.priority(), owner: owner}
	if owner == nil && (p.kind() == typeCommand || p.kind() == typeReceipt || to.guest) && slices.Contains(l.queue, item) {
		return true // its sender lost patience while it waited here
	}
	at := len(l.queue)
	for at > 0 && l.queue[at-1].priority < item.priority {
		at--
	}
	// Commands leave some room, so that they cannot shut out the tree's upkeep.
	if len(l.queue) >= laneLimit+maxEndpoints || len(l.queue) >= laneLimit && item.priority < core.PriorityControl {
		r.counters[countQueueFull]++
		return false
	}
	l.queue = slices.Insert(l.queue, at, item)
	if owner != nil {
		owner.waiting++
	}
	return true
}

// pump starts a frame on each lane that is free, and forgets the empty ones.
func (r *router) pump() {
	r.lanes = slices.DeleteFunc(r.lanes, func(l *lane) bool { return len(l.queue)+len(l.flight) == 0 })
	for _, l := range r.lanes {
		if len(l.flight) == 0 && r.due(l.due) {
			r.board(l)
			r.launch(l)
		}
	}
}

// board moves as many packets as one frame holds from the queue into flight.
func (r *router) board(l *lane) {
	count, size := 1, linkHeader+linkCheck+1+len(l.queue[0].packet.trimmed())
	for ; !r.timing.pipes && !l.peer.guest && count < min(len(l.queue), maxBundle); count++ {
		if size += 1 + len(l.queue[count].packet.trimmed()); size > r.timing.MaxFrame {
			break
		}
	}
	l.flight, l.queue = slices.Clone(l.queue[:count]), slices.Delete(l.queue, 0, count)
	l.tries, l.started = 0, r.now
	kind, packets := uint8(frameTree), make([]packet, count)
	if l.peer.guest {
		kind = frameGuest
	}
	for i, item := range l.flight {
		packets[i] = item.packet
	}
	l.data = r.wrap(kind, l.peer, packets...)
}

func (r *router) wrap(kind uint8, to peer, packets ...packet) []byte {
	if r.timing.pipes {
		return slices.Clone(packets[0][:])
	}
	n := &r.neighbors[to.id]
	n.nextSerial++
	return frame{kind: kind, network: r.network(), from: r.linkID(), to: to.id, serial: n.nextSerial, packets: packets}.encode()
}

func (r *router) linkID() uint8 {
	if r.registered {
		return r.id
	}
	return nobody
}

func (r *router) launch(l *lane) {
	first := l.flight[0]
	f := core.Frame{Data: l.data, Kind: first.packet.label(), Priority: first.priority, Trace: first.packet.traceID()}
	if r.timing.pipes {
		f.AutoAck = true
	} else {
		f.HushAfter = r.timing.ack
	}
	l.frame, l.due = r.transmit(l.peer, f), mesh.Never
}

// sendCasual sends one packet to a guest once, with no acknowledgement.
func (r *router) sendCasual(to peer, p packet, f core.Frame) core.FrameID {
	f.Data, f.Kind, f.Priority = r.wrap(frameCasual, to, p), p.label(), core.PriorityControl
	return r.transmit(to, f)
}

func (r *router) transmit(to peer, f core.Frame) core.FrameID {
	r.lastFrame++
	f.ID = r.lastFrame
	if r.timing.pipes {
		f.Pipe = pipe(r.network(), r.id, to)
	}
	r.out.Send = append(r.out.Send, f)
	return f.ID
}

func (r *router) frameEnded(report core.FrameReport) {
	if report.Fate == core.FateDeferred {
		r.heldUntil = max(r.heldUntil, r.now.Add(report.Wait))
	}
	l := find(r.lanes, func(l *lane) bool { return l.frame == report.ID })
	if l == nil || report.ID == 0 {
		r.searchFrameEnded(report)
		return
	}
	switch report.Fate {
	case core.FateDeferred:
		r.explainWait(l, report.Reason)
	case core.FateSent, core.FateUnacknowledged:
		l.frame = 0
		l.tries++
		if r.timing.pipes && report.Fate == core.FateSent {
			r.noteHeard(l.peer.id, mesh.Signal{})
			r.acknowledged(l)
			return
		}
		// The pause is in units of this frame, as a hidden sender's is likely as long.
		spread := (r.timing.hop + r.timing.Modem.Airtime(len(l.data))) * time.Duration(min(l.tries, 5))
		l.due = r.after(r.timing.ack + r.timing.AccessDelay + 2*turnaround + r.upTo(r.patiently(spread)))
	default:
		// It never left, which is not the neighbour's fault.
		r.explainWait(l, report.Reason)
		l.unboard()
		l.due = r.after(max(r.timing.hops(10), time.Second))
	}
}

func (l *lane) unboard() { l.queue, l.flight, l.frame = append(l.flight, l.queue...), nil, 0 }

func (r *router) tickLanes() {
	for _, l := range slices.Clone(r.lanes) {
		if len(l.flight) == 0 || !r.due(l.due) {
			continue
		}
		n, limit := &r.neighbors[l.peer.id], silentTries
		n.loss += (1 - n.loss) / lossMemory
		if n.known && n.heard > l.started && !l.peer.guest {
			limit *= 2
		}
		if l.tries < limit {
			r.counters[countRepeats]++
			r.launch(l)
			continue
		}
		r.counters[countLinkFailures]++
		r.spanHop(l, "no acknowledgement")
		r.linkFailed(l.peer)
	}
}

// lossMemory is roughly how many frames a link's quality reflects.
const lossMemory = 16

func (r *router) acknowledged(l *lane) {
	r.withdraw(l.frame)
	r.neighbors[l.peer.id].loss *= 1 - 1.0/lossMemory
	r.spanHop(l, "")
	flight := l.flight
	l.flight, l.frame, l.due = nil, 0, r.now
	if last := flight[len(flight)-1].packet; !r.timing.pipes && last.priority() == core.PriorityBulk && last.receiver() != l.peer.id {
		// The neighbour passes this on, and then the node after it, which cannot be
		// heard from here but would drown a frame sent meanwhile.
		l.due = r.after(2 * (r.timing.Modem.Airtime(len(l.data)) + r.timing.ack + 3*r.timing.Modem.SenseSlot()))
	}
	if !l.peer.guest {
		r.noteContact(l.peer.id)
	}
	for _, item := range flight {
		if item.owner != nil {
			r.handedOver(item.owner)
		}
	}
}

// spanHop reports a frame's crossing, if it starts a message or confirms one.
func (r *router) spanHop(l *lane, problem string) {
	for _, item := range l.flight {
		step := "hub.hop"
		switch p := item.packet; {
		case p.kind() == typeReceipt && unpack[receipt](p).State == receiptStored:
			step = "hub.receipt_hop"
		case p.kind() != typeCommand || p.number() != 0:
			continue
		}
		r.out.Spans = append(r.out.Spans, core.Span{
			Trace: item.packet.traceID(), Name: step, Duration: r.now.Sub(l.started),
			Peer: address(l.peer.id), Attempt: max(l.tries, 1), Problem: problem,
		})
	}
}

func (r *router) withdraw(id core.FrameID) {
	if id != 0 {
		r.out.Withdraw = append(r.out.Withdraw, id)
	}
}

// closeLane stops sending to a peer, and returns what had not reached it.
func (r *router) closeLane(to peer) []queued {
	l := r.laneTo(to)
	if l == nil {
		return nil
	}
	r.withdraw(l.frame)
	l.unboard()
	left := l.queue
	l.queue, r.lanes = nil, without(r.lanes, l)
	return left
}

func (r *router) relink(link core.Link) {
	if link == r.timing.Link {
		return
	}
	r.timing, r.heldUntil, r.listening = newTiming(link), r.now, nil
	r.warnOfLink()
	for _, l := range r.lanes {
		r.withdraw(l.frame)
		l.unboard()
		l.due = r.now
	}
	r.hurrySearch()
}

// listen keeps an nRF24's pipes open to the parent, the children and, while one
// is left, to guests.
func (r *router) listen() {
	if !r.timing.pipes {
		return
	}
	pipes := make([]core.Pipe, 0, maxChildren+1)
	if r.registered {
		if r.parent != nobody {
			pipes = append(pipes, pipe(r.network(), r.parent, peer{id: r.id}))
		}
		for _, c := range r.children {
			pipes = append(pipes, pipe(r.network(), c.id, peer{id: r.id}))
		}
	}
	if len(pipes) <= maxChildren {
		pipes = append(pipes, pipe(r.network(), nobody, guestAt(r.id, r.registered, r.temp)))
	}
	if !slices.Equal(pipes, r.listening) {
		r.listening, r.out.Listen = pipes, pipes
	}
}
