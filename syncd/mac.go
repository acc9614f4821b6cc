package syncd

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/services/clock"
	"github.com/larchmesh/larch/services/convert"
	"github.com/larchmesh/larch/services/daemon"
)

// makeMAC makes the MAC once it can, and anew when the station's name changes.
// Queued frames move to the new one.
func (s *shell) makeMAC() {
	if s.stopped || s.radioLink == nil || s.router == nil || s.transmitting || s.mac != nil && !s.renamed() {
		return
	}
	mac, err := s.build(core.MACConfig{Link: *s.radioLink, Rand: daemon.NewRand(), Station: s.router.station})
	if err != nil {
		s.refuseSettings(fmt.Errorf("%s: %w", s.macName, err))
		return
	}
	s.mac, s.macProblem, s.station, s.offered = mac, nil, s.router.station, *s.radioLink
	s.step(core.Wake{})
	for _, id := range slices.Sorted(maps.Keys(s.queued)) {
		switch q := s.queued[id]; {
		case q == nil:
		case q.unwanted:
			s.report(core.FrameReport{ID: id, Fate: core.FateWithdrawn, Reason: "withdrawn"})
		default:
			s.step(core.Enqueue{Frame: q.remainder()})
		}
	}
	s.announce()
}

func (s *shell) renamed() bool { return s.station != s.router.station }

// refuseSettings stops syncd, unless a change through the API is to blame: that
// can only be undone while the node runs.
func (s *shell) refuseSettings(err error) {
	if s.macProblem == nil && s.modemChanged {
		s.env.Log.Error("the MAC cannot run on the changed modem settings", "error", err)
	}
	s.mac, s.macProblem = nil, err
	s.dropAll(err.Error())
	s.announce()
	if !s.modemChanged {
		s.fail(settingsError{err})
	}
}

// step gives the MAC an event, and does the work that it leaves.
func (s *shell) step(event core.Event) {
	if s.mac == nil || s.stopped {
		return
	}
	out := s.mac.Step(clock.Now(), event)
	if out.Link != nil {
		s.offered = *out.Link
	}
	for _, report := range out.Reports {
		s.report(report)
	}
	for _, heard := range out.Heard {
		s.env.Bus.Publish(context.Background(), "heard", convert.HeardToProto(heard))
	}
	if out.Standing != nil {
		s.env.Log.Info("the MAC's standing changed", "joined", out.Standing.Joined, "network", out.Standing.Network)
	}
	if out.Transmit != nil && !s.renamed() {
		s.startTransmit(*out.Transmit)
	}
	s.wakeAt(out.Wake)
}

func (s *shell) wakeAt(at mesh.Instant) {
	if s.wake = at; s.timer != nil {
		s.timer.Reset(clock.Until(at))
		return
	}
	s.timer = time.AfterFunc(clock.Until(at), func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.step(core.Wake{})
		s.announce()
	})
}

// announce tells health checks and await that something has changed.
func (s *shell) announce() {
	s.setServing(s.radioProblem == "" && s.macProblem == nil)
	close(s.changed)
	s.changed = make(chan struct{})
}

// await waits until done or ctx says so, and lets go of mu meanwhile.
func (s *shell) await(ctx context.Context, done func() bool) {
	for !done() && ctx.Err() == nil {
		changed := s.changed
		s.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		s.mu.Lock()
	}
}

// leave lets the MAC say goodbye, and stops it. It takes mu.
func (s *shell) leave() {
	ctx, cancel := context.WithTimeout(s.life, leaveGrace)
	defer cancel()
	deadline := clock.Now().Add(leaveGrace)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.step(core.Leave{})
	s.await(ctx, func() bool { return s.mac == nil || s.radioProblem != "" || !s.transmitting && s.wake > deadline })
	s.stopped = true
	if s.timer != nil {
		s.timer.Stop()
	}
	s.dropAll("syncd stopped")
}
