package radiod

import (
	"cmp"
	"context"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/services/clock"
	"github.com/larchmesh/larch/services/telemetry"
)

// recordSpan covers a frame's time on air, or the time that it took to refuse it.
func (n *node) recordSpan(ctx context.Context, asked mesh.Instant, request core.Transmit, a attempt) {
	_, c := n.current()
	kind, modem := cmp.Or(request.Frame.Kind, unknownKind), c.link.Modem
	name, start, end := "transmit "+kind, a.Start, a.End
	if a.captured == nil {
		name, start, end = kind+" not sent: "+strings.ReplaceAll(outcomeNames[a.Outcome], "_", " "), asked, clock.Now()
	}
	began := clock.Date(start)
	_, span := n.env.Telemetry.Tracer().Start(telemetry.InMessage(ctx, request.Frame.Trace), name, trace.WithTimestamp(began), trace.WithAttributes(
		attribute.String("larch.frame.kind", kind), attribute.Int("larch.frame.bytes", len(request.Frame.Data)),
		attribute.Float64("larch.frame.airtime_s", modem.Airtime(len(request.Frame.Data)).Seconds()),
		attribute.String("larch.outcome", outcomeNames[a.Outcome]), attribute.String("larch.modem", modem.String()),
		attribute.Int("larch.power_dbm", modem.PowerDBm), attribute.Float64("larch.radio.lead_s", start.Sub(asked).Seconds()),
	))
	if a.Outcome == core.OutcomeRefused || a.Outcome == core.OutcomeUnavailable || a.Outcome == core.OutcomeUnacknowledged {
		span.SetStatus(codes.Error, a.Reason)
	}
	span.End(trace.WithTimestamp(began.Add(end.Sub(start))))
}
