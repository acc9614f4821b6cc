package node

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"syscall"
)

// memoryDir stays writable when a failing card has turned the root file system read-only.
const memoryDir = "/dev/shm"

func refusesWrites(err error) bool {
	return slices.ContainsFunc([]error{syscall.EROFS, syscall.ENOSPC, syscall.EDQUOT}, func(cause error) bool { return errors.Is(err, cause) })
}

// rescueSockets gives a whole node's sockets a folder in memory if the disk has no
// place for them, so that it still starts. remove deletes that folder.
func (c *Config) rescueSockets() (remove func(), err error) {
	dir, err := c.runDir()
	if err != nil {
		return nil, err
	}
	// An empty file takes what a socket does.
	probe := filepath.Join(dir, "probe")
	refusal := os.MkdirAll(dir, 0o700)
	if refusal == nil {
		refusal = os.WriteFile(probe, nil, 0o600)
		_ = os.Remove(probe)
	}
	if !refusesWrites(refusal) {
		return func() {}, nil
	}
	spare, err := os.MkdirTemp(memoryDir, "larch-")
	if err != nil {
		return nil, errors.Join(refusal, err)
	}
	for _, service := range Services {
		if address := c.address(service); address != nil && *address == "" {
			*address = "unix:" + filepath.Join(spare, string(service)+".sock")
		}
	}
	c.log().Warn("the disk has no place for sockets, so they are in memory: 'larch backup' cannot reach them", "folder", spare, "error", refusal)
	return func() { _ = os.RemoveAll(spare) }, nil
}
