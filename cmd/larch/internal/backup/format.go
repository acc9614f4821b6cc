// Package backup copies a node's files into one archive, and back.
//
// An archive is a ZIP file. Its last entry, the manifest, names the format and
// gives the size and SHA-256 of each other entry.
package backup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
)

const (
	format           = 1
	manifestName     = "larch-backup.json"
	maxManifestBytes = 64 << 10

	identityFile = "routed.key"
	routedStore  = "routed.db"
)

// files are what an archive may hold, in the order in which they are put back.
// The store precedes its identity, since routed refuses a store alone but would
// carry on with an identity alone.
//
// The duty ledger is left out, because an old copy forgets airtime; the
// services' secret, because others may share it and a new one is as good.
var files = []nodeFile{
	{routedStore, node.Routed}, {identityFile, node.Routed}, {"dhtd.db", node.Dhtd}, {"gateway.db", node.Gateway},
	{"token", node.Gateway}, {"tokens.json", node.Gateway}, {"gateway.key", node.Gateway}, {"gateway.crt", node.Gateway},
	{"radiod-modem.json", node.Radiod},
	{"name", node.Routed}, // only a whole node reads it
}

// A nodeFile is a file and the service that keeps it.
type nodeFile struct {
	name    string
	service node.Service
}

func isStore(name string) bool { return strings.HasSuffix(name, ".db") }

// A Manifest describes an archive.
type Manifest struct {
	Format int `json:"format"`
	// Version is the release that wrote it, and Created that board's idea of the date.
	Version string    `json:"version"`
	Created time.Time `json:"created"`
	Files   []File    `json:"files"`
}

// A File is one of a node's files in an archive.
type File struct {
	Name   string `json:"name"`
	Bytes  int64  `json:"bytes"`
	SHA256 string `json:"sha256"`
}

var errInUse = errors.New("it is in use")

// claim takes the lock that a service would hold on a file or folder.
func claim(path string, how int) (*os.File, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err = syscall.Flock(int(file.Fd()), how|syscall.LOCK_NB); err == nil {
		return file, nil
	}
	if errors.Is(err, syscall.EWOULDBLOCK) {
		err = errInUse
	}
	return nil, errors.Join(fmt.Errorf("%s: %w", path, err), file.Close())
}

func missing(err error) bool { return errors.Is(err, fs.ErrNotExist) }

func syncFolder(dir string) error {
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}
