package routed

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/routed/delivery"
	"github.com/larchmesh/larch/routed/internal/archive"
	"github.com/larchmesh/larch/routed/internal/link"
	"github.com/larchmesh/larch/services/convert"
	"github.com/larchmesh/larch/services/daemon"
	"github.com/larchmesh/larch/services/rpc"
	"github.com/larchmesh/larch/services/store"
)

const (
	// maxEvents bounds what waits for the loop; the bus holds back the rest.
	maxEvents = 256
	// assumedDuty stands until syncd has told of the real limit.
	assumedDuty = 0.1
	// Frames from anyone can cause a router's warnings, so the log takes a burst
	// of them and then one a minute.
	warningBurst = 20
	// maxUnwrittenTokens is how many messages may leave under a token that the disk
	// has refused. A restart sends them again, which is safe while their destination
	// still knows them: tree remembers 128 of each sender.
	maxUnwrittenTokens = 64
)

var errStopping = status.Error(codes.Unavailable, "routed is stopping")

// A node is the event loop around the engine and its router.
type node struct {
	env       daemon.Env
	key       ed25519.PrivateKey
	archive   *archive.Archive
	server    *rpc.Server
	syncd     *link.Syncd
	dhtd      *link.Dhtd // nil for a protocol without a directory
	events    chan core.Event
	jobs      chan func()
	stopped   chan struct{}
	followers *semaphore.Weighted
	snapshots *semaphore.Weighted

	// These belong to the loop.
	router   core.Router
	engine   *delivery.Engine
	link     core.Link
	started  mesh.Instant
	wake     mesh.Instant
	serving  bool
	parked   []parked
	calls    map[uint64]*openCall
	lastCall uint64
	stats    stats
	warnings *rate.Limiter
	// withheld has, by trace, the messages whose new token is not on disk yet. It is
	// true for those beyond maxUnwrittenTokens.
	withheld map[core.TraceID]bool
}

func newNode(env daemon.Env, settings Settings, key ed25519.PrivateKey, a *archive.Archive) (*node, error) {
	n := &node{
		env: env, key: key, archive: a, server: rpc.NewServer(env.RPC()), serving: true,
		events: make(chan core.Event, maxEvents), jobs: make(chan func()), stopped: make(chan struct{}),
		followers: semaphore.NewWeighted(maxFollowers), snapshots: semaphore.NewWeighted(maxSnapshots),
		started: a.Now(), calls: make(map[uint64]*openCall), warnings: rate.NewLimiter(rate.Every(time.Minute), warningBurst),
		withheld: make(map[core.TraceID]bool),
	}
	known, linkErr := a.Link()
	saved, savedErr := a.Saved()
	pending, outboxErr := n.loadOutbox()
	if err := errors.Join(linkErr, savedErr, outboxErr); err != nil {
		return nil, fmt.Errorf("%s: %w", storeFile, err)
	}
	if n.link = convert.LinkFromProto(known); !link.Usable(n.link) {
		modem := mesh.DefaultModem()
		if env.Protocol.Modem != nil {
			modem = *env.Protocol.Modem
		}
		n.link = core.Link{Modem: modem, Duty: assumedDuty, MaxFrame: modem.MaxFrame()}
	}
	var err error
	n.router, err = settings.newRouter(env.Protocol, core.RouterConfig{Identity: key, Link: n.link, Rand: daemon.NewRand(), Saved: saved})
	if err != nil {
		return nil, fmt.Errorf("the %s protocol: %w", env.Protocol.Name, err)
	}
	n.engine = delivery.New(delivery.Config{
		Protocol: env.Protocol, Router: n.router, Link: n.link, Rand: daemon.NewRand(),
		Pending: pending, OutboxLimit: settings.outboxLimit, Alternatives: env.Protocols,
	})
	return n, nil
}

// start gives the router its first event, before anything can ask of it.
func (n *node) start() {
	_ = n.commit(nil, nil) // renews the clock, and finds out whether the disk works
	n.step(core.Wake{})
	n.reportHealth()
}

func (n *node) run(ctx context.Context) error {
	defer close(n.stopped)
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		if err := n.archive.Problem(); errors.Is(err, store.ErrInDoubt) {
			return fmt.Errorf("%s: %w", storeFile, err)
		}
		timer.Reset(min(min(n.wake, n.archive.Due(), n.nextExpiry()).Sub(n.archive.Now()), time.Hour))
		select {
		case <-ctx.Done():
			return nil
		case event := <-n.events:
			n.step(event)
		case job := <-n.jobs:
			job()
		case <-timer.C:
			n.tick()
		}
		n.reportHealth()
	}
}

func (n *node) tick() {
	now := n.archive.Now()
	if n.wake <= now {
		n.step(core.Wake{})
	}
	n.expireCalls(now)
	if n.expireParked(now) || n.archive.Due() <= now {
		_ = n.commit(nil, nil) // the archive logs a failure, and says when to try again
	}
}

// onLoop runs job on the event loop, and returns its result.
func onLoop[T any](ctx context.Context, n *node, job func() (T, error)) (result T, err error) {
	done := make(chan struct{})
	run := func() {
		defer close(done)
		result, err = job()
		n.reportHealth() // before the caller can ask
	}
	select {
	case n.jobs <- run:
		<-done
		return result, storeStatus(err)
	case <-ctx.Done():
		return result, ctx.Err()
	case <-n.stopped:
		return result, errStopping
	}
}

func (n *node) reportHealth() {
	length, limit := n.engine.Outbox()
	if serving := length < limit && n.archive.Problem() == nil; serving != n.serving {
		n.serving = serving
		n.server.SetServing(serving)
	}
}

func (n *node) step(event core.Event) {
	switch event := event.(type) {
	case core.Link:
		if event == n.link {
			return
		}
		n.link = event
		n.archive.SetLink(convert.LinkToProto(event))
	case core.FromDirectory:
		if event.Output == nil {
			n.dhtd.Begin()
		}
	}
	n.carryOut(n.engine.Step(n.archive.Now(), event))
}

// carryOut does what the engine asks: it stores first, and sends afterwards.
func (n *node) carryOut(out delivery.Output) {
	n.wake = out.Wake
	n.archive.Save(out.Saves)
	for _, change := range out.Changes {
		n.change(change)
	}
	var stored bool
	if out.Received != nil {
		stored = n.receive(out.Received, out.Arrival.Saves)
	} else if n.mustWriteBefore(&out) {
		n.flush()
	}

	out.Send = slices.DeleteFunc(out.Send, n.withhold)
	n.syncd.Pass(n.router.Station(), &out.Output)
	if n.dhtd != nil {
		n.dhtd.Pass(out.Directory)
	}
	for _, reply := range out.Replies {
		n.answer(reply)
	}
	for _, span := range out.Spans {
		n.traceStep(span)
	}
	for _, warning := range out.Warnings {
		if n.warnings.Allow() {
			n.env.Log.Warn("the router warns", "protocol", n.env.Protocol.Name, "warning", warning)
		}
	}
	if out.Standing != nil {
		n.env.Log.Debug("standing changed", "joined", out.Standing.Joined, "network", out.Standing.Network)
	}

	if n.archive.HasUnwrittenChanges() {
		n.flush()
	}
	if out.Received != nil {
		n.step(core.Stored{OK: stored})
	}
}

// mustWriteBefore reports whether anything that leaves routed could depend on
// what is unwritten. Saves that nothing has followed wait, to spare the card, and
// a frame does not wait for a mere change of state.
func (n *node) mustWriteBefore(out *delivery.Output) bool {
	leaves := len(out.Send) > 0 || len(out.Directory) > 0 || len(out.Replies) > 0
	newToken := slices.ContainsFunc(out.Changes, func(c delivery.Change) bool { return c.Token != nil })
	return leaves && (newToken || n.archive.HasUnwrittenSaves())
}

func (n *node) noteToken(trace core.TraceID) {
	if _, known := n.withheld[trace]; !known && trace != (core.TraceID{}) {
		n.withheld[trace] = len(n.withheld) >= maxUnwrittenTokens
	}
}

// withhold drops a frame if its message must wait for the disk.
func (n *node) withhold(frame core.Frame) bool {
	if !n.withheld[frame.Trace] {
		return false
	}
	n.syncd.Drop(frame, "waiting for the disk to take writes again")
	return true
}

// flush writes what waits. A disk that refuses is left alone until the archive is
// due, so that it does not slow relaying.
func (n *node) flush() {
	if n.archive.Problem() == nil {
		_ = n.commit(nil, nil) // the archive logs a failure, and keeps what it could not write
	}
}

// commit writes what waits together with a message and its saves, and announces
// the events.
func (n *node) commit(stored *larchv1.StoredMessage, saves []core.Save) error {
	events, err := n.archive.Commit(stored, saves)
	if err == nil {
		clear(n.withheld)
	}
	for _, event := range events {
		n.env.Bus.Publish(inTraceOf(event.GetMessage()), "event", event)
	}
	if err != nil && n.archive.Problem() == nil && n.warnings.Allow() {
		n.env.Log.Error("cannot store a message", "error", err)
	}
	return err
}

func (n *node) receive(stored *larchv1.StoredMessage, saves []core.Save) bool {
	end := n.traceArrival(stored.GetMessage())
	err := n.commit(stored, saves)
	end(err)
	if err == nil {
		n.stats.received++
	}
	return err == nil
}

// change applies news of a sent message, for the next commit to write.
func (n *node) change(change delivery.Change) {
	stored, err := n.archive.Latest(change.ID)
	if err == nil {
		before := stored.GetMessage().GetState()
		if !change.Apply(stored) {
			return
		}
		if err = n.archive.Change(stored); err == nil {
			n.noteChange(before, stored)
			if change.Token != nil {
				n.noteToken(traceOf(stored.GetMessage()))
			}
		}
	}
	// A receipt may outlive its message's place in the history.
	if _, gone := errors.AsType[*core.Refusal](err); err != nil && !gone && n.warnings.Allow() {
		n.env.Log.Error("a message's new state is lost", "id", change.ID, "error", err)
	}
}

func (n *node) noteChange(before larchv1.MessageState, stored *larchv1.StoredMessage) {
	if !stored.GetPending() {
		n.stats.ended(stored.GetMessage().GetState(), n.archive.Now().Sub(mesh.Instant(stored.GetStoredNs())))
	}
	if before != stored.GetMessage().GetState() {
		n.traceState(stored.GetMessage())
	}
}

// storeStatus gives a failure of the store its gRPC status.
func storeStatus(err error) error {
	switch {
	case errors.Is(err, store.ErrFull):
		return status.Errorf(codes.ResourceExhausted, "nothing was stored: %v; free some space and try again", err)
	case errors.Is(err, store.ErrUnwritable):
		return status.Errorf(codes.Unavailable, "nothing was stored: %v", err)
	case errors.Is(err, store.ErrInDoubt):
		return status.Errorf(codes.Unavailable, "%v; repeat the request with its idempotency key once routed is back", err)
	case errors.Is(err, store.ErrDamaged):
		return status.Errorf(codes.DataLoss, "%s: %v; restore a backup", storeFile, err)
	}
	return err
}
