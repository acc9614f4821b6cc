// Package identity keeps a node's Ed25519 key in a file of its own, as PKCS #8
// in PEM.
package identity

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/larchmesh/larch/services/store"
)

const blockType = "PRIVATE KEY"

// Load reads the key at path. Only if create is set does it make a missing one:
// a new key is a new address, which no other node knows.
func Load(path string, create bool) (ed25519.PrivateKey, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		if !create {
			return nil, fmt.Errorf("the node's identity %s is missing, though its store is there: "+
				"restore the file from a backup, or move the store away to become a new node", path)
		}
		data, err = store.ReadOrCreate(path, func() []byte {
			_, key, _ := ed25519.GenerateKey(nil) // the system's source never fails
			return Encode(key)
		})
	}
	if err != nil {
		return nil, fmt.Errorf("the node's identity: %w", err)
	}
	key := decode(data)
	if key == nil {
		return nil, fmt.Errorf("the node's identity %s is damaged (it holds no Ed25519 key in PEM): restore the file from a backup", path)
	}
	if info, err := os.Stat(path); err == nil && info.Mode().Perm()&0o077 != 0 {
		_ = os.Chmod(path, 0o600) // a copy may have loosened it; on a read-only disk it must do as it is
	}
	return key, nil
}

// Encode returns the content of a key's file.
func Encode(key ed25519.PrivateKey) []byte {
	der, _ := x509.MarshalPKCS8PrivateKey(key) // fails only for an unknown type of key
	return pem.EncodeToMemory(&pem.Block{Type: blockType, Bytes: der})
}

func decode(data []byte) ed25519.PrivateKey {
	block, _ := pem.Decode(data)
	if block == nil || block.Type != blockType {
		return nil
	}
	parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes) // nil if malformed
	key, _ := parsed.(ed25519.PrivateKey)
	return key
}
