package tree

import (
	"encoding/binary"
	"strings"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/envelope"
	"github.com/larchmesh/larch/mesh/locate"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

// noReceipt is the bit of an envelope's first byte that spares the destination a receipt.
const noReceipt = 0x80

// A token is what stays the same over all attempts at a message. It is stored
// big-endian, field by field.
type token struct {
	Flow uint32
	// Counter is zero until the first attempt.
	Counter uint64
	// Boot and Numbered say in which run Counter was given, and after how many
	// other messages to the same peer.
	Boot     uint32
	Numbered uint64
}

func (t token) bytes() []byte {
	b, _ := binary.Append(nil, binary.BigEndian, t) // fails only for types of no fixed size
	return b
}

func parseToken(b []byte) (t token, ok bool) {
	_, err := binary.Decode(b, binary.BigEndian, &t)
	return t, err == nil
}

func isCast(to string) bool { return to == mesh.Broadcast || strings.HasPrefix(to, mesh.GroupPrefix) }

func plaintextOf(message *larchv1.Message) []byte {
	plaintext := envelope.Seal(message)
	if !message.GetReceipt() && !isCast(message.GetTo()) {
		plaintext[0] |= noReceipt
	}
	return plaintext
}

func (r *router) Admit(message *larchv1.Message) (core.Admission, error) {
	t, size := token{Flow: r.rand.Uint32()}, len(plaintextOf(message))
	if isCast(message.GetTo()) {
		return r.admitCast(message, t, size)
	}
	to, err := locate.ParseID(message.GetTo())
	if err != nil {
		return core.Admission{}, core.Refuse(core.Invalid, "to", "%v", err)
	}
	// The destination's tree address is taken to be as long as this node's.
	data := &wire.Data{Path: r.tree.Place().Path, Counter: 1 << 7}
	p := r.peers.find(to)
	if p == nil || !p.knowsUs {
		data.Intro = r.intro()
	}
	airtime := r.airtimeOf(data, size)
	if r.room(data) < size {
		data.Intro = nil
		data.Parts = r.partsFor(data, size)
		airtime = time.Duration(data.Parts) * r.airtimeOf(data, partHeader+ceilDiv(size, data.Parts))
	}
	return core.Admission{Token: t.bytes(), Trace: traceOf(t.Flow, r.id.Short(), to.Short()), Airtime: airtime}, nil
}

// room returns how much plaintext fits a frame with these fields.
func (r *router) room(data *wire.Data) int {
	return r.timing.MaxFrame - len((&wire.Packet{Body: data}).Encode()) - wire.SealOverhead
}

func (r *router) airtimeOf(data *wire.Data, plaintext int) time.Duration {
	return r.timing.Modem.Airtime(r.timing.MaxFrame - r.room(data) + plaintext + r.network.Overhead())
}

func ceilDiv(a, b int) int { return (a + b - 1) / b }
