package link

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"

	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/clock"
)

// maxWords bounds what waits to be sent to dhtd.
const maxWords = 1024

var errBehind = errors.New("dhtd has fallen too far behind")

// Dhtd is the stream to the directory. Words for a stream that has broken are
// dropped, since the router starts afresh with each new one.
type Dhtd struct {
	client larchv1.DhtdServiceClient
	log    *slog.Logger
	events chan<- core.Event

	newest atomic.Pointer[exchange] // nil while there is none
	known  *exchange                // the one that the router has been told of
}

type exchange struct {
	words chan *larchv1.DirectoryInput
	end   context.CancelCauseFunc
}

// NewDhtd returns a link that delivers FromDirectory to events.
func NewDhtd(client larchv1.DhtdServiceClient, log *slog.Logger, events chan<- core.Event) *Dhtd {
	return &Dhtd{client: client, log: log, events: events}
}

// Up reports whether there is a stream.
func (d *Dhtd) Up() bool { return d.newest.Load() != nil }

// Begin is for the event loop to call before it gives the router an empty
// FromDirectory, so that a new stream starts with the answer to that.
func (d *Dhtd) Begin() { d.known = d.newest.Load() }

// Pass takes the router's words. It is for the event loop.
func (d *Dhtd) Pass(words []*larchv1.DirectoryInput) {
	if d.known == nil {
		return
	}
	for _, word := range words {
		select {
		case d.known.words <- word:
		default:
			d.known.end(errBehind) // starting again is safe, and a gap is not
		}
	}
}

// Run keeps a stream open until ctx ends.
func (d *Dhtd) Run(ctx context.Context) {
	for {
		err := d.exchange(untraced(ctx))
		if wasUp := d.newest.Swap(nil) != nil; wasUp && ctx.Err() == nil {
			d.log.Warn("lost dhtd; reconnecting", "error", err)
		}
		if clock.Sleep(ctx, reattachWait) != nil {
			return
		}
	}
}

func (d *Dhtd) exchange(ctx context.Context) error {
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	stream, err := d.client.Exchange(ctx, grpc.WaitForReady(true))
	if err != nil {
		return err
	}
	// dhtd sends its header once it has taken the stream; a refusal comes without.
	if header, _ := stream.Header(); header == nil {
		_, err := stream.Recv()
		return err
	}
	e := &exchange{words: make(chan *larchv1.DirectoryInput, maxWords), end: end}
	d.newest.Store(e)
	deliver(ctx, d.events, core.FromDirectory{})
	received := make(chan struct{})
	go func() {
		defer close(received)
		for {
			word, err := stream.Recv()
			if err != nil {
				end(err)
				return
			}
			deliver(ctx, d.events, core.FromDirectory{Output: word})
		}
	}()
	for {
		select {
		case word := <-e.words:
			_ = stream.Send(word) // Recv gets the cause of a failure
		case <-received:
			return context.Cause(ctx)
		}
	}
}

func deliver(ctx context.Context, events chan<- core.Event, event core.Event) {
	select {
	case events <- event:
	case <-ctx.Done():
	}
}

// untraced returns a context whose calls make no spans, here or in the service
// called: its parent span is not sampled. Routing frames would bury the messages.
func untraced(ctx context.Context) context.Context {
	return trace.ContextWithRemoteSpanContext(ctx, trace.NewSpanContext(trace.SpanContextConfig{
		TraceID: trace.TraceID{1}, SpanID: trace.SpanID{1},
	}))
}
