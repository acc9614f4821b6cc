package sim

import (
	"crypto/ed25519"
	"crypto/sha256"
)

// verifierLimit bounds the memory of a long run.
const verifierLimit = 1 << 18

// A verifier remembers which signatures checked out. Every node in range checks
// the same frame, and the answer depends on nothing but the bytes.
type verifier struct {
	known   map[[sha256.Size]byte]bool
	scratch []byte
}

func (v *verifier) check(key ed25519.PublicKey, message, signature []byte) bool {
	if len(key) != ed25519.PublicKeySize || len(signature) != ed25519.SignatureSize {
		return false
	}
	v.scratch = append(append(append(v.scratch[:0], key...), signature...), message...)
	sum := sha256.Sum256(v.scratch)
	valid, seen := v.known[sum]
	if !seen {
		if v.known == nil || len(v.known) >= verifierLimit {
			v.known = make(map[[sha256.Size]byte]bool)
		}
		valid = ed25519.Verify(key, message, signature)
		v.known[sum] = valid
	}
	return valid
}
