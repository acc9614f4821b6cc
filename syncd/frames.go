package syncd

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/services/clock"
	"github.com/larchmesh/larch/services/convert"
	"github.com/larchmesh/larch/services/telemetry"
)

// A queuedFrame is a router's frame that has no final report yet.
type queuedFrame struct {
	frame    core.Frame // with the MAC's id
	owner    *router
	ownerID  core.FrameID
	since    mesh.Instant
	sentAt   mesh.Instant
	attempts int
	unwanted bool

	// The spans are nil for a frame with no trace.
	queueSpan, dutySpan trace.Span
}

func (s *shell) enqueue(ctx context.Context, frame core.Frame) {
	q := &queuedFrame{frame: frame, owner: s.router, ownerID: frame.ID, since: clock.Now()}
	s.lastID++
	q.frame.ID, s.queued[s.lastID], s.router.pending[frame.ID] = s.lastID, q, q
	if frame.Trace != (core.TraceID{}) {
		_, q.queueSpan = s.env.Telemetry.Tracer().Start(telemetry.InMessage(ctx, frame.Trace), "wait for queue", trace.WithAttributes(
			attribute.String("larch.mac", s.macName), attribute.String("larch.frame.kind", frame.Kind),
			attribute.Int("larch.queue.length", len(s.queued)-1),
		))
	}
	// The backhaul does not wait for the frame's turn on the air, or its duty limit.
	switch err := s.backhaul.send(frame.Data); {
	case !frame.BackhaulOnly:
		s.step(core.Enqueue{Frame: q.frame})
	case err != nil:
		s.report(core.FrameReport{ID: q.frame.ID, Fate: core.FateDropped, Reason: err.Error()})
	default:
		s.report(core.FrameReport{ID: q.frame.ID, Fate: core.FateSent})
	}
}

func (s *shell) withdraw(q *queuedFrame) {
	q.unwanted = true
	s.step(core.Withdraw{ID: q.frame.ID})
}

// report passes a frame's fate to the router that queued it, if that still runs.
func (s *shell) report(report core.FrameReport) {
	q := s.queued[report.ID]
	if q == nil {
		return
	}
	ctx := q.inSpan(context.Background())
	if report.Fate != core.FateDeferred {
		delete(s.queued, report.ID)
		q.owner.finish(q.ownerID)
		q.endSpans(report)
	} else if q.queueSpan != nil && q.dutySpan == nil {
		_, q.dutySpan = s.env.Telemetry.Tracer().Start(ctx, "wait for duty limit",
			trace.WithAttributes(attribute.Float64("larch.duty.wait_s", report.Wait.Seconds())))
	}
	if q.owner == s.router {
		report.ID = q.ownerID
		s.env.Bus.Publish(ctx, "report", convert.ReportToProto(q.owner.session, report))
	}
}

func (s *shell) dropAll(reason string) {
	for _, id := range slices.Sorted(maps.Keys(s.queued)) {
		s.report(core.FrameReport{ID: id, Fate: core.FateDropped, Reason: reason})
	}
}

// remainder returns the frame with what is left of its patience.
func (q *queuedFrame) remainder() core.Frame {
	frame := q.frame
	if frame.MaxWait > 0 {
		frame.MaxWait = max(frame.MaxWait-clock.Now().Sub(q.since), time.Nanosecond)
	}
	return frame
}

// attempt notes that the frame goes to the radio, and returns the call's context.
func (q *queuedFrame) attempt(ctx context.Context) context.Context {
	q.attempts++
	q.endDutySpan()
	return q.inSpan(ctx)
}

func (q *queuedFrame) inSpan(ctx context.Context) context.Context {
	if q.queueSpan == nil {
		return ctx
	}
	return trace.ContextWithSpan(ctx, q.queueSpan)
}

func (q *queuedFrame) endDutySpan() {
	if q.dutySpan != nil {
		q.dutySpan.End()
		q.dutySpan = nil
	}
}

func (q *queuedFrame) endSpans(report core.FrameReport) {
	if q.queueSpan == nil {
		return
	}
	q.endDutySpan()
	q.queueSpan.SetAttributes(attribute.String("larch.frame.fate", report.Fate.String()), attribute.Int("larch.attempts", q.attempts))
	if report.Fate == core.FateExpired || report.Fate == core.FateDropped {
		q.queueSpan.SetStatus(codes.Error, report.Reason)
	}
	// The wait ended when the frame began, though the report follows its end.
	q.queueSpan.End(trace.WithTimestamp(clock.Date(cmp.Or(q.sentAt, clock.Now()))))
}
