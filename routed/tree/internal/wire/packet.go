package wire

import (
	"time"

	"github.com/larchmesh/larch/mesh/locate"
)

// A Packet is a frame that crosses the mesh. An outbound one names its next hop.
// Each relay remembers its Flow and its own place on the path, so a returning
// one needs no address at all.
type Packet struct {
	Attempt uint8
	// Hop is the sender's place on the path; the origin's is 0.
	Hop uint8
	// Next and Strict are for outbound packets only. Strict rules out bypasses,
	// once they have misled a relay.
	Next   LinkID
	Strict bool
	// Flow is random, and names the exchange.
	Flow uint32
	Body Body
}

// MaxHop is the highest Packet.Hop. The bit above it is Strict.
const MaxHop = 127

// A Body is *Data, *Publish, *Lookup, *Receipt, *Answer, *Notice or *Found.
type Body interface {
	kind() Kind
	write(writer) writer
}

// Kind returns the kind of the packet's body.
func (p *Packet) Kind() Kind { return p.Body.kind() }

// Encode returns the frame.
func (p *Packet) Encode() []byte {
	kind := p.Kind()
	if data, ok := p.Body.(*Data); ok && data.flags() != 0 {
		kind = kindFlaggedData
	}
	w := start(kind, p.Attempt).byte(p.Hop | bit(p.Strict, MaxHop+1))
	if kind.Outbound() {
		w = w.link(p.Next)
	}
	return p.Body.write(w.uint32(p.Flow))
}

func (r *reader) packet(kind Kind, attempt uint8) *Packet {
	p := &Packet{Attempt: attempt, Hop: r.byte()}
	if kind.Outbound() {
		p.Hop, p.Strict, p.Next = p.Hop&MaxHop, p.Hop > MaxHop, r.link()
	} else {
		r.require(p.Hop > 0 && p.Hop <= MaxHop, "it has nowhere to return to")
	}
	p.Flow = r.uint32()
	switch kind {
	case KindData, kindFlaggedData:
		p.Body = r.data(kind == kindFlaggedData)
	case KindPublish:
		publish := &Publish{Replicas: r.flags(AllReplicas), Age: Age(r.byte()), Record: r.record()}
		r.require(publish.Replicas != 0, "it is for no replica")
		p.Body = publish
	case KindLookup:
		lookup := &Lookup{Target: locate.Target(r.bytes(len(locate.Target{}))), Replica: r.byte(), Beat: r.sequence()}
		r.require(lookup.Replica < locate.Replicas, "no such replica")
		p.Body = lookup
	case KindReceipt:
		p.Body = &Receipt{Tag: r.tag()}
	case KindAnswer:
		p.Body = r.answer()
	case KindNotice:
		notice := &Notice{Cause: Cause(r.byte())}
		r.require(int(notice.Cause) < len(causeNames), "unknown cause")
		p.Body = notice
	default:
		p.Body = &Found{Age: Age(r.byte()), Record: r.record()}
	}
	return p
}

// AllReplicas has a bit for each replica.
const AllReplicas = 1<<locate.Replicas - 1

// An Age is how long a record has been in the directory, in whole hours. It
// keeps a record from living for ever by being moved.
type Age uint8

// AgeOf rounds d down.
func AgeOf(d time.Duration) Age { return Age(min(max(d/time.Hour, 0), 255)) }

// Duration returns the age.
func (a Age) Duration() time.Duration { return time.Duration(a) * time.Hour }

// Publish carries a record to those of its replicas that lie the same way.
type Publish struct {
	Replicas uint8 // a bit for each
	Age      Age
	Record   locate.Record
}

func (*Publish) kind() Kind { return KindPublish }
func (p *Publish) write(w writer) writer {
	return w.byte(p.Replicas).byte(byte(p.Age)).bytes(p.Record.Bytes)
}

// Lookup asks for a record whose sequence is above Beat.
type Lookup struct {
	Target  locate.Target
	Replica uint8
	Beat    uint32
}

func (*Lookup) kind() Kind { return KindLookup }
func (l *Lookup) write(w writer) writer {
	return w.bytes(l.Target[:]).byte(l.Replica).varint(uint64(l.Beat))
}

// Found answers a Lookup.
type Found struct {
	Age    Age
	Record locate.Record
}

func (*Found) kind() Kind              { return KindFound }
func (f *Found) write(w writer) writer { return w.byte(byte(f.Age)).bytes(f.Record.Bytes) }

func (r *reader) record() locate.Record {
	record, err := locate.ParseRecord(r.rest())
	r.require(err == nil, "bad location record")
	return record
}

// A Cause is why an outbound packet went no further.
type Cause uint8

// The causes. Their values are on the air.
const (
	CauseMoved    Cause = iota // the node is not at that tree address
	CauseNoRoute               // a relay could not pass it on
	CauseStranger              // the destination needs the sender's key
	CauseUnknown               // the replica has no record good enough
	CauseNoRoom                // the destination cannot store it
)

var causeNames = [...]string{"moved", "no route", "stranger", "unknown", "no room"}

func (c Cause) String() string { return causeNames[c] }

// A Notice tells the origin why its packet failed. Anyone on the path can make
// one, so it is only ever a reason to try again sooner.
type Notice struct{ Cause Cause }

func (*Notice) kind() Kind              { return KindNotice }
func (n *Notice) write(w writer) writer { return w.byte(byte(n.Cause)) }
