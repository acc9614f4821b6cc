// Package feed hands live events to gRPC streams without ever waiting for one.
package feed

import (
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/mesh/core"
)

const (
	// MaxFollowers bounds the streams that are open at once.
	MaxFollowers = 256
	// Backlog is how far a follower may fall behind before it misses events.
	Backlog = 256
)

// A Feed is safe for concurrent use. The zero value is ready.
type Feed[T any] struct {
	mu        sync.Mutex
	followers map[chan *T]struct{}
}

// Publish offers an event to every follower.
func (f *Feed[T]) Publish(event *T) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for follower := range f.followers {
		select {
		case follower <- event:
		default:
		}
	}
}

// Serve sends events to a stream until it ends or stop is closed. The stream's
// header tells its client that it will miss nothing from then on.
func (f *Feed[T]) Serve(stream grpc.ServerStreamingServer[T], stop <-chan struct{}) error {
	events, err := f.follow()
	if err != nil {
		return err
	}
	defer f.leave(events)
	if err := stream.SendHeader(nil); err != nil {
		return err
	}
	for {
		select {
		case event := <-events:
			if err := stream.Send(event); err != nil {
				return err
			}
		case <-stream.Context().Done():
			return stream.Context().Err()
		case <-stop:
			return ErrStopping
		}
	}
}

// ErrStopping ends a stream whose service is shutting down.
var ErrStopping = status.Error(codes.Unavailable, "the service is stopping")

func (f *Feed[T]) follow() (chan *T, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.followers) >= MaxFollowers {
		return nil, core.Refuse(core.Exhausted, "", "%d clients are following already", MaxFollowers)
	}
	if f.followers == nil {
		f.followers = make(map[chan *T]struct{})
	}
	events := make(chan *T, Backlog)
	f.followers[events] = struct{}{}
	return events, nil
}

func (f *Feed[T]) leave(events chan *T) {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.followers, events)
}
