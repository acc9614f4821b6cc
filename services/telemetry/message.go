package telemetry

import (
	"context"
	"crypto/rand"

	"go.opentelemetry.io/otel/trace"

	"github.com/larchmesh/larch/mesh/core"
)

// A message's trace id comes from its frames, and the id of the trace's root
// span from the trace id. So every node can hang its spans under the sender's
// without a byte of trace context on the air.

// InMessage returns a context whose spans join a message's trace. For the zero
// id, or a context that is in that trace already, it returns ctx.
func InMessage(ctx context.Context, id core.TraceID) context.Context {
	if id == (core.TraceID{}) || trace.SpanContextFromContext(ctx).TraceID() == trace.TraceID(id) {
		return ctx
	}
	return trace.ContextWithRemoteSpanContext(ctx, trace.NewSpanContext(trace.SpanContextConfig{
		TraceID: trace.TraceID(id), SpanID: rootSpanID(id), TraceFlags: trace.FlagsSampled,
	}))
}

// StartMessage starts the root span of a message's trace, on the node that
// sends it. It and the caller's span, if ctx has one, link to each other.
func (t Telemetry) StartMessage(ctx context.Context, id core.TraceID, name string, options ...trace.SpanStartOption) (context.Context, trace.Span) {
	caller := trace.SpanFromContext(ctx)
	options = append(options, trace.WithNewRoot(), trace.WithLinks(trace.LinkFromContext(ctx)))
	_, span := t.Tracer().Start(context.WithValue(ctx, rootKey{}, id), name, options...)
	caller.AddLink(trace.Link{SpanContext: span.SpanContext()})
	return trace.ContextWithSpan(ctx, span), span
}

func rootSpanID(id core.TraceID) trace.SpanID { return trace.SpanID(id[8:]) }

type rootKey struct{}

// messageIDs makes random ids, except for the root span of a message.
type messageIDs struct{}

func (g messageIDs) NewIDs(ctx context.Context) (trace.TraceID, trace.SpanID) {
	if id, _ := ctx.Value(rootKey{}).(core.TraceID); id != (core.TraceID{}) {
		return trace.TraceID(id), rootSpanID(id)
	}
	var id trace.TraceID
	_, _ = rand.Read(id[:]) // documented never to fail
	return id, g.NewSpanID(ctx, id)
}

func (messageIDs) NewSpanID(context.Context, trace.TraceID) (id trace.SpanID) {
	_, _ = rand.Read(id[:]) // documented never to fail
	return id
}
