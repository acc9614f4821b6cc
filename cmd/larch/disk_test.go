package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
	"github.com/larchmesh/larch/services/disktest"
)

const inodes = 64

// wantStartOnBadDisk restarts a whole node on a disk that spoil has spoilt.
func wantStartOnBadDisk(t *testing.T, spoil func(dir string) (mend func()), whileBad func(node *nodetest.Client, peer string)) {
	if !disktest.WithOwnMounts(t) {
		return
	}
	dir, err := os.MkdirTemp("", "larch-") // short, so that the sockets are on it
	nodetest.Must(t, err)
	t.Cleanup(func() { os.Remove(dir) })
	disktest.Mount(t, dir, fmt.Sprint("size=8m,nr_inodes=", inodes))
	m := nodetest.StartMesh(t, node.Line(2), func(i int, config *node.Config) {
		if i == 0 {
			config.DataDir = dir
		}
	})
	ridge, valley := m.Clients[0], m.Clients[1]
	ridge.WaitHealthy()
	valley.WaitHealthy()
	valley.WaitDelivered(valley.Send(ridge.Address(), "before").GetId())
	nodetest.Must(t, m.StopNode(0))

	mend := spoil(dir)
	nodetest.Must(t, m.StartNode(0))
	if inbox := ridge.Inbox(); inbox["before"] != 1 {
		t.Errorf("the inbox has %v", inbox)
	}
	whileBad(ridge, valley.Address())

	mend()
	ridge.WaitHealthy()
	nodetest.Must(t, ridge.Do("PUT", "/v1/contacts/"+valley.Address(), `{"name": "Valley"}`, nil))
	ridge.WaitDelivered(ridge.Send(valley.Address(), "after").GetId())
}

func TestNodeStartsOnAReadOnlyDisk(t *testing.T) {
	wantStartOnBadDisk(t, func(dir string) func() {
		disktest.SetReadOnly(t, dir, true)
		return func() { disktest.SetReadOnly(t, dir, false) }
	}, func(ridge *nodetest.Client, peer string) {
		for _, err := range []error{
			ridge.Do("POST", "/v1/messages", fmt.Sprintf(`{"to": %q, "text": "a"}`, peer), nil),
			ridge.Do("PUT", "/v1/contacts/"+peer, `{"name": "Valley"}`, nil),
		} {
			if refusal, _ := errors.AsType[*nodetest.StatusError](err); refusal == nil || refusal.Code != 503 || !strings.Contains(refusal.Body, "read-only") {
				t.Errorf("a write got %v", err)
			}
		}
	})
}

// This disk is out of blocks and of inodes, so not even a socket fits.
func TestNodeStartsOnAFullDisk(t *testing.T) {
	wantStartOnBadDisk(t, func(dir string) func() {
		if _, err := os.Stat(filepath.Join(dir, "run")); err != nil {
			t.Errorf("the sockets' folder would need a block again: %v", err)
		}
		filler := filepath.Join(dir, "filler")
		nodetest.Must(t, os.Mkdir(filler, 0o700))
		_ = os.WriteFile(filepath.Join(filler, "blocks"), make([]byte, 8<<20), 0o600)
		for i := range inodes {
			_ = os.WriteFile(filepath.Join(filler, fmt.Sprint(i)), nil, 0o600)
		}
		return func() { nodetest.Must(t, os.RemoveAll(filler)) }
	}, func(ridge *nodetest.Client, peer string) {
		err := ridge.Do("POST", "/v1/messages", fmt.Sprintf(`{"to": %q, "text": %q}`, peer, strings.Repeat("a", 60_000)), nil)
		if err == nil || !strings.Contains(err.Error(), "the disk is full") {
			t.Errorf("a send got %v", err)
		}
	})
}
