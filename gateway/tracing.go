package gateway

import (
	"context"
	"encoding/hex"
	"flag"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"

	"github.com/larchmesh/larch/gateway/internal/api"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/telemetry"
)

func init() {
	extensions = append(extensions, func(*flag.FlagSet) mount { return mountTracing })
}

func mountTracing(s *server) error {
	if s.env.Telemetry.Tracing() {
		api.Observe(s.api, larchv1.MessageService_SendMessage_FullMethodName, s.traceSend)
	}
	return nil
}

// traceSend makes the API call the root of a message's trace. That can only be
// done afterwards, as the reply names the trace.
func (s *server) traceSend(ctx context.Context, began time.Time, m *larchv1.Message) {
	id, err := hex.DecodeString(m.GetTraceId())
	if err != nil || len(id) != len(core.TraceID{}) {
		return
	}
	options := []trace.SpanStartOption{trace.WithTimestamp(began), trace.WithSpanKind(trace.SpanKindServer), trace.WithAttributes(
		attribute.String("larch.message.id", m.GetId()), attribute.String("larch.from", m.GetFrom()), attribute.String("larch.to", m.GetTo()),
	)}
	var span trace.Span
	if m.GetIdempotencyKey() != "" && m.GetCreateTime().AsTime().Before(began) {
		_, span = s.env.Telemetry.Tracer().Start(telemetry.InMessage(context.Background(), core.TraceID(id)), "send message again", options...)
	} else {
		_, span = s.env.Telemetry.StartMessage(ctx, core.TraceID(id), "send message", options...)
	}
	span.End()
}
