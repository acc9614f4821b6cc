package routed

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/disktest"
)

// wantOutage checks a running node through a time in which its disk refuses writes.
func wantOutage(r *rig, begin func() (end func()), code codes.Code, words string) {
	t := r.t
	waiting := r.send(text("2", "before"))
	r.await(waiting.GetId(), sent)
	stream := r.follow("")
	end := begin()

	// The store may have a few spare pages, but not this many.
	large := text("2", strings.Repeat("x", 65536))
	large.IdempotencyKey = "k"
	_, err := r.messages.SendMessage(r.ctx(), large)
	wantRefusal(t, err, code, words)
	_, err = r.messages.CancelMessage(r.ctx(), &larchv1.CancelMessageRequest{Id: waiting.GetId()})
	wantRefusal(t, err, code, words)
	_, err = larchv1.NewGroupServiceClient(r.conn).CreateGroup(r.ctx(), &larchv1.CreateGroupRequest{Name: "a"})
	wantRefusal(t, err, code, words)
	r.arrive(incoming("0x0002", "lost"), core.Save{Key: "seen", Value: []byte("lost")})
	r.confirm(waiting.GetId())
	r.play(func(router *toy) core.Output {
		return core.Output{Saves: []core.Save{{Key: "kept", Value: []byte("yes")}}, Send: []core.Frame{router.frame("relayed")}}
	})
	r.awaitCall("relayed")
	if r.serving() || !r.warns(words) || slices.Contains(r.syncd.calls.all(), "receipt") || len(r.list(nil)) != 1 ||
		!slices.Equal(seen[core.Stored](r), []core.Stored{{OK: false}}) {
		t.Errorf("in the outage: serving %t, warnings %q, frames %q, messages %d", r.serving(), r.node().GetWarnings(), r.syncd.calls.all(), len(r.list(nil)))
	}

	end()
	eventually(t, "recovery, unprompted", r.serving)
	if m := must(stream.Recv()).GetMessage(); m.GetId() != waiting.GetId() || m.GetState() != delivered {
		t.Errorf("the first event afterwards is %v", m)
	}
	r.send(large)
	r.arrive(incoming("0x0002", "after"))
	r.awaitCall("receipt")
	if r.restart(); r.saved() != "kept=yes" || len(r.list(nil)) != 3 {
		t.Errorf("afterwards: saves %q and %d messages", r.saved(), len(r.list(nil)))
	}
}

// forbidWrites swaps routed's descriptor of its store for one that can only read.
func (r *rig) forbidWrites() (allow func()) {
	for _, link := range must(filepath.Glob("/proc/self/fd/*")) {
		if target, _ := os.Readlink(link); target == r.path(storeFile) {
			fd := must(strconv.Atoi(filepath.Base(link)))
			original, readOnly := must(unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)), must(os.Open(target))
			defer readOnly.Close()
			must(0, unix.Dup3(int(readOnly.Fd()), fd, unix.O_CLOEXEC))
			return func() { must(0, errors.Join(unix.Dup3(original, fd, unix.O_CLOEXEC), unix.Close(original))) }
		}
	}
	r.t.Skip("the store's descriptor is not in /proc/self/fd")
	return nil
}

func TestDiskTurnsReadOnly(t *testing.T) {
	r := running(t)
	wantOutage(r, r.forbidWrites, codes.Unavailable, "read-only")
}

// A restart sends them all again, and their destination knows only so many.
func TestFewMessagesLeaveUnderUnwrittenTokens(t *testing.T) {
	r := running(t)
	var few []*larchv1.Message
	for range maxUnwrittenTokens {
		few = append(few, r.send(text("2", "in time")))
	}
	m := r.send(text("3", "one too many"))
	r.await(m.GetId(), sent)
	attempt := func(router *toy, data string) core.Frame {
		frame := router.frame(data)
		frame.Trace = traceOf(m)
		return frame
	}
	allow := r.forbidWrites()
	r.play(func(router *toy) (out core.Output) {
		for i, early := range few {
			frame := router.frame(fmt.Sprint("early ", i+1))
			frame.Trace = traceOf(early)
			out.Send, out.Progress = append(out.Send, frame), append(out.Progress, core.Progress{ID: early.GetId(), State: sent, Token: []byte{1}})
		}
		return out
	})
	r.awaitCall(fmt.Sprint("early ", maxUnwrittenTokens))
	r.play(func(router *toy) core.Output {
		return core.Output{
			Progress: []core.Progress{{ID: m.GetId(), State: sent, Token: []byte("numbered")}},
			Send:     []core.Frame{attempt(router, "first")},
		}
	})
	r.play(func(router *toy) core.Output {
		return core.Output{Send: []core.Frame{attempt(router, "repeat"), router.frame("relayed")}}
	})
	r.awaitCall("relayed")
	if calls := r.syncd.calls.all(); slices.Contains(calls, "first") || slices.Contains(calls, "repeat") {
		t.Fatalf("with the token unwritten, syncd got %q", calls)
	}
	eventually(t, "a report on each frame", func() bool {
		return len(slices.DeleteFunc(seen[core.FrameReport](r), func(report core.FrameReport) bool {
			return report.Fate != core.FateDropped || !strings.Contains(report.Reason, "disk")
		})) == 2
	})
	allow()
	eventually(t, "recovery", r.serving)
	r.play(func(router *toy) core.Output { return core.Output{Send: []core.Frame{attempt(router, "at last")}} })
	if r.awaitCall("at last"); !r.onDisk("numbered") {
		t.Error("the token was not written")
	}
}

// A full disk may take the write that precedes the call, and refuse the change itself.
func TestGroupChangeIsNotConfirmedUnwritten(t *testing.T) {
	r := running(t)
	answer := make(chan error, 1)
	go func() {
		_, err := larchv1.NewGroupServiceClient(r.conn).JoinGroup(r.ctx(), &larchv1.JoinGroupRequest{Name: "shepherds"})
		answer <- err
	}()
	eventually(t, "the call", func() bool { return len(seen[core.Call](r)) == 1 })
	allow := r.forbidWrites()
	r.output(core.Output{
		Saves:   []core.Save{{Key: "group", Value: []byte("shepherds")}},
		Replies: []core.Reply{{ID: seen[core.Call](r)[0].ID, Response: &larchv1.Group{Name: "shepherds"}}},
	})
	wantRefusal(t, <-answer, codes.Unavailable, "holds only in memory")
	allow()
	eventually(t, "the change to be written", func() bool { return r.onDisk("shepherds") })
}

// onSmallDisk returns a rig whose data folder is a real file system of 4 MiB, or nil
// once the test has run elsewhere.
func onSmallDisk(t *testing.T) *rig {
	if !disktest.WithOwnMounts(t) {
		return nil
	}
	r := newRig(t)
	disktest.Mount(t, r.env.DataDir, "size=4m")
	r.startSyncd()
	r.start()
	return r
}

func TestDiskFillsUp(t *testing.T) {
	r := onSmallDisk(t)
	if r == nil {
		return
	}
	wantOutage(r, func() func() {
		if err := os.WriteFile(r.path("filler"), make([]byte, 4<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("filling the disk: %v", err)
		}
		return func() { must(0, os.Remove(r.path("filler"))) }
	}, codes.ResourceExhausted, "the disk is full")
}

func TestStartOnAReadOnlyDisk(t *testing.T) {
	r := onSmallDisk(t)
	if r == nil {
		return
	}
	r.arrive(incoming("0x0002", "before"))
	r.stop()
	disktest.SetReadOnly(t, r.env.DataDir, true)
	r.start()
	_, err := r.messages.SendMessage(r.ctx(), text("2", "a"))
	wantRefusal(t, err, codes.Unavailable, "read-only file system")
	r.transmit("relayed")
	r.awaitCall("relayed")
	if r.serving() || len(r.list(nil)) != 1 {
		t.Errorf("serving: %t; messages: %v", r.serving(), r.list(nil))
	}
	disktest.SetReadOnly(t, r.env.DataDir, false)
	eventually(t, "recovery", r.serving)
	r.await(r.send(text("2", "a")).GetId(), sent)
}

func (r *rig) files() map[string]string {
	files := make(map[string]string)
	for _, entry := range must(os.ReadDir(r.env.DataDir)) {
		files[entry.Name()] = string(must(os.ReadFile(r.path(entry.Name()))))
	}
	return files
}

func TestDamageIsReportedAndNothingReplaced(t *testing.T) {
	r, stranger := running(t), newRig(t)
	r.send(text("2", "precious"))
	r.stop()
	stranger.start()
	whole := r.files()
	if mode := must(os.Stat(r.path(identityFile))).Mode(); mode != 0o600 || len(whole) != 2 {
		t.Errorf("the identity has mode %v, among %d files", mode, len(whole))
	}
	const missing = "missing"
	for _, c := range []struct{ file, content, words string }{
		{identityFile, missing, "routed.key is missing"},
		{identityFile, "", "routed.key is damaged"},
		{identityFile, whole[identityFile][:60], "routed.key is damaged"},
		{identityFile, stranger.files()[identityFile], "routed.key is damaged or another node's"},
		{storeFile, "", "routed.db: the store is damaged"},
		{storeFile, whole[storeFile][:3*os.Getpagesize()], "routed.db: the store is damaged"},
		{storeFile, strings.ReplaceAll(whole[storeFile], "precious", "previous"), "routed.db: the store is damaged"},
		{storeFile, strings.ReplaceAll(whole[storeFile], "format\x00\x00\x00\x00\x00\x00\x00\x01", "format\x00\x00\x00\x00\x00\x00\x00\x02"), "newer release"},
	} {
		must(0, os.WriteFile(r.path(c.file), []byte(c.content), 0o600))
		if c.content == missing {
			must(0, os.Remove(r.path(c.file)))
		}
		before := fmt.Sprint(r.files())
		if err := Run(r.ctx(), r.env, r.settings); err == nil || !strings.Contains(err.Error(), c.words) || fmt.Sprint(r.files()) != before {
			t.Errorf("got %v, want %q; files untouched: %t", err, c.words, fmt.Sprint(r.files()) == before)
		}
		must(0, os.WriteFile(r.path(c.file), []byte(whole[c.file]), 0o600))
	}
	if r.start(); len(r.list(nil)) != 1 {
		t.Error("the whole files did not bring the message back")
	}
}

func TestWritesOnlyWhatAFrameDependsOn(t *testing.T) {
	r := running(t)
	r.output(core.Output{Saves: []core.Save{{Key: "a", Value: []byte("can wait")}}})
	if r.onDisk("can wait") {
		t.Error("a save that nothing followed cost a write")
	}
	r.transmit("pulse")
	if r.awaitCall("pulse"); !r.onDisk("can wait") {
		t.Error("a frame left before an earlier save was on disk")
	}
	before := r.files()[storeFile]
	for i := range 20 {
		r.output(core.Output{Saves: []core.Save{{Key: "a", Value: []byte("can wait")}, {Key: "never there"}}})
		r.transmit(fmt.Sprint("relayed ", i))
	}
	if r.awaitCall("relayed 19"); r.files()[storeFile] != before {
		t.Error("relaying wrote to the disk")
	}
}

func TestSnapshotIsConsistentUnderTraffic(t *testing.T) {
	r := running(t)
	const count = 20
	for i := range count {
		r.arrive(incoming("0x0002", strings.Repeat("x", 65536)), core.Save{Key: "count", Value: fmt.Append(nil, i+1)})
	}
	r.output(core.Output{Saves: []core.Save{{Key: "unwritten", Value: []byte("1")}}})
	stream := must(r.routed.Snapshot(r.ctx(), &larchv1.SnapshotRequest{}))
	files := make(map[string][]byte)
	for chunks := 0; ; chunks++ {
		chunk, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			break
		}
		must(0, err)
		if files[chunk.GetFile()] = append(files[chunk.GetFile()], chunk.GetData()...); chunks > 0 && chunks < 10 {
			r.arrive(incoming("0x0002", strings.Repeat("y", 65536)), core.Save{Key: "count", Value: []byte("later")})
		}
	}
	restored := newRig(t)
	must(0, os.Mkdir(restored.env.DataDir, 0o700))
	for name, content := range files {
		must(0, os.WriteFile(restored.path(name), content, 0o644))
	}
	restored.start()
	first := must(restored.messages.ListMessages(r.ctx(), nil))
	all := append(first.GetMessages(), restored.list(&larchv1.ListMessagesRequest{PageToken: first.GetNextPageToken()})...)
	if len(all) != count || restored.saved() != "count=20 unwritten=1" || !bytes.Equal(restored.node().GetPublicKey(), r.node().GetPublicKey()) ||
		must(os.Stat(restored.path(identityFile))).Mode() != 0o600 {
		t.Errorf("restored %d messages and saves %q", len(all), restored.saved())
	}
}

func TestRetentionSettingIsEnforced(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.settings.retentionMessages = 2
	r.start()
	cursor := must(r.messages.ListMessages(r.ctx(), nil)).GetCursor()
	for i := range 5 {
		r.arrive(incoming("0x0002", fmt.Sprint(i)))
	}
	if kept := r.list(nil); len(kept) != 2 || kept[1].GetText() != "3" {
		t.Errorf("kept %v", kept)
	}
	_, err := r.follow(cursor).Recv()
	wantRefusal(t, err, codes.FailedPrecondition, "too old")
}
