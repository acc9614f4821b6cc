package tokens

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/larchmesh/larch/services/store"
)

func TestARevokedFirstTokenNeverReturns(t *testing.T) {
	s := In(t.TempDir())
	first, err := s.First()
	if again, _ := In(s.dir).First(); err != nil || again != first {
		t.Fatalf("first %q, then %q: %v", first, again, err)
	}
	if err := errors.Join(s.Revoke("ADMIN"), s.Init()); err != nil {
		t.Fatal(err)
	}
	if all, _ := s.List(); len(all) != 0 {
		t.Errorf("a restart made %v", all)
	}
	if _, err := s.First(); err == nil {
		t.Error("the revoked token is still shown")
	}
	if err := errors.Join(os.Remove(filepath.Join(s.dir, listFile)), s.Init()); err != nil {
		t.Fatal(err)
	}
	if _, ok, _ := s.Find(first); ok {
		t.Error("deleting the list revived it")
	}
}

func TestTokensChangeWhileTheFolderIsLocked(t *testing.T) {
	s := In(t.TempDir())
	folder, err := os.Open(s.dir)
	if err != nil {
		t.Fatal(err)
	}
	defer folder.Close()
	if err := syscall.Flock(int(folder.Fd()), syscall.LOCK_EX); err != nil {
		t.Fatal(err)
	}
	done := make(chan error, 1)
	go func() { done <- s.Init() }()
	select {
	case err := <-done:
		if err != nil {
			t.Fatal(err)
		}
	case <-time.After(time.Minute):
		t.Fatal("making the first token waits for radiod's lock")
	}
}

func TestTokensAreKeptPrivateAndNoneIsLost(t *testing.T) {
	dir := t.TempDir()
	secrets := make([]string, 8)
	var writers sync.WaitGroup
	for i := range secrets {
		writers.Go(func() { secrets[i], _ = In(dir).Create(fmt.Sprint("t", i), true) })
	}
	writers.Wait()
	stored, _ := os.ReadFile(filepath.Join(dir, listFile))
	for _, secret := range secrets {
		if token, ok, err := In(dir).Find(secret); !ok || !token.ReadOnly || strings.Contains(string(stored), secret) {
			t.Errorf("token %+v is lost, or stored in clear: %v", token, err)
		}
	}
	for _, name := range []string{listFile, firstFile} {
		if info, err := os.Stat(filepath.Join(dir, name)); err != nil || info.Mode() != 0o600 {
			t.Errorf("%s: %v, %v", name, info, err)
		}
	}
	if _, err := In(dir).Create("T0", false); err == nil {
		t.Error("a name was given twice")
	}
}

// A file that had its name before its owner could stay root's after a power cut,
// and the gateway would not start again.
func TestRootsFilesAreTheOwnersFromTheStart(t *testing.T) {
	const owner = 1234
	s := In(t.TempDir())
	if err := os.Chown(s.dir, owner, owner); err != nil {
		t.Skipf("needs root: %v", err)
	}
	watch, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Close(watch)
	if _, err := unix.InotifyAddWatch(watch, s.dir, unix.IN_ATTRIB); err != nil {
		t.Fatal(err)
	}
	if _, err := s.Create("new", false); err != nil {
		t.Fatal(err)
	}
	changes := make([]byte, 4096)
	if _, err := unix.Read(watch, changes); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{listFile, firstFile, lockFile} {
		var info unix.Stat_t
		if err := unix.Stat(filepath.Join(s.dir, name), &info); err != nil || info.Uid != owner {
			t.Errorf("%s belongs to %d: %v", name, info.Uid, err)
		}
		if strings.Contains(string(changes), name+"\x00") {
			t.Errorf("%s changed owner under its own name", name)
		}
	}
}

func TestANewerListIsLeftAlone(t *testing.T) {
	s := In(t.TempDir())
	if err := os.WriteFile(filepath.Join(s.dir, listFile), []byte(`{"format": 2}`), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := s.Create("new", false); !errors.Is(err, store.ErrNewerFormat) {
		t.Error(err)
	}
}
