package dhtd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/daemon"
	"github.com/larchmesh/larch/services/store"
)

// maxWords bounds what waits to be sent to routed.
const maxWords = 4096

var (
	errStopping = status.Error(codes.Unavailable, "dhtd is stopping")
	errReplaced = status.Error(codes.Aborted, "a newer stream has replaced this one")
	errBehind   = status.Error(codes.ResourceExhausted, "routed has fallen too far behind")
)

// A service is the event loop around the directory.
//
// Each stream gets a directory started afresh from its saves. That is what the
// router assumes of a new stream, and nothing said to the old one is awaited.
type service struct {
	larchv1.UnimplementedDhtdServiceServer
	keeper       *store.Keeper
	newDirectory func(core.DirectoryConfig) core.Directory
	jobs         chan func()
	stopped      chan struct{}

	// These belong to the loop.
	directory core.Directory
	wake      mesh.Instant
	router    *exchange // nil while there is no stream; the directory then rests
}

type exchange struct {
	words chan *larchv1.DirectoryOutput
	end   context.CancelCauseFunc
}

func newService(keeper *store.Keeper, newDirectory func(core.DirectoryConfig) core.Directory) (*service, error) {
	s := &service{keeper: keeper, newDirectory: newDirectory, jobs: make(chan func()), stopped: make(chan struct{})}
	_ = keeper.Commit(nil, nil) // renews the clock; the keeper logs a failure
	return s, s.restart(nil)
}

func (s *service) run(ctx context.Context) error {
	defer close(s.stopped)
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		if err := s.keeper.Problem(); errors.Is(err, store.ErrInDoubt) {
			return fmt.Errorf("%s: %w", storeFile, err)
		}
		timer.Reset(min(min(s.wake, s.keeper.Due()).Sub(s.keeper.Now()), time.Hour))
		select {
		case <-ctx.Done():
			s.hangUp(errStopping)
			return nil
		case job := <-s.jobs:
			job()
		case <-timer.C:
			if s.wake <= s.keeper.Now() {
				s.step(core.Wake{})
			}
			if s.keeper.Due() <= s.keeper.Now() {
				_ = s.keeper.Commit(nil, nil) // the keeper logs a failure, and says when to try again
			}
		}
	}
}

// onLoop runs job on the event loop, and waits for it.
func (s *service) onLoop(job func() error) error {
	result := make(chan error, 1)
	select {
	case s.jobs <- func() { result <- job() }:
		return <-result
	case <-s.stopped:
		return errStopping
	}
}

func (s *service) restart(router *exchange) error {
	saved, err := s.keeper.Saved()
	if err != nil {
		return err
	}
	s.hangUp(errReplaced)
	s.router, s.directory = router, s.newDirectory(core.DirectoryConfig{Rand: daemon.NewRand(), Saved: saved})
	s.step(core.Wake{})
	return nil
}

func (s *service) hangUp(cause error) {
	if s.router != nil {
		s.router.end(cause)
	}
	s.router, s.wake = nil, mesh.Never
}

// step stores first and sends afterwards. Saves that no word has followed wait
// for the keeper to be due, to spare the card.
func (s *service) step(event core.Event) {
	out := s.directory.Step(s.keeper.Now(), event)
	s.keeper.Save(out.Saves)
	if s.wake = out.Wake; s.router == nil {
		s.wake = mesh.Never
		return
	}
	if len(out.Router) > 0 && s.keeper.Unwritten() && s.keeper.Problem() == nil {
		_ = s.keeper.Commit(nil, nil) // saves that the disk refuses hold nothing back
	}
	for _, word := range out.Router {
		select {
		case s.router.words <- word:
		default:
			s.hangUp(errBehind) // starting again is safe, and a gap is not
			return
		}
	}
}

func (s *service) Exchange(stream larchv1.DhtdService_ExchangeServer) error {
	ctx, end := context.WithCancelCause(stream.Context())
	defer end(nil)
	router := &exchange{words: make(chan *larchv1.DirectoryOutput, maxWords), end: end}
	if err := s.onLoop(func() error { return s.restart(router) }); err != nil {
		return err
	}
	// Recv fails once this handler has returned, if not before.
	go s.listen(stream, router)
	if err := stream.SendHeader(metadata.MD{}); err != nil {
		return err
	}
	for {
		select {
		case word := <-router.words:
			if err := stream.Send(word); err != nil {
				return err
			}
		case <-ctx.Done():
			if cause := context.Cause(ctx); !errors.Is(cause, io.EOF) {
				return cause
			}
			return nil
		}
	}
}

// listen passes a stream's words to the directory, for as long as it is the one.
func (s *service) listen(stream larchv1.DhtdService_ExchangeServer, router *exchange) {
	for {
		word, recvErr := stream.Recv()
		err := s.onLoop(func() error {
			switch {
			case s.router != router:
			case recvErr != nil:
				s.hangUp(recvErr)
			default:
				s.step(core.ToDirectory{Input: word})
			}
			return recvErr
		})
		if err != nil {
			return
		}
	}
}

func (s *service) GetDirectoryStatus(context.Context, *larchv1.GetDirectoryStatusRequest) (response *larchv1.DirectoryStatus, err error) {
	err = s.onLoop(func() error {
		response = s.directory.Status(s.keeper.Now())
		return nil
	})
	return response, err
}
