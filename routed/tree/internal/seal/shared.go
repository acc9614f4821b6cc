package seal

import (
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
)

const (
	// MinSecret is the shortest shared secret. Anyone in range can try guesses
	// against a recorded frame, as fast as they can hash.
	MinSecret = 16
	// NetworkTagSize is what a network key adds to every frame.
	NetworkTagSize = 4
)

func derive(secret, purpose string, size int) ([]byte, error) {
	if len(secret) < MinSecret {
		return nil, fmt.Errorf("it has %d characters, and must have at least %d that nobody could guess", len(secret), MinSecret)
	}
	return hkdf.Key(sha256.New, []byte(secret), nil, purpose, size)
}

// A Group is the keys of those who share a secret.
type Group struct {
	Box
	// Tag tells members which key to try. It is never wire.PublicGroup.
	Tag uint16
}

// NewGroup derives a group's keys.
func NewGroup(secret string) (Group, error) {
	keys, err := derive(secret, "larch tree group 1", keySize+2)
	if err != nil {
		return Group{}, err
	}
	box, err := newBox(keys[:keySize])
	return Group{Box: box, Tag: max(binary.BigEndian.Uint16(keys[keySize:]), 1)}, err
}

// A Network marks the frames of a private mesh. The zero value is a public mesh,
// and leaves frames as they are.
type Network struct{ key []byte }

// NewNetwork derives a private mesh's key. An empty secret means a public mesh.
func NewNetwork(secret string) (Network, error) {
	if secret == "" {
		return Network{}, nil
	}
	key, err := derive(secret, "larch tree network 1", keySize)
	return Network{key}, err
}

// Overhead returns what Mark adds to a frame.
func (n Network) Overhead() int {
	if n.key == nil {
		return 0
	}
	return NetworkTagSize
}

// Mark returns the frame as it goes on the air.
func (n Network) Mark(frame []byte) []byte {
	if n.key == nil {
		return frame
	}
	return append(frame, mac(n.key, frame)[:NetworkTagSize]...)
}

// Unmark undoes Mark, and reports whether the frame is this mesh's.
func (n Network) Unmark(marked []byte) ([]byte, bool) {
	size := len(marked) - n.Overhead()
	if n.key == nil || size < 0 {
		return marked, n.key == nil
	}
	return marked[:size], hmac.Equal(marked[size:], mac(n.key, marked[:size])[:NetworkTagSize])
}
