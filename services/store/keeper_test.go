package store

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
)

// A board is a host whose time passes when a test says so.
type board struct {
	path   string
	boots  int
	uptime mesh.Instant
}

func newBoard(t *testing.T) *board {
	return &board{path: filepath.Join(t.TempDir(), "a.db"), uptime: mesh.Instant(100 * time.Hour)}
}

func (b *board) pass(d time.Duration)        { b.uptime = b.uptime.Add(d) }
func (b *board) reboot(uptime time.Duration) { b.boots, b.uptime = b.boots+1, mesh.Instant(uptime) }

func (b *board) open(coreName string) *Keeper {
	h := host{boot: fmt.Append(nil, b.boots), uptime: func() mesh.Instant { return b.uptime }}
	return must(openKeeper(h, b.path, coreName, slog.New(slog.DiscardHandler), []Migration{Buckets()}))
}

func save(key, value string) []core.Save { return []core.Save{{Key: key, Value: []byte(value)}} }

func saved(k *Keeper) (s string) {
	for _, save := range must(k.Saved()) {
		s += fmt.Sprintf("%s=%.10s ", save.Key, save.Value)
	}
	return s
}

func TestClockAcrossStops(t *testing.T) {
	const sinceWrite = 10 * time.Minute
	for name, c := range map[string]struct {
		stop  func(*Keeper) error
		sleep func(*board)
		want  time.Duration
	}{
		"stopped":            {(*Keeper).Close, func(b *board) { b.pass(time.Hour) }, time.Hour},
		"killed":             {(*Keeper).Abandon, func(b *board) { b.pass(time.Second) }, time.Second},
		"rebooted":           {(*Keeper).Close, func(b *board) { b.reboot(time.Minute) }, time.Minute},
		"power cut":          {(*Keeper).Abandon, func(b *board) { b.reboot(time.Minute) }, clockLease - sinceWrite},
		"host clock is back": {(*Keeper).Abandon, func(b *board) { b.pass(-time.Hour) }, clockLease - sinceWrite},
	} {
		b := newBoard(t)
		k := b.open("a")
		must(0, k.Commit(nil, nil))
		b.pass(sinceWrite)
		before := k.Now()
		must(0, c.stop(k))
		c.sleep(b)
		k = b.open("a")
		if got := k.Now().Sub(before); got != c.want {
			t.Errorf("%s: the clock moved by %s, want %s", name, got, c.want)
		}
		must(0, k.Close())
	}
}

func TestSavesAreKeptPerCore(t *testing.T) {
	b := newBoard(t)
	k := b.open("a")
	k.Save(append(save("b", "1"), core.Save{Key: "gone", Value: []byte("1")}, core.Save{Key: ""}))
	must(0, k.Commit(save("b", "2"), nil))
	k.Save(append(save("a", ""), core.Save{Key: "gone"}))
	const want = "a= b=2 "
	if saved(k) != want {
		t.Errorf("before writing: %q", saved(k))
	}
	must(0, k.Close())
	for coreName, want := range map[string]string{"a": want, "other": ""} {
		if k = b.open(coreName); saved(k) != want {
			t.Errorf("%s has %q, want %q", coreName, saved(k), want)
		}
		must(0, k.Close())
	}
}

func TestFailedCommitKeepsOnlyWhatWaited(t *testing.T) {
	k := newBoard(t).open("a")
	defer k.Close()
	k.Save(save("waited", "1"))
	mistake := errors.New("mistake")
	if err := k.Commit(save("with", "1"), func(*bbolt.Tx) error { return mistake }); !errors.Is(err, mistake) || k.Problem() != nil {
		t.Errorf("got %v, and the problem %v", err, k.Problem())
	}
	if must(0, k.Commit(nil, nil)); saved(k) != "waited=1 " || k.Unwritten() {
		t.Errorf("saved %q", saved(k))
	}
}

func TestBacklogIsBounded(t *testing.T) {
	k := newBoard(t).open("a")
	defer func() { must(0, k.Abandon()) }()
	must(0, k.Commit(nil, nil))
	megabyte := make([]byte, 1<<20)
	for i := range 100 {
		k.Save([]core.Save{{Key: fmt.Sprint(i), Value: megabyte}, {Key: "same", Value: megabyte}})
	}
	if n := len(must(k.Saved())); n != maxBacklogBytes/len(megabyte)-1 || k.Due() > k.Now() {
		t.Errorf("%d saves wait, and a write is due in %s", n, k.Due().Sub(k.Now()))
	}
}

func TestDamageWhileOpenStopsWrites(t *testing.T) {
	b := newBoard(t)
	k := b.open("a")
	defer func() { must(0, k.Abandon()) }()
	must(0, k.Commit(save("a", "1"), nil))
	must(0, os.Truncate(b.path, int64(2*os.Getpagesize())))
	if _, err := k.Saved(); !errors.Is(err, ErrDamaged) {
		t.Errorf("reading: %v", err)
	}
	for range 2 {
		if err := k.Commit(nil, nil); !errors.Is(err, ErrDamaged) || must(os.Stat(b.path)).Size() != int64(2*os.Getpagesize()) {
			t.Errorf("writing: %v", err)
		}
	}
}

// A 32-bit board can run out of address space as its store grows.
func TestFailedRemapAsksForARestart(t *testing.T) {
	b := newBoard(t)
	k := b.open("a")
	must(0, k.Commit(save("a", "1"), nil))
	must(0, k.db.Close())
	k.db = must(bbolt.Open(b.path, 0o600, nil)) // with no room to grow
	k.db.MmapFlags = -1
	if err := k.Commit([]core.Save{{Key: "b", Value: make([]byte, 4<<20)}}, nil); !errors.Is(err, ErrInDoubt) {
		t.Errorf("got %v", err)
	}
	must(0, k.Close())
	if k = b.open("a"); saved(k) != "a=1 " {
		t.Errorf("saved %q", saved(k))
	}
	must(0, k.Close())
}

// The core notes something every minute and repeats a save before every frame,
// and each hour a frame depends on a new one.
func TestIdleDayWritesLittle(t *testing.T) {
	b := newBoard(t)
	k := b.open("a")
	defer k.Close()
	for i := range 100 {
		k.Save(save(fmt.Sprint("peer ", i), fmt.Sprintf("%100d", 0)))
	}
	must(0, k.Commit(nil, nil))
	before := k.db.Stats()
	commits := 0
	for minute := range 24 * 60 {
		b.pass(time.Minute)
		k.Save(save("epoch", fmt.Sprint(minute/60)))
		if minute%60 == 0 || k.Due() <= k.Now() {
			must(0, k.Commit(nil, nil))
			commits++
			if k.Save(save("epoch", fmt.Sprint(minute/60))); k.Unwritten() {
				t.Fatal("a save that changes nothing waits to be written")
			}
		}
		k.Save(save(fmt.Sprint("peer ", minute%100), fmt.Sprintf("%100d", minute)))
	}
	after := k.db.Stats()
	written := after.TxStats.GetPageAlloc() - before.TxStats.GetPageAlloc() + int64(commits*os.Getpagesize()) // and a header each
	t.Logf("%d commits wrote %.2f MB", commits, float64(written)/1e6)
	if pages := written / int64(os.Getpagesize()); pages*4096 > 5e6 {
		t.Errorf("an idle day wrote %d pages", pages)
	}
}

func TestClockAloneWritesLittle(t *testing.T) {
	b := newBoard(t)
	k := b.open("a")
	defer k.Close()
	must(0, k.Commit(nil, nil))
	before, commits := k.db.Stats(), int64(0)
	for end := k.Now().Add(24 * time.Hour); k.Due() <= end; commits++ {
		b.pass(k.Due().Sub(k.Now()))
		must(0, k.Commit(nil, nil))
	}
	after := k.db.Stats()
	pages := (after.TxStats.GetPageAlloc()-before.TxStats.GetPageAlloc())/int64(os.Getpagesize()) + commits
	if t.Logf("%d commits wrote %d pages", commits, pages); pages*4096 > 2e6 {
		t.Error("that is over 2 MB")
	}
}
