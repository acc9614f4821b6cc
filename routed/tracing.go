package routed

import (
	"context"
	"encoding/hex"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/telemetry"
)

// Spans name nodes and sizes. They never hold a body, a key or an idempotency key.

func traceOf(m *larchv1.Message) (id core.TraceID) {
	if b, err := hex.DecodeString(m.GetTraceId()); err == nil && len(b) == len(id) {
		copy(id[:], b)
	}
	return id
}

func inTraceOf(m *larchv1.Message) context.Context {
	return telemetry.InMessage(context.Background(), traceOf(m))
}

func (n *node) traces(id core.TraceID) bool { return n.env.Telemetry.Tracing() && id != core.TraceID{} }

func messageAttributes(m *larchv1.Message) trace.SpanStartOption {
	attributes := []attribute.KeyValue{
		attribute.String("larch.message.id", m.GetId()), attribute.String("larch.protocol", m.GetProtocol()),
		attribute.String("larch.from", m.GetFrom()), attribute.String("larch.to", m.GetTo()),
		attribute.Int("larch.port", int(m.GetPort())), attribute.Int("larch.size_bytes", int(m.GetSizeBytes())),
	}
	if signal := m.GetSignal(); signal != nil {
		attributes = append(attributes, signalAttributes(signal.GetRssi(), signal.GetSnr())...)
	}
	if m.Hops != nil {
		attributes = append(attributes, attribute.Int("larch.hops", int(m.GetHops())))
	}
	return trace.WithAttributes(attributes...)
}

func signalAttributes(rssi, snr float64) []attribute.KeyValue {
	return []attribute.KeyValue{attribute.Float64("larch.rssi", rssi), attribute.Float64("larch.snr", snr)}
}

func ending(span trace.Span) func(error) {
	return func(err error) {
		if err != nil {
			span.SetStatus(codes.Error, err.Error())
		}
		span.End()
	}
}

// traceAccept covers routed's part of the API call, whose span is the gateway's.
func (n *node) traceAccept(caller context.Context, m *larchv1.Message) (end func(error)) {
	if !n.traces(traceOf(m)) {
		return func(error) {}
	}
	_, span := n.env.Telemetry.Tracer().Start(telemetry.InCall(caller, traceOf(m)), "store message", messageAttributes(m))
	return ending(span)
}

func (n *node) traceArrival(m *larchv1.Message) (end func(error)) {
	if !n.traces(traceOf(m)) {
		return func(error) {}
	}
	_, span := n.env.Telemetry.Tracer().Start(inTraceOf(m), "store arrival", messageAttributes(m))
	return ending(span)
}

func (n *node) traceState(m *larchv1.Message) {
	if !n.traces(traceOf(m)) {
		return
	}
	_, span := n.env.Telemetry.Tracer().Start(inTraceOf(m), "message "+stateName(m.GetState()), messageAttributes(m),
		trace.WithAttributes(attribute.String("larch.reason", m.GetReason()), attribute.Int("larch.attempt", int(m.GetAttempts()))))
	if m.GetState() == larchv1.MessageState_MESSAGE_STATE_FAILED {
		span.SetStatus(codes.Error, m.GetReason())
	}
	span.End()
	awaitsReceipt := m.GetState() == larchv1.MessageState_MESSAGE_STATE_SENT && m.GetReceipt()
	if m.GetState() != larchv1.MessageState_MESSAGE_STATE_QUEUED && !awaitsReceipt {
		n.traceDelivery(m)
	}
}

// traceDelivery records the span that holds every node's steps, from accepting a
// message until now. It is made from what is stored, so it survives a restart.
func (n *node) traceDelivery(m *larchv1.Message) {
	span := n.env.Telemetry.StartDelivery(traceOf(m), "deliver", trace.WithTimestamp(m.GetCreateTime().AsTime()), messageAttributes(m),
		trace.WithAttributes(attribute.String("larch.state", stateName(m.GetState()))))
	if m.GetState() == larchv1.MessageState_MESSAGE_STATE_FAILED {
		span.SetStatus(codes.Error, m.GetReason())
	}
	span.End()
}

// traceStep records a step of the router's, which ends now.
func (n *node) traceStep(step core.Span) {
	if !n.traces(step.Trace) {
		return
	}
	now := time.Now()
	_, span := n.env.Telemetry.Tracer().Start(telemetry.InMessage(context.Background(), step.Trace), step.Name, trace.WithTimestamp(now.Add(-step.Duration)))
	if step.Peer != "" {
		span.SetAttributes(attribute.String("larch.peer", string(step.Peer)))
	}
	if step.Attempt != 0 {
		span.SetAttributes(attribute.Int("larch.attempt", step.Attempt))
	}
	if step.Signal != nil {
		span.SetAttributes(signalAttributes(step.Signal.RSSI, step.Signal.SNR)...)
	}
	if step.Problem != "" {
		span.SetStatus(codes.Error, step.Problem)
	}
	span.End(trace.WithTimestamp(now))
}
