package hub

import (
	"errors"
	"slices"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
)

func (r *router) hear(heard core.Heard) {
	if r.timing.pipes {
		r.hearPipe(heard)
		return
	}
	r.noteAirtime(len(heard.Data))
	f, err := parseFrame(heard.Data)
	if err == nil && f.network != r.network() {
		err = errForeign
	}
	if err != nil {
		r.countBad(err)
		return
	}
	r.noteHeard(f.from, heard.Signal)
	switch f.kind {
	case frameAck:
		r.hearAck(f)
	case frameTree:
		r.hearTree(f, heard.Signal)
	default:
		r.hearGuest(f, heard.Signal)
	}
}

func (r *router) countBad(err error) {
	if errors.Is(err, errForeign) {
		r.counters[countForeign]++
	} else {
		r.counters[countCorrupt]++
	}
}

func (r *router) hearPipe(heard core.Heard) {
	p, err := parseBare(heard.Data)
	if err == nil && !slices.Contains(r.listening, heard.Pipe) {
		err = errForeign
	}
	switch from := heard.Pipe[0]; {
	case err != nil:
		r.countBad(err)
	case from == nobody:
		r.fromGuest(p, heard.Signal)
	default:
		r.noteHeard(from, heard.Signal)
		r.noteContact(from)
		r.fromFamily(from, p, nil)
	}
}

func (r *router) noteHeard(id uint8, signal mesh.Signal) {
	if n := &r.neighbors[id]; id != nobody && id != r.linkID() {
		if !n.known {
			r.hurrySearch()
		}
		n.known, n.heard, n.signal = true, r.now, signal
	}
}

func (r *router) hearAck(f frame) {
	l := find(r.lanes, func(l *lane) bool {
		if len(l.flight) == 0 || l.data[linkHeader-1] != f.serial || checkOf(l.data) != f.echo {
			return false
		}
		return l.peer.id == f.from
	})
	if l != nil {
		r.acknowledged(l)
	}
}

func (r *router) acknowledge(f frame) {
	ack := frame{kind: frameAck, network: f.network, from: f.to, to: f.from, serial: f.serial, echo: f.check}
	r.transmit(peer{}, core.Frame{
		Data: ack.encode(), Kind: "ack", Priority: core.PriorityAck, Prompt: true, MaxWait: r.timing.hops(4), Trace: f.packets[0].traceID(),
	})
}

func (r *router) hearTree(f frame, signal mesh.Signal) {
	if !r.registered || f.to != r.id || f.from == nobody || f.from == r.id {
		r.out.Hush = r.timing.ack
		return
	}
	if !r.isFamily(f.from) {
		r.hearStranger(f)
		return
	}
	r.acknowledge(f)
	r.noteContact(f.from)
	n, taken := &r.neighbors[f.from], 1<<24|uint32(f.serial)<<16|uint32(f.check)
	if n.lastTaken == taken {
		r.counters[countDuplicates]++
		return
	}
	n.lastTaken = taken
	for _, p := range f.packets {
		if r.isFamily(f.from) { // an earlier packet may have ended that
			r.fromFamily(f.from, p, &signal)
		}
	}
}

// hearStranger answers a node that takes this one for its parent or child.
func (r *router) hearStranger(f frame) {
	r.counters[countStrangers]++
	switch {
	case slices.ContainsFunc(f.packets, isFarewell):
		r.acknowledge(f)
	case r.search.phase == registering && r.search.candidates[0].id == f.from:
		// Its acceptance is on the way.
	case r.laneTo(peer{id: f.from}) == nil:
		r.sayFarewell(f.from)
	}
}

// A farewell is a disconnect whose receiver is the discovery id. It ends the tie
// between two neighbours, whichever of them is the parent.
func isFarewell(p packet) bool {
	return p.kind() == typeConnection && p.receiver() == nobody && unpack[connection](p).Disconnect
}

func (r *router) sayFarewell(to uint8) { r.tell(to, pack(nobody, connection{Disconnect: true})) }

func (r *router) hearGuest(f frame, signal mesh.Signal) {
	p := f.packets[0]
	mine := r.registered && f.to == r.id
	switch p.kind() {
	case typeRegistration:
		b := unpack[registration](p)
		if b.Step == stepDiscover && b.Extra == nobody {
			mine = true
			r.noteSearcher(b)
		} else if b.Step == stepDiscover {
			r.overhearOffer(b)
		} else if b.Step == stepVerdict && b.Extra != 0 {
			r.search.crowd = without(r.search.crowd, b.Temp)
		}
		mine = mine || f.to == nobody && b.Temp == r.temp
	case typePing:
		mine = mine || f.to == nobody && unpack[ping](p).Timestamp == r.temp
	}
	if !mine {
		if f.kind == frameGuest {
			r.out.Hush = r.timing.ack
		}
		return
	}
	if f.kind == frameGuest {
		r.acknowledge(f)
	}
	r.fromGuest(p, signal)
}

// fromGuest handles the few packets that need not come from parent or child.
func (r *router) fromGuest(p packet, signal mesh.Signal) {
	switch p.kind() {
	case typeRegistration:
		switch b := unpack[registration](p); {
		case b.Temp == 0 || b.ID == nobody:
			r.counters[countCorrupt]++
		case b.Step == stepDiscover && b.Extra == nobody:
			r.onDiscover(b)
		case b.Step == stepDiscover:
			r.onOffer(b, signal)
		case b.Step == stepRegister:
			r.onRegister(b)
		case b.Step == stepVerdict:
			r.onOwnVerdict(b)
		}
	case typePing:
		if b := unpack[ping](p); b.Response {
			r.onTestAnswer(b)
		} else if r.joined() {
			to := guestAt(b.Sender, b.Sender != nobody, b.Timestamp)
			b.Sender, b.Response = r.id, true
			r.sendCasual(to, pack(to.id, b), core.Frame{Prompt: true, MaxWait: r.timing.hops(3)})
		}
	case typeConnection:
		if b := unpack[connection](p); !b.Disconnect {
			r.onMoveHere(p.receiver(), b)
		}
	default:
		r.counters[countStrangers]++
	}
}
