package routed

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/larchmesh/larch/routed/protocols"
	"github.com/larchmesh/larch/services/daemon"
)

// CheckFiles reports what would keep routed from starting on a copy of its
// files, such as an unpacked backup. It may upgrade the copy's format.
func CheckFiles(dir string) error {
	protocol, err := protocols.Find(protocols.Default)
	for _, name := range []string{identityFile, storeFile} { // else they would be made
		_, missing := os.Stat(filepath.Join(dir, name))
		err = errors.Join(err, missing)
	}
	if err != nil {
		return err
	}
	settings, err := Settings{}.complete(protocol)
	if err != nil {
		return err
	}
	_, store, err := openFiles(daemon.Env{DataDir: dir, Protocol: protocol, Log: slog.New(slog.DiscardHandler)}, settings)
	if err != nil {
		return err
	}
	return store.Abandon()
}
