package wire

import (
	"crypto/ed25519"

	"github.com/larchmesh/larch/mesh/core"
)

const castDomain = "larch tree cast 1"

// CastOverhead is the most that a Cast adds to its Body, with counters below 2^28.
const CastOverhead = 1 + 2 + 2 + 4 + 2 + ed25519.PublicKeySize + 4 + ed25519.SignatureSize

// PublicGroup is the Group of a broadcast that anyone may read.
const PublicGroup = 0

// A Cast is a group message or broadcast, passed along every edge of the tree.
type Cast struct {
	// From is the node that sends this copy.
	From LinkID
	// Waiting has a bit for each of its tree neighbours not known to have the
	// message: bit 0 for its parent, and bit n for the child in slot n.
	Waiting uint16

	Flow    uint32
	Group   uint16
	Key     []byte
	Counter uint64
	// Body is sealed, unless Group is PublicGroup.
	Body      []byte
	Signature []byte
}

// Kind returns KindCast.
func (*Cast) Kind() Kind { return KindCast }

// Header returns the author's fields but for the body.
func (c *Cast) Header() []byte {
	return writer{}.uint32(c.Flow).uint16(c.Group).bytes(c.Key).varint(c.Counter)
}

func (c *Cast) signed() []byte { return writer(castDomain).bytes(c.Header()).bytes(c.Body) }

// Sign sets the signature.
func (c *Cast) Sign(identity ed25519.PrivateKey) { c.Signature = ed25519.Sign(identity, c.signed()) }

// Verify reports whether the cast is signed by its own key.
func (c *Cast) Verify(verify core.Verifier) bool { return verify.Check(c.Key, c.signed(), c.Signature) }

// Encode returns the frame.
func (c *Cast) Encode() []byte {
	return start(KindCast, 0).link(c.From).uint16(c.Waiting).bytes(c.Header()).bytes(c.Body).bytes(c.Signature)
}

func (r *reader) cast() *Cast {
	c := &Cast{
		From: r.link(), Waiting: r.uint16(), Flow: r.uint32(), Group: r.uint16(),
		Key: r.bytes(ed25519.PublicKeySize), Counter: r.varint(MaxSerial),
	}
	c.Body = r.bytes(len(r.b) - ed25519.SignatureSize)
	c.Signature = r.bytes(ed25519.SignatureSize)
	return c
}

// Have says that a node has a Cast.
type Have struct {
	From LinkID
	Flow uint32 // as much as ShortFlow keeps
}

// Kind returns KindHave.
func (*Have) Kind() Kind { return KindHave }

// Encode returns the frame.
func (h *Have) Encode() []byte { return start(KindHave, 0).link(h.From).shortFlow(h.Flow) }
