package syncd

import (
	"context"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/clock"
	"github.com/larchmesh/larch/services/convert"
	"github.com/larchmesh/larch/services/telemetry"
)

const (
	// retryPause follows every failed call to radiod, so that nothing spins.
	retryPause = 100 * time.Millisecond
	// transmitPatience is how long radiod may take beyond a frame's own time.
	transmitPatience = time.Minute
)

// followRadiod keeps radiod's pipes and the MAC's link up to date. It takes mu.
func (s *shell) followRadiod() {
	for s.life.Err() == nil {
		ctx, cancel := context.WithCancel(s.life)
		var pipes []core.Pipe
		s.mu.Lock()
		if s.reattach = cancel; s.router != nil {
			pipes = s.router.pipes
		}
		s.mu.Unlock()

		err := s.attach(ctx, pipes)
		if ctx.Err() == nil {
			s.mu.Lock()
			if s.radioProblem == "" {
				s.env.Log.Info("lost radiod; reconnecting", "error", err)
			}
			s.radioProblem = "it cannot be reached: " + status.Convert(err).Message()
			s.announce()
			s.mu.Unlock()
			_ = clock.Sleep(ctx, retryPause) // new pipes are a reason to try at once
		}
		cancel()
	}
}

// attach follows radiod's link until the call ends. It takes mu.
func (s *shell) attach(ctx context.Context, pipes []core.Pipe) error {
	stream, err := s.radiod.Attach(ctx, &larchv1.RadiodAttachRequest{Pipes: convert.PipesToProto(pipes)})
	if err != nil {
		return err
	}
	for {
		response, err := stream.Recv()
		if err != nil {
			return err
		}
		link := convert.LinkFromProto(response.GetLink())
		if err := link.Modem.Validate(); err != nil {
			return err
		}
		s.mu.Lock()
		news := s.radioLink == nil || *s.radioLink != link
		s.radioLink, s.modemChanged, s.radioPipes, s.radioProblem = &link, response.GetModemChanged(), pipes, ""
		if news {
			s.step(link)
		}
		s.makeMAC()
		s.announce()
		s.mu.Unlock()
	}
}

// startTransmit hands a frame to radiod at once, however far ahead its time is.
func (s *shell) startTransmit(transmit core.Transmit) {
	s.transmitting = true
	ctx, q := s.life, s.queued[transmit.Frame.ID]
	if q != nil {
		ctx = q.attempt(ctx)
	}
	patience := clock.Until(transmit.At) + s.radioLink.Modem.Airtime(len(transmit.Frame.Data)) + transmitPatience
	s.workers.Go(func() {
		ctx, cancel := context.WithTimeout(telemetry.InMessage(ctx, transmit.Frame.Trace), patience)
		defer cancel()
		result := s.transmit(ctx, transmit)
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.transmitting = false; q != nil {
			q.sentAt = result.Start
		}
		s.step(result)
		s.makeMAC()
		s.announce()
	})
}

// transmit calls radiod. It runs without mu.
func (s *shell) transmit(ctx context.Context, transmit core.Transmit) core.TransmitResult {
	response, err := s.radiod.Transmit(ctx, convert.TransmitToProto(transmit))
	result := convert.ResultFromProto(response)
	if err != nil {
		result.Reason = "radiod: " + status.Convert(err).Message()
	}
	if status.Code(err) == codes.InvalidArgument {
		result.Outcome = core.OutcomeRefused
	}
	if result.Outcome == core.OutcomeUnavailable {
		_ = clock.Sleep(s.life, retryPause) // cut short only by a stop
	}
	return result
}
