package flood

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"fmt"
	"regexp"
	"strconv"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
)

const (
	headerLen = 12
	// maxFrame is the most that a device sends or relays.
	maxFrame = 252
	maxText  = maxFrame - headerLen - 2
	// maxPath is 29 addresses. Relays pass a full path on as it is.
	maxPath       = 230
	pathSeparator = "=>"
	highPriority  = 1
	keyLen        = 16
	factoryKey    = "SuperTajne heslo"
)

// errForeign marks bytes that do not start with this protocol's header.
var errForeign = errors.New("not a flood frame")

var pathForm = regexp.MustCompile(`^0x[0-9A-Fa-f]{1,4}(=>0x[0-9A-Fa-f]{1,4})*$`)

type address uint16

const everyone address = 0xFFFF

func (a address) spelled() mesh.Address { return mesh.Hex16.Format(uint32(a)) }
func (a address) String() string        { return string(a.spelled()) }

func parseAddress(text string) (address, error) {
	if text == mesh.Broadcast {
		return everyone, nil
	}
	n, err := mesh.Hex16.Number(text)
	return address(n), err
}

// A kind is the header's message type.
type kind uint8

const (
	kindAck kind = iota
	kindText
	kindTextWithAck
	kindSensor
	kindTraceRequest
	kindTraceReply
	// kindRaw is what monitoring keeps. On the air it would stop a device.
	kindRaw
)

func (k kind) String() string {
	return [...]string{"ack", "text", "text", "sensor", "traceroute", "traceroute_reply", "raw"}[k]
}

func (k kind) isText() bool { return k == kindText || k == kindTextWithAck }

// isMessage reports whether frames of this kind go to an inbox.
func (k kind) isMessage() bool { return k.isText() || k == kindSensor }

// tellsHops reports whether frames of this kind carry the sender's hop limit.
func (k kind) tellsHops() bool { return k.isText() || k == kindTraceRequest }

// A frameKey names a frame and all of its copies.
type frameKey struct {
	from address
	id   uint32
}

func (k frameKey) String() string { return fmt.Sprintf("%04x%08x", uint16(k.from), k.id) }

func (k frameKey) trace() core.TraceID {
	return core.NewTraceID(name, binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(nil, uint16(k.from)), k.id))
}

type frame struct {
	frameKey
	to       address
	kind     kind
	priority uint8

	maxHop, initialMaxHop uint8
	ttl                   uint16 // seconds; sensor frames have it in place of hops
	acked                 uint32
	// body is a text as it is on the air, a path, or a whole raw packet.
	body []byte
}

func (f frame) encrypted() bool { return f.kind.isMessage() && f.to != everyone }

// relays returns how many relays a frame has passed, if it tells.
func (f frame) relays() (n uint32, known bool) {
	if !f.kind.tellsHops() || f.maxHop > f.initialMaxHop {
		return 0, false
	}
	return uint32(f.initialMaxHop - f.maxHop), true
}

// confirms names the frame that an ACK answers.
func (f frame) confirms() frameKey { return frameKey{from: f.to, id: f.acked} }

// trace puts an ACK in the trace of the message that it confirms.
func (f frame) trace() core.TraceID {
	if f.kind == kindAck {
		return f.confirms().trace()
	}
	return f.frameKey.trace()
}

func (f frame) encode() []byte {
	if f.kind == kindRaw {
		return f.body
	}
	b := make([]byte, 0, headerLen+2+len(f.body))
	b = binary.BigEndian.AppendUint16(b, uint16(f.to))
	b = binary.BigEndian.AppendUint16(b, uint16(f.from))
	b = binary.BigEndian.AppendUint32(b, f.id)
	b = append(binary.BigEndian.AppendUint16(b, checksum(b)), byte(f.kind), f.priority)
	switch f.kind {
	case kindAck:
		return strconv.AppendUint(append(b, f.maxHop), uint64(f.acked), 10)
	case kindSensor:
		b = binary.BigEndian.AppendUint16(b, f.ttl)
	case kindTraceReply:
		b = append(b, f.maxHop)
	default:
		b = append(b, f.maxHop, f.initialMaxHop)
	}
	return append(b, f.body...)
}

// parse accepts only what encode can turn into a frame that is safe for the
// devices, since relays send what encode gives them.
func parse(b []byte) (frame, error) {
	if len(b) < headerLen {
		return frame{}, fmt.Errorf("%w: %d bytes are fewer than its header's %d", errForeign, len(b), headerLen)
	}
	if got, want := binary.BigEndian.Uint16(b[8:]), checksum(b[:8]); got != want {
		return frame{}, fmt.Errorf("%w: its checksum is 0x%04X, want 0x%04X", errForeign, got, want)
	}
	f := frame{
		frameKey: frameKey{from: address(binary.BigEndian.Uint16(b[2:])), id: binary.BigEndian.Uint32(b[4:])},
		to:       address(binary.BigEndian.Uint16(b)), kind: kind(b[10]), priority: b[11],
	}
	payload := b[headerLen:]
	switch {
	case f.kind >= kindRaw:
		return frame{}, fmt.Errorf("unknown message type %d: want 0 to 5", b[10])
	case len(payload) < 2:
		return frame{}, fmt.Errorf("a frame of type %d is cut short: %d bytes, want at least %d", b[10], len(b), headerLen+2)
	case len(b) > mesh.MaxLoRaFrame:
		return frame{}, fmt.Errorf("%d bytes are more than a radio carries", len(b))
	}
	var err error
	switch f.kind {
	case kindAck:
		f.maxHop = payload[0]
		f.acked, err = parseAckedID(payload[1:])
	case kindSensor:
		f.ttl, f.body = binary.BigEndian.Uint16(payload), payload[2:]
	case kindTraceReply:
		if f.maxHop, f.body = payload[0], payload[1:]; !pathForm.Match(f.body) {
			err = fmt.Errorf("the path %.40q is not addresses joined by %s", f.body, pathSeparator)
		}
	case kindTraceRequest:
		f.maxHop, f.initialMaxHop = payload[0], payload[1]
	default:
		f.maxHop, f.initialMaxHop, f.body = payload[0], payload[1], payload[2:]
	}
	if err != nil {
		return frame{}, err
	}
	return f, nil
}

// parseAckedID reads decimal digits, as the devices send, or else four bytes,
// as their specification has it.
func parseAckedID(b []byte) (uint32, error) {
	if id, err := strconv.ParseUint(string(b), 10, 32); err == nil {
		return uint32(id), nil
	}
	if len(b) == 4 {
		return binary.BigEndian.Uint32(b), nil
	}
	return 0, fmt.Errorf("the confirmed id %.20q is neither a 32-bit decimal number nor 4 bytes", b)
}

// checksum is CRC-16/CCITT-FALSE.
func checksum(b []byte) uint16 {
	crc := uint16(0xFFFF)
	for _, octet := range b {
		crc ^= uint16(octet) << 8
		for range 8 {
			crc = crc<<1 ^ 0x1021*(crc>>15)
		}
	}
	return crc
}

// A keystream is what the devices' cipher comes down to: AES-128-CTR that starts
// from the key as its counter, and so gives the same bytes for every message.
type keystream [mesh.MaxLoRaFrame]byte

func newKeystream(key string) (*keystream, error) {
	block, err := aes.NewCipher([]byte(key))
	if err != nil || len(key) != keyLen {
		return nil, fmt.Errorf("the key has %d bytes, want exactly %d", len(key), keyLen)
	}
	var k keystream
	cipher.NewCTR(block, []byte(key)).XORKeyStream(k[:], k[:])
	return &k, nil
}

// apply encrypts or decrypts f's body, unless f is sent in clear.
func (k *keystream) apply(f frame) []byte {
	if !f.encrypted() {
		return f.body
	}
	out := make([]byte, len(f.body))
	for i, octet := range f.body {
		out[i] = octet ^ k[i]
	}
	return out
}
