package ll2

import (
	"encoding/binary"
	"fmt"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
)

const (
	headerLen   = 17
	datagramLen = headerLen + 5 // up to the message
	entryLen    = 6
	maxMessage  = mesh.MaxLoRaFrame - datagramLen
	// firstTTL is what every datagram starts with, and so the longest route.
	firstTTL = 30
)

type address uint32

const (
	loopback  address = 0
	everyone  address = 0xffffffff
	tableCast address = 0xafffffff
	// firstGroup starts the addresses, up to tableCast, that Larch keeps for groups.
	firstGroup address = 0xafff0000
)

func (a address) spelled() mesh.Address { return mesh.Hex32.Format(uint32(a)) }
func (a address) String() string        { return string(a.spelled()) }

func (a address) reserved() bool   { return a == loopback || a == everyone || a == tableCast }
func (a address) groupRange() bool { return a >= firstGroup && a < tableCast }

func parseAddress(text string) (address, error) {
	n, err := mesh.Hex32.Number(text)
	return address(n), err
}

// An entry is one route in a table packet.
type entry struct {
	to               address
	distance, metric uint8
}

// A datagram is the part of a packet that stays the same from hop to hop.
type datagram struct {
	source, destination address
	kind                uint8
	message             string
}

// trace is shared by equal datagrams, as nothing on the air tells them apart.
func (d datagram) trace() core.TraceID {
	b := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(d.source)), uint32(d.destination))
	return core.NewTraceID(name, append(append(b, d.kind), d.message...))
}

// A packet holds a table if its receiver is tableCast, and otherwise a datagram.
type packet struct {
	ttl, sequence, hops, metric uint8
	sender, receiver            address
	datagram
	table []entry
}

func (p packet) isTable() bool { return p.receiver == tableCast }

func (p packet) encode() []byte {
	b := binary.BigEndian.AppendUint32([]byte{p.ttl, 0}, uint32(p.sender))
	b = append(binary.BigEndian.AppendUint32(b, uint32(p.receiver)), p.sequence)
	b = append(binary.BigEndian.AppendUint32(b, uint32(p.source)), p.hops, p.metric)
	for _, e := range p.table {
		b = append(binary.BigEndian.AppendUint32(b, uint32(e.to)), e.distance, e.metric)
	}
	if !p.isTable() {
		b = append(append(binary.BigEndian.AppendUint32(b, uint32(p.destination)), p.kind), p.message...)
	}
	b[1] = byte(len(b))
	return b
}

func parse(b []byte) (packet, error) {
	switch {
	case len(b) < headerLen:
		return packet{}, fmt.Errorf("not an ll2 frame: %d bytes are fewer than its header's %d", len(b), headerLen)
	case int(b[1]) != len(b):
		return packet{}, fmt.Errorf("not an ll2 frame: its total length says %d bytes, and it has %d", b[1], len(b))
	}
	at := func(i int) address { return address(binary.BigEndian.Uint32(b[i:])) }
	p := packet{ttl: b[0], sender: at(2), receiver: at(6), sequence: b[10], datagram: datagram{source: at(11)}, hops: b[15], metric: b[16]}
	switch {
	case p.isTable() && (len(b)-headerLen)%entryLen != 0:
		return packet{}, fmt.Errorf("a table of %d bytes is not whole routes of %d", len(b)-headerLen, entryLen)
	case p.isTable():
		for i := headerLen; i < len(b); i += entryLen {
			p.table = append(p.table, entry{at(i), b[i+4], b[i+5]})
		}
	case len(b) < datagramLen:
		return packet{}, fmt.Errorf("a datagram is cut short: %d bytes, want at least %d", len(b), datagramLen)
	default:
		p.destination, p.kind, p.message = at(headerLen), b[datagramLen-1], string(b[datagramLen:])
	}
	return p, nil
}

// consistent reports whether a node can have sent the packet. With no checksum,
// what the header says twice is all that shows damage.
func (p packet) consistent() bool {
	switch {
	case p.ttl == 0 || p.sender.reserved() || p.source.reserved() || p.receiver == loopback || p.receiver == p.sender:
		return false
	case p.isTable():
		return p.ttl == 1 && p.hops == 0 && p.source == p.sender
	case p.destination == loopback || p.destination == tableCast:
		return false
	case p.hops == 0:
		return p.source == p.sender
	}
	return p.destination != everyone || p.receiver == everyone
}

// blend averages a route's metric over its hops, in the devices' own arithmetic.
// The conversions keep the compiler from fusing a multiply and an add.
func blend(link, reported, distance uint8) uint8 {
	share := 1 / float32(distance)
	return uint8(float32(float32(link)*share) + float32(float32(reported)*(1-share)))
}
