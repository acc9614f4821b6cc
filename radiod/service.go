package radiod

import (
	"context"
	"math/rand/v2"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/radiod/internal/feed"
	"github.com/larchmesh/larch/services/clock"
	"github.com/larchmesh/larch/services/convert"
)

const (
	// maxRawSenders bounds the raw frames that wait, so that they cannot crowd
	// out syncd for long.
	maxRawSenders = 16
	// A raw frame waits for a clear channel for this long and four full frames.
	rawPatience     = 5 * time.Second
	rawBackOffSlots = 8
)

// radiodService serves syncd, and the gateway's metrics.
type radiodService struct {
	larchv1.UnimplementedRadiodServiceServer
	*node
}

func (s radiodService) Attach(request *larchv1.RadiodAttachRequest, stream grpc.ServerStreamingServer[larchv1.RadiodAttachResponse]) error {
	if err := s.setPipes(stream.Context(), convert.PipesFromProto(request.GetPipes())); err != nil {
		return err
	}
	for {
		s.mu.Lock()
		c, retuned := s.channel, s.retuned
		s.mu.Unlock()
		if err := stream.Send(&larchv1.RadiodAttachResponse{Link: convert.LinkToProto(c.link), ModemChanged: c.changes != modemChanges{}}); err != nil {
			return err
		}
		select {
		case <-retuned:
		case <-stream.Context().Done():
			return stream.Context().Err()
		case <-s.life.Done():
			return feed.ErrStopping
		}
	}
}

func (s radiodService) Transmit(ctx context.Context, request *larchv1.TransmitRequest) (*larchv1.TransmitResponse, error) {
	return convert.ResultToProto(s.transmit(ctx, convert.TransmitFromProto(request)).TransmitResult), nil
}

func (s radiodService) GetFrameStats(context.Context, *larchv1.GetFrameStatsRequest) (*larchv1.FrameStats, error) {
	return s.tallies.stats(), nil
}

// radioService is the radio's part of the public API.
type radioService struct {
	larchv1.UnimplementedRadioServiceServer
	*node
}

func (s radioService) GetRadio(context.Context, *larchv1.GetRadioRequest) (*larchv1.Radio, error) {
	return s.describe(), nil
}

func (s radioService) UpdateModem(ctx context.Context, request *larchv1.UpdateModemRequest) (*larchv1.Radio, error) {
	if err := s.updateModem(ctx, request); err != nil {
		return nil, err
	}
	return s.describe(), nil
}

func (s radioService) ListFrames(_ context.Context, request *larchv1.ListFramesRequest) (*larchv1.ListFramesResponse, error) {
	return &larchv1.ListFramesResponse{Frames: s.capture.newest(request.GetLimit())}, nil
}

func (s radioService) StreamFrames(_ *larchv1.StreamFramesRequest, stream grpc.ServerStreamingServer[larchv1.Frame]) error {
	return s.capture.live.Serve(stream, s.life.Done())
}

func (s radioService) SendFrame(ctx context.Context, request *larchv1.SendFrameRequest) (*larchv1.Frame, error) {
	_, c := s.current()
	if size := len(request.GetData()); size > c.link.MaxFrame {
		return nil, core.Refuse(core.Invalid, "data", "%d bytes are over the limit of %d at %s", size, c.link.MaxFrame, c.link.Modem)
	}
	select {
	case s.rawSenders <- struct{}{}:
		defer func() { <-s.rawSenders }()
	default:
		return nil, core.Refuse(core.Exhausted, "", "%d raw frames are waiting already", maxRawSenders)
	}
	transmit := core.Transmit{Frame: core.Frame{Data: request.GetData(), Kind: "raw", Priority: core.PriorityNormal}, IfClear: true}
	giveUp := clock.Now().Add(rawPatience + 4*c.link.Modem.Airtime(c.link.MaxFrame))
	a := s.transmit(ctx, transmit)
	for a.Outcome == core.OutcomeBusy && clock.Now() < giveUp {
		if slot := c.link.Modem.SenseSlot(); clock.Sleep(ctx, slot+rand.N(rawBackOffSlots*slot)) != nil {
			return nil, ctx.Err()
		}
		a = s.transmit(ctx, transmit)
	}
	switch a.Outcome {
	case core.OutcomeSent:
		return a.captured, nil
	case core.OutcomeRefused:
		return nil, core.Refuse(core.Precondition, "", "%s", a.Reason)
	case core.OutcomeDutyLimited:
		return nil, retryAfter(a.Wait, "not sent: it fits only after "+a.Reason)
	default:
		return nil, status.Error(codes.Unavailable, a.Reason)
	}
}

func retryAfter(wait time.Duration, message string) error {
	plain := status.New(codes.ResourceExhausted, message)
	if detailed, err := plain.WithDetails(&errdetails.RetryInfo{RetryDelay: durationpb.New(wait)}); err == nil {
		return detailed.Err()
	}
	return plain.Err()
}
