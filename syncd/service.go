package syncd

import (
	"context"
	"maps"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/clock"
	"github.com/larchmesh/larch/services/convert"
	"github.com/larchmesh/larch/syncd/internal/queue"
)

const (
	// attachPatience is how long Attach waits for radiod's link, or for it to
	// take new pipes before a frame asks for an answer on them.
	attachPatience = 500 * time.Millisecond
	// remembered is how many finished frames are known again if their call is repeated.
	remembered = 1024
)

// A router is one run of routed.
type router struct {
	session  uint64
	station  uint16
	pipes    []core.Pipe
	pending  map[core.FrameID]*queuedFrame // by the router's id
	finished []core.FrameID                // oldest first
}

func (r *router) finish(id core.FrameID) {
	delete(r.pending, id)
	if r.finished = append(r.finished, id); len(r.finished) > remembered {
		r.finished = r.finished[1:]
	}
}

type service struct {
	larchv1.UnimplementedSyncdServiceServer
	*shell
}

func (s service) Attach(ctx context.Context, request *larchv1.AttachRequest) (*larchv1.AttachResponse, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.introduce(request)
	ctx, cancel := context.WithTimeout(ctx, attachPatience)
	defer cancel()
	s.await(ctx, func() bool {
		return s.radioLink != nil && (s.radioProblem != "" || slices.Equal(s.radioPipes, r.pipes))
	})
	if err := s.ready(r.session); err != nil {
		return nil, err
	}
	response := &larchv1.AttachResponse{Session: s.session, Link: convert.LinkToProto(s.offered)}
	for _, id := range slices.Sorted(maps.Keys(r.pending)) {
		response.Queued = append(response.Queued, uint64(id))
	}
	return response, nil
}

// introduce takes in what a router says of itself.
func (s *shell) introduce(request *larchv1.AttachRequest) *router {
	old, pipes := s.router, convert.PipesFromProto(request.GetPipes())
	var oldPipes []core.Pipe
	if old != nil {
		oldPipes = old.pipes
	}
	if old == nil || old.session != request.GetSession() {
		s.router = &router{session: request.GetSession(), station: s.station, pending: make(map[core.FrameID]*queuedFrame)}
		for _, q := range s.queued {
			s.withdraw(q)
		}
	}
	s.router.station, s.router.pipes = uint16(request.GetStation()), pipes
	if !slices.Equal(oldPipes, pipes) && s.reattach != nil {
		s.reattach()
	}
	s.makeMAC()
	return s.router
}

// ready says why the router of that session cannot queue frames, if it cannot.
func (s *shell) ready(session uint64) error {
	switch {
	case s.router == nil || s.router.session != session:
		return core.Refuse(core.Precondition, "session", "it is not attached: call Attach first")
	case s.macProblem != nil:
		return core.Refuse(core.Precondition, "", "%v", s.macProblem)
	case s.stopped:
		return status.Error(codes.Unavailable, "syncd is stopping")
	case s.mac == nil:
		return status.Error(codes.Unavailable, "waiting for radiod: "+s.radioProblem)
	}
	return nil
}

func (s service) EnqueueFrame(ctx context.Context, request *larchv1.EnqueueFrameRequest) (*larchv1.EnqueueFrameResponse, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.ready(request.GetSession()); err != nil {
		return nil, err
	}
	frame := convert.FrameFromProto(request.GetFrame())
	if s.router.pending[frame.ID] == nil && !slices.Contains(s.router.finished, frame.ID) {
		s.enqueue(ctx, frame)
	}
	return &larchv1.EnqueueFrameResponse{}, nil
}

func (s service) WithdrawFrame(_ context.Context, request *larchv1.WithdrawFrameRequest) (*larchv1.WithdrawFrameResponse, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.ready(request.GetSession()); err != nil {
		return nil, err
	}
	if q := s.router.pending[core.FrameID(request.GetId())]; q != nil {
		s.withdraw(q)
	}
	return &larchv1.WithdrawFrameResponse{}, nil
}

func (s service) Hush(_ context.Context, request *larchv1.HushRequest) (*larchv1.HushResponse, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.step(core.Hush{For: request.GetDuration().AsDuration()})
	return &larchv1.HushResponse{}, nil
}

func (s service) GetMacStatus(context.Context, *larchv1.GetMacStatusRequest) (*larchv1.MacStatus, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.macProblem != nil:
		return nil, core.Refuse(core.Precondition, "", "%v", s.macProblem)
	case s.mac == nil:
		return &larchv1.MacStatus{Mac: s.macName, QueueLimit: queue.Limit}, nil
	}
	mac := s.mac.Status(clock.Now())
	mac.Counters = slices.Concat(mac.Counters, s.backhaul.counters())
	return mac, nil
}
