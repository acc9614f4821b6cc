package telemetry

import (
	"context"
	"crypto/rand"
	"slices"
	"sync"

	"go.opentelemetry.io/otel/trace"

	"github.com/larchmesh/larch/mesh/core"
)

// A message's trace id comes from its frames, and the ids of two spans from the
// trace id: the root, which is the API call, and under it the delivery. So every
// node can hang its spans under the sender's without a byte on the air.

func rootSpanID(id core.TraceID) trace.SpanID     { return trace.SpanID(id[8:]) }
func deliverySpanID(id core.TraceID) trace.SpanID { return trace.SpanID(id[:8]) }

// InMessage returns a context whose spans are steps of a message's delivery. For
// the zero id, or a context that is in that trace already, it returns ctx.
func InMessage(ctx context.Context, id core.TraceID) context.Context {
	if id == (core.TraceID{}) || trace.SpanContextFromContext(ctx).TraceID() == trace.TraceID(id) {
		return ctx
	}
	return under(ctx, id, deliverySpanID(id))
}

// InCall returns a context whose spans lie directly under a message's root.
func InCall(ctx context.Context, id core.TraceID) context.Context {
	return under(ctx, id, rootSpanID(id))
}

func under(ctx context.Context, id core.TraceID, parent trace.SpanID) context.Context {
	return trace.ContextWithRemoteSpanContext(ctx, trace.NewSpanContext(trace.SpanContextConfig{
		TraceID: trace.TraceID(id), SpanID: parent, TraceFlags: trace.FlagsSampled,
	}))
}

// isDerived reports whether a span is a message's root or its delivery.
func isDerived(span trace.SpanContext) bool {
	id := core.TraceID(span.TraceID())
	return span.IsValid() && (span.SpanID() == rootSpanID(id) || span.SpanID() == deliverySpanID(id))
}

// StartMessage starts the root span of a message's trace, on the node that
// sends it. It and the caller's span, if ctx has one, link to each other.
func (t Telemetry) StartMessage(ctx context.Context, id core.TraceID, name string, options ...trace.SpanStartOption) (context.Context, trace.Span) {
	caller := trace.SpanFromContext(ctx)
	if options = append(options, trace.WithNewRoot()); caller.SpanContext().IsSampled() {
		options = append(options, trace.WithLinks(trace.LinkFromContext(ctx)))
	}
	_, span := t.Tracer().Start(context.WithValue(ctx, rootKey{}, id), name, options...)
	caller.AddLink(trace.Link{SpanContext: span.SpanContext()})
	return trace.ContextWithSpan(ctx, span), span
}

// StartDelivery starts the span that InMessage makes the parent of every step. A
// message that ends again, by a retry or a late receipt, gets another beside it.
func (t Telemetry) StartDelivery(id core.TraceID, name string, options ...trace.SpanStartOption) trace.Span {
	ctx := InCall(context.Background(), id)
	if t.Tracing() && t.delivered.add(id) {
		ctx = context.WithValue(ctx, deliveryKey{}, true)
	}
	_, span := t.Tracer().Start(ctx, name, options...)
	return span
}

// recentTraces remembers the latest traces. It is safe for concurrent use.
type recentTraces struct {
	mu   sync.Mutex
	ids  [1024]core.TraceID
	next int
}

// add reports whether id is new.
func (r *recentTraces) add(id core.TraceID) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if slices.Contains(r.ids[:], id) {
		return false
	}
	r.ids[r.next], r.next = id, (r.next+1)%len(r.ids)
	return true
}

type (
	rootKey     struct{}
	deliveryKey struct{}
)

// messageIDs makes random ids, except for a message's root and its delivery.
type messageIDs struct{}

func (g messageIDs) NewIDs(ctx context.Context) (trace.TraceID, trace.SpanID) {
	if id, _ := ctx.Value(rootKey{}).(core.TraceID); id != (core.TraceID{}) {
		return trace.TraceID(id), rootSpanID(id)
	}
	var id trace.TraceID
	_, _ = rand.Read(id[:]) // documented never to fail
	return id, g.NewSpanID(ctx, id)
}

func (messageIDs) NewSpanID(ctx context.Context, in trace.TraceID) (id trace.SpanID) {
	if ctx.Value(deliveryKey{}) != nil {
		return deliverySpanID(core.TraceID(in))
	}
	_, _ = rand.Read(id[:]) // documented never to fail
	return id
}
