package locate

import (
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/larchmesh/larch/mesh/core"
)

const recordDomain = "larch tree record 1"

// ErrMalformed marks bytes that are not a record.
var ErrMalformed = errors.New("malformed location record")

// A Record is a node's signed word on where it is. It carries the node's key,
// so anyone can verify, cache and move it.
type Record struct {
	Key      ed25519.PublicKey
	Sequence uint32 // the highest wins
	// Root is the start of the root's ID. A path means nothing in another tree.
	Root uint16
	Path Path
	// Bytes is the record on the air: key, root, sequence as a varint, path and
	// signature.
	Bytes []byte
}

// Sign makes a node's record.
func Sign(identity ed25519.PrivateKey, sequence uint32, root uint16, path Path) Record {
	key := ed25519.PublicKey(identity[ed25519.SeedSize:])
	b := binary.BigEndian.AppendUint16(slices.Clone(key), root)
	b = path.Append(binary.AppendUvarint(b, uint64(sequence)))
	b = append(b, ed25519.Sign(identity, append([]byte(recordDomain), b...))...)
	return Record{Key: key, Sequence: sequence, Root: root, Path: path, Bytes: b}
}

// ParseRecord reads exactly one record, without verifying it. The result shares b.
func ParseRecord(b []byte) (Record, error) {
	const sequenceAt = ed25519.PublicKeySize + 2
	if len(b) <= sequenceAt {
		return Record{}, ErrMalformed
	}
	sequence, n := binary.Uvarint(b[sequenceAt:])
	if n <= 0 || sequence == 0 || sequence >= 1<<32 || b[sequenceAt+n-1] == 0 {
		return Record{}, ErrMalformed
	}
	path, signature, ok := CutPath(b[sequenceAt+n:])
	if !ok || len(signature) != ed25519.SignatureSize {
		return Record{}, ErrMalformed
	}
	return Record{
		Key: b[:ed25519.PublicKeySize], Root: binary.BigEndian.Uint16(b[ed25519.PublicKeySize:]),
		Sequence: uint32(sequence), Path: path, Bytes: b,
	}, nil
}

// Verify reports whether the record is signed by its own key.
func (r Record) Verify(verify core.Verifier) bool {
	signed := len(r.Bytes) - ed25519.SignatureSize
	return verify.Check(r.Key, append([]byte(recordDomain), r.Bytes[:signed]...), r.Bytes[signed:])
}

// ID returns the ID of the node that the record locates.
func (r Record) ID() ID { return IDOf(r.Key) }
