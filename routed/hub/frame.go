package hub

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/larchmesh/larch/mesh/core"
)

// The first byte of a LoRa frame. None is 0, which starts a bare packet.
const (
	frameTree   = 0xB0 + iota // between parent and child; acknowledged
	frameGuest                // between a node and a possible parent; acknowledged
	frameCasual               // discovery and test pings; not acknowledged
	frameAck
)

const (
	linkHeader = 5
	linkCheck  = 2
	ackSize    = linkHeader + 2*linkCheck
	// singleSize is the largest LoRa frame with one packet.
	singleSize = linkHeader + 1 + packetSize + linkCheck
	// maxBundle is the most packets in a frame, which bounds the work that one causes.
	maxBundle = 16
)

var errForeign = errors.New("not a frame of the hub protocol")

// A frame is what LoRa sends in place of an nRF24's pipes and acknowledgements.
type frame struct {
	kind, network uint8
	from, to      uint8
	serial        uint8 // the transmission id
	packets       []packet
	// echo is, in an acknowledgement, the check of the frame that it answers.
	// Nodes without an id could not otherwise tell theirs apart.
	echo  uint16
	check uint16 // set by parseFrame
}

// trimmed returns a packet without the zeros at its end.
func (p packet) trimmed() []byte { return p[:max(len(bytes.TrimRight(p[:], "\x00")), headerSize)] }

func (f frame) encode() []byte {
	data := []byte{f.kind, f.network, f.from, f.to, f.serial}
	if f.kind == frameAck {
		data = binary.LittleEndian.AppendUint16(data, f.echo)
	}
	for _, p := range f.packets {
		short := p.trimmed()
		data = append(append(data, byte(len(short))), short...)
	}
	return binary.LittleEndian.AppendUint16(data, uint16(crc32.ChecksumIEEE(data)))
}

func checkOf(data []byte) uint16 { return binary.LittleEndian.Uint16(data[len(data)-linkCheck:]) }

func parseFrame(data []byte) (frame, error) {
	if len(data) == 0 || data[0] < frameTree || data[0] > frameAck {
		return frame{}, errForeign
	}
	if len(data) < ackSize {
		return frame{}, fmt.Errorf("a frame of %d bytes, want at least %d", len(data), ackSize)
	}
	f := frame{kind: data[0], network: data[1], from: data[2], to: data[3], serial: data[4], check: checkOf(data)}
	if want := uint16(crc32.ChecksumIEEE(data[:len(data)-linkCheck])); f.check != want {
		return frame{}, fmt.Errorf("the frame's check is %04x, want %04x", f.check, want)
	}
	rest := data[linkHeader : len(data)-linkCheck]
	if f.kind == frameAck {
		if len(data) != ackSize {
			return frame{}, fmt.Errorf("an acknowledgement of %d bytes, want %d", len(data), ackSize)
		}
		f.echo = binary.LittleEndian.Uint16(rest)
		return f, nil
	}
	for len(rest) > 0 {
		size := int(rest[0])
		if size < headerSize || size > packetSize || size >= len(rest) {
			return frame{}, fmt.Errorf("a packet of %d bytes where %d are left", size, len(rest)-1)
		}
		if len(f.packets) == maxBundle || len(f.packets) == 1 && f.kind != frameTree {
			return frame{}, errors.New("too many packets in one frame")
		}
		var p packet
		copy(p[:], rest[1:1+size])
		if err := p.check(); err != nil {
			return frame{}, err
		}
		f.packets, rest = append(f.packets, p), rest[1+size:]
	}
	return f, nil
}

// parseBare reads an nRF24 frame.
func parseBare(data []byte) (packet, error) {
	if len(data) != packetSize {
		return packet{}, fmt.Errorf("%d bytes are %w: want a packet of %d, or a link header", len(data), errForeign, packetSize)
	}
	return packet(data), packet(data).check()
}

// A peer is the other end of a link. A guest is neither parent nor child yet,
// and one that has no accepted id goes by its temporary one.
type peer struct {
	id    uint8
	guest bool
	temp  uint32
}

func guestAt(id uint8, registered bool, temp uint32) peer {
	if registered {
		return peer{id: id, guest: true}
	}
	return peer{id: nobody, guest: true, temp: temp}
}

// pipe returns the nRF24 address on which to hears from. The sender is byte 0,
// the only one in which a chip's addresses may differ. The last two bytes keep
// the address from looking like noise or a preamble.
func pipe(network, from uint8, to peer) core.Pipe {
	if to.guest {
		from = nobody
	}
	if to.temp != 0 {
		return core.Pipe(binary.LittleEndian.AppendUint32([]byte{from}, to.temp))
	}
	return core.Pipe{from, to.id, network, 0x4C, 0xB6}
}
