package host

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// fakeTree returns a machine whose devices are plain files.
func fakeTree(t *testing.T, devices ...string) Linux {
	l := Linux{Root: t.TempDir()}
	err := os.Mkdir(filepath.Join(l.Root, "dev"), 0o700)
	for _, device := range devices {
		err = errors.Join(err, os.WriteFile(l.Root+device, nil, 0o600))
	}
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func TestLockIsExclusiveUntilClosed(t *testing.T) {
	l := fakeTree(t, "/dev/spidev0.0")
	for range 2 {
		lock, err := l.Lock("/dev/spidev0.0")
		if err != nil {
			t.Fatal(err)
		}
		if _, err := l.Lock("/dev/spidev0.0"); !errors.Is(err, ErrLocked) {
			t.Errorf("a second lock gave %v", err)
		}
		lock.Close()
	}
	if _, err := l.Lock("/dev/spidev0.1"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing device gave %v", err)
	}
	if l.Group("/dev/spidev0.0") == "" {
		t.Error("the device has no group")
	}
}

func TestLinkedChipIsListedOnceAndAFileIsNoChip(t *testing.T) {
	l := fakeTree(t, "/dev/gpiochip0")
	if err := os.Symlink("gpiochip0", l.Root+"/dev/gpiochip4"); err != nil {
		t.Fatal(err)
	}
	chips, err := l.GPIOChips()
	if err != nil || len(chips) != 1 || chips[0].Device != "/dev/gpiochip0" || !strings.Contains(chips[0].Err.Error(), "not a GPIO chip") {
		t.Errorf("got %+v, %v", chips, err)
	}
}

func TestStdinOutlivesBeingClosed(t *testing.T) {
	var before, after unix.Stat_t
	if err := unix.Fstat(0, &before); err != nil {
		t.Fatal(err)
	}
	keepingStdin(func() { unix.Close(0) })
	if err := unix.Fstat(0, &after); err != nil || after.Ino != before.Ino {
		t.Errorf("descriptor 0 is inode %d, %v; it was %d", after.Ino, err, before.Ino)
	}
}
