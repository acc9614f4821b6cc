package hub

import (
	"encoding/binary"
	"fmt"
)

const (
	packetSize = 32
	headerSize = 3

	hubID = 0
	// nobody is the discovery id: a node without one, or every node. As a group
	// it means broadcast.
	nobody       = 255
	maxEndpoints = 254
	// maxChildren is an nRF24's six pipes, less the parent's.
	maxChildren = 5
	// maxLevel ends a loop of parents, in which levels would rise for ever.
	maxLevel = 64

	flagGroup     = 1
	flagAscending = 2
)

// A packet is a version, a receiver, a type with the group flags, and a body.
type packet [packetSize]byte

type packetType uint8

const (
	typeCommand packetType = iota
	typeRegistration
	typePing
	typeMembership
	typeError
	typeConnection
	// The rest are Larch's additions.
	typeReceipt
	typePlace
	typeTrace
)

func (p packet) receiver() uint8  { return p[1] }
func (p packet) kind() packetType { return packetType(p[2] >> 2) }
func (p packet) group() bool      { return p[2]&flagGroup != 0 }
func (p packet) ascending() bool  { return p[2]&flagAscending != 0 }

// A body is a struct whose fields lie in order from byte 3, little-endian.
// Larch's additions to the original types come last, where the original sends zeros.
type body interface{ kind() packetType }

func pack[B body](receiver uint8, b B) packet {
	p := packet{1: receiver, 2: byte(b.kind()) << 2}
	_, _ = binary.Encode(p[headerSize:], binary.LittleEndian, b) // every body fits, as a test shows
	return p
}

func unpack[B body](p packet) (b B) {
	_, _ = binary.Decode(p[headerSize:], binary.LittleEndian, &b)
	return b
}

// The steps of a registration.
const (
	stepDiscover = iota
	stepRegister
	stepRoute
	stepVerdict
)

// The reasons for a rejection.
const (
	rejectIDTaken = iota + 1
	rejectHubFull
	rejectNoRoom
	rejectNoHub
)

// roundUnit is the unit, in seconds, in which the hub tells its ping interval.
const roundUnit = 10

type registration struct {
	Step uint8  `json:"registration_type"`
	ID   uint8  `json:"id"`
	Temp uint32 `json:"temporary_id"`
	// Extra is nobody in a discovery request, the level in its answer, and 1 or
	// 0 in a verdict.
	Extra uint8 `json:"extra"`

	// Registered says that the hub has accepted the asker's id since it started,
	// so answers go to that id and not to the temporary one.
	Registered bool   `json:"registered,omitzero"`
	Boot       uint16 `json:"boot,omitzero"`
	// Level is the level that answers to a discovery request must be below (0 for
	// any), the hops that a route creation has made, or a verdict's sender's level.
	Level uint8 `json:"level,omitzero"`
	// Detail is the asker's failed searches in a discovery request, the new
	// parent in an acceptance, and the reason in a rejection.
	Detail uint8     `json:"detail,omitzero"`
	Round  uint16    `json:"ping_round,omitzero"`
	Relays [15]uint8 `json:"relays,omitzero"`
}

type ping struct {
	Sender    uint8  `json:"sender"`
	ID        uint8  `json:"ping_id"`
	Response  bool   `json:"is_response"`
	Timestamp uint32 `json:"timestamp"` // in a test of a parent, the temporary id

	Hops  uint8  `json:"hops,omitzero"`
	Round uint16 `json:"ping_round,omitzero"`
}

const maxGroupName = 26

type membership struct {
	Add   bool  `json:"add"`
	Group uint8 `json:"group_id"`

	ConfirmedBy uint8              `json:"confirmed_by,omitzero"`
	Name        [maxGroupName]byte `json:"-"`
}

// The error codes.
const (
	errorNoRoute = iota + 1
	errorUnreachable
	errorQueueFull
	errorIncomplete
)

type failure struct {
	Code     uint8    `json:"error_code"`
	Original [28]byte `json:"-"`
}

func (f failure) original() (p packet) {
	copy(p[:], f.Original[:])
	return p
}

func (f failure) String() string {
	to := f.original().receiver()
	switch f.Code {
	case errorNoRoute:
		return fmt.Sprintf("no route leads to node %d", to)
	case errorUnreachable:
		return fmt.Sprintf("a hop on the way to node %d does not answer", to)
	case errorQueueFull:
		return fmt.Sprintf("a queue on the way to node %d is full", to)
	case errorIncomplete:
		return fmt.Sprintf("node %d gave up waiting for the rest of a command", to)
	default:
		return fmt.Sprintf("error %d with a packet for node %d", f.Code, to)
	}
}

// A connection is a reconnect or a disconnect of the packet's receiver.
type connection struct {
	Disconnect bool `json:"is_disconnect"`

	// Moved marks a disconnect that only clears the way to an old place.
	Moved bool   `json:"moved,omitzero"`
	Hops  uint8  `json:"hops,omitzero"`
	Temp  uint32 `json:"temporary_id,omitzero"`
	Boot  uint16 `json:"boot,omitzero"`
}

// The states of a receipt.
const (
	receiptQuery = iota
	receiptPartial
	receiptStored
	receiptNotStored
	receiptMalformed
)

// A receipt asks or tells how much of a command its destination has.
type receipt struct {
	Sender    uint8  `json:"sender"`
	MessageID uint16 `json:"message_id"`
	State     uint8  `json:"state"`
	Digest    uint32 `json:"digest"`
	Serial    uint8  `json:"serial"`
	// All packets before Base have arrived, and of the rest those set in Have.
	Base uint8    `json:"base"`
	Have [19]byte `json:"have,omitzero"`
}

// A place passes between parent and child. Its acknowledgement shows that the
// other is still there.
type place struct {
	Level uint8 `json:"level"`
	// Announce asks the child, and all below it, to send a reconnect.
	Announce bool `json:"announce"`
}

// The flags of a trace.
const (
	traceBack   = 1 // it lists the way back
	traceClosed = 2 // it is on its way to the asker, and takes no more hops
	traceLast   = 4 // it ends its list
)

// A trace is one page of the list of nodes that a traceroute has passed.
type trace struct {
	Asker  uint8        `json:"asker"`
	ID     uint8        `json:"trace_id"`
	Flags  uint8        `json:"flags"`
	Offset uint8        `json:"offset"`
	Count  uint8        `json:"count"`
	Hops   [12]traceHop `json:"-"`
}

type traceHop struct {
	ID  uint8 `json:"id"`
	SNR int8  `json:"snr_quarter_db"`
}

func (registration) kind() packetType { return typeRegistration }
func (ping) kind() packetType         { return typePing }
func (membership) kind() packetType   { return typeMembership }
func (failure) kind() packetType      { return typeError }
func (connection) kind() packetType   { return typeConnection }
func (receipt) kind() packetType      { return typeReceipt }
func (place) kind() packetType        { return typePlace }
func (trace) kind() packetType        { return typeTrace }

// check reports why a packet cannot be understood.
func (p packet) check() error {
	switch {
	case p[0] != 0:
		return fmt.Errorf("packet version %d, want 0", p[0])
	case p.kind() > typeTrace:
		return fmt.Errorf("unknown packet type %d", p.kind())
	case p.kind() != typeCommand && (p.group() || p.ascending()), p.ascending() && !p.group():
		return fmt.Errorf("group flags %02b on a packet that cannot have them", p[2]&3)
	case p.kind() == typeCommand && p.origin() == nobody:
		return fmt.Errorf("a command from %d, which is no node's id", nobody)
	case p.kind() == typeRegistration && p[3] > stepVerdict:
		return fmt.Errorf("unknown registration type %d", p[3])
	case p.kind() == typeTrace && int(unpack[trace](p).Count) > len(trace{}.Hops):
		return fmt.Errorf("a trace of %d hops does not fit its packet", unpack[trace](p).Count)
	}
	return nil
}

// origin returns the node to tell if the packet cannot go on, or nobody.
func (p packet) origin() uint8 {
	switch {
	case p.kind() == typeCommand:
		return p[4]
	case p.kind() == typePing, p.kind() == typeReceipt, p.kind() == typeTrace:
		return p[3]
	default:
		return nobody
	}
}

// label names a packet for statistics.
func (p packet) label() string {
	switch p.kind() {
	case typeRegistration:
		b := unpack[registration](p)
		switch {
		case b.Step == stepDiscover && b.Extra != nobody:
			return "offer"
		case b.Step == stepVerdict && b.Extra == 0:
			return "reject"
		}
		return [...]string{"discover", "register", "route", "accept"}[b.Step]
	case typeConnection:
		if unpack[connection](p).Disconnect {
			return "disconnect"
		}
		return "reconnect"
	default:
		return [...]string{"command", "", "ping", "membership", "error", "", "receipt", "place", "trace"}[p.kind()]
	}
}
