// Package locate is what the tree protocol's router and directory share: node
// ids, tree addresses, the keyspace, and the signed record that ties them together.
package locate

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"

	"github.com/larchmesh/larch/mesh"
)

// Replicas is how many places in the keyspace keep each node's record.
const Replicas = 3

// An ID is a node's permanent name: the start of its public key's SHA-256.
type ID [16]byte

// A Target is as much of an ID as the directory goes by.
type Target [8]byte

// IDOf returns the ID of a public key.
func IDOf(key ed25519.PublicKey) ID {
	sum := sha256.Sum256(key)
	return ID(sum[:16])
}

// ParseID reads an address as mesh.Hex128 does.
func ParseID(text string) (id ID, err error) {
	address, err := mesh.Hex128.Parse(text)
	if err != nil {
		return id, err
	}
	if _, err := hex.Decode(id[:], []byte(address)); err != nil {
		return id, fmt.Errorf("%w: %w", mesh.ErrAddress, err)
	}
	return id, nil
}

// Address returns the ID as users see it.
func (id ID) Address() mesh.Address { return mesh.Address(hex.EncodeToString(id[:])) }

// Target returns the part of the ID that the directory goes by.
func (id ID) Target() Target { return Target(id[:8]) }

// Short returns the first two bytes. They only narrow a search.
func (id ID) Short() uint16 { return binary.BigEndian.Uint16(id[:]) }

// Key returns where in the keyspace one of the node's replicas belongs.
func (t Target) Key(replica int) uint32 {
	sum := sha256.Sum256(append(t[:], byte(replica)))
	return binary.BigEndian.Uint32(sum[:])
}

// A Range is the keys from Start up to but not including End.
type Range struct{ Start, End uint64 }

// Keyspace is every key.
func Keyspace() Range { return Range{End: 1 << 32} }

// Contains reports whether key is in the range.
func (r Range) Contains(key uint32) bool { return r.Start <= uint64(key) && uint64(key) < r.End }

// Width returns the number of keys in the range.
func (r Range) Width() uint64 { return r.End - r.Start }
