// Package seal is the tree protocol's use of cryptography: X25519, HKDF-SHA-256,
// AES-256-GCM and HMAC-SHA-256, all from the standard library.
package seal

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/binary"
	"fmt"

	"filippo.io/edwards25519"

	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

const keySize = 32

// A Box encrypts and authenticates under one key.
//
// Its nonce is a hash of the header. A header holds a counter and 32 random
// bits, so two messages share a nonce only if a restored backup repeats a
// counter and then draws the same bits, one time in 2^32. Callers must never
// seal two different plaintexts under one header.
type Box struct{ aead cipher.AEAD }

func newBox(key []byte) (Box, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return Box{}, err
	}
	aead, err := cipher.NewGCMWithTagSize(block, wire.SealOverhead)
	return Box{aead}, err
}

// Seal returns the plaintext, encrypted and bound to the header.
func (b Box) Seal(header, plaintext []byte) []byte {
	return b.aead.Seal(nil, b.nonce(header), plaintext, header)
}

// Open undoes Seal, and reports whether header and plaintext are authentic.
func (b Box) Open(header, sealed []byte) ([]byte, bool) {
	plaintext, err := b.aead.Open(nil, b.nonce(header), sealed, header)
	return plaintext, err == nil
}

func (b Box) nonce(header []byte) []byte {
	sum := sha256.Sum256(header)
	return sum[:b.aead.NonceSize()]
}

// A Channel is the keys for messages in one direction between two nodes.
type Channel struct {
	Box
	replyKey []byte
}

// Tag authenticates the receiver's reply of some kind to the message that
// subject names.
func (c Channel) Tag(kind wire.Kind, subject Digest, content []byte) wire.Tag {
	return wire.Tag(mac(c.replyKey, []byte{byte(kind)}, subject[:], content))
}

// Check reports whether tag is what Tag returns.
func (c Channel) Check(tag wire.Tag, kind wire.Kind, subject Digest, content []byte) bool {
	want := c.Tag(kind, subject, content)
	return hmac.Equal(tag[:], want[:])
}

// A Pair is the keys that this node shares with one other.
type Pair struct{ Out, In Channel }

// An Identity derives the keys that a node shares with others.
type Identity struct {
	public  ed25519.PublicKey
	private *ecdh.PrivateKey
}

// NewIdentity turns a signing key into a key-agreement key, as libsodium does.
func NewIdentity(key ed25519.PrivateKey) (Identity, error) {
	scalar := sha512.Sum512(key.Seed())
	private, err := ecdh.X25519().NewPrivateKey(scalar[:keySize])
	return Identity{public: ed25519.PublicKey(key[ed25519.SeedSize:]), private: private}, err
}

// Pair returns the keys shared with peer. It refuses a key that is no point of
// the curve, or one of small order.
func (i Identity) Pair(peer ed25519.PublicKey) (*Pair, error) {
	point, err := new(edwards25519.Point).SetBytes(peer)
	if err != nil {
		return nil, fmt.Errorf("peer's key: %w", err)
	}
	public, err := ecdh.X25519().NewPublicKey(point.BytesMontgomery())
	if err != nil {
		return nil, fmt.Errorf("peer's key: %w", err)
	}
	shared, err := i.private.ECDH(public)
	if err != nil {
		return nil, fmt.Errorf("peer's key: %w", err)
	}
	pair := new(Pair)
	if pair.Out, err = newChannel(shared, i.public, peer); err != nil {
		return nil, err
	}
	pair.In, err = newChannel(shared, peer, i.public)
	return pair, err
}

func newChannel(shared []byte, from, to ed25519.PublicKey) (Channel, error) {
	keys, err := hkdf.Key(sha256.New, shared, nil, "larch tree pair 1"+string(from)+string(to), 2*keySize)
	if err != nil {
		return Channel{}, err
	}
	box, err := newBox(keys[:keySize])
	return Channel{Box: box, replyKey: keys[keySize:]}, err
}

// A Digest names a message by its flow and content. It never goes on the air in
// clear, as it would confirm a guess at the text.
type Digest [8]byte

// DigestOf returns a message's digest.
func DigestOf(flow uint32, plaintext []byte) Digest {
	sum := sha256.Sum256(append(binary.BigEndian.AppendUint32(nil, flow), plaintext...))
	return Digest(sum[:])
}

func mac(key []byte, parts ...[]byte) []byte {
	h := hmac.New(sha256.New, key)
	for _, part := range parts {
		h.Write(part)
	}
	return h.Sum(nil)
}
