// Package disktest gives tests a real file system that can fill up or turn read-only.
package disktest

import (
	"bytes"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// WithOwnMounts runs a top-level test again in a mount namespace of its own. It is
// true in that run, and false in the first, which then has nothing more to do.
func WithOwnMounts(t *testing.T) bool {
	t.Parallel()
	const inside = "LARCH_TEST_OWN_MOUNTS"
	if os.Getenv(inside) != "" {
		return true
	}
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.timeout=3m", "-test.run=^"+t.Name()+"$")
	child.Env, child.SysProcAttr = append(os.Environ(), inside+"=1"), &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	if os.Getuid() != 0 {
		child.SysProcAttr.Cloneflags = syscall.CLONE_NEWUSER
		child.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}
		child.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}}
	}
	output, err := child.CombinedOutput()
	switch {
	case child.Process == nil || bytes.Contains(output, []byte("--- SKIP")):
		t.Skipf("needs a mount namespace with a tmpfs: %v %s", err, output)
	case err != nil:
		t.Errorf("%v:\n%s", err, output)
	}
	return false
}

// Mount makes dir a tmpfs with those options, until the test ends.
func Mount(t *testing.T, dir, options string) {
	t.Helper()
	if err := os.MkdirAll(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, options); err != nil {
		t.Skipf("cannot mount a tmpfs: %v", err)
	}
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
}

// SetReadOnly remounts what Mount has mounted. No file on it may be open for writing.
func SetReadOnly(t *testing.T, dir string, readOnly bool) {
	t.Helper()
	var flags uintptr = unix.MS_REMOUNT
	if readOnly {
		flags |= unix.MS_RDONLY
	}
	if err := unix.Mount("", dir, "", flags, ""); err != nil {
		t.Fatal(err)
	}
}
