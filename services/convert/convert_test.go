package convert

import (
	"reflect"
	"testing"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// roundTrip fills every field at random, so that one added later cannot be
// forgotten. tidy brings the value into the range that the wire has.
func roundTrip[T any, P proto.Message](t *testing.T, to func(T) P, from func(P) T, tidy func(*T)) {
	t.Helper()
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.Make[T]().Draw(t, "value")
		tidy(&want)
		if got := from(to(want)); !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v", got)
		}
	})
}

func TestRoundTrips(t *testing.T) {
	roundTrip(t, TransmitToProto, TransmitFromProto, func(v *core.Transmit) { v.Frame.Priority %= core.PriorityAck + 1 })
	roundTrip(t, ResultToProto, ResultFromProto, func(v *core.TransmitResult) { v.Outcome %= core.OutcomeUnacknowledged + 1 })
	roundTrip(t, HeardToProto, HeardFromProto, func(*core.Heard) {})
	roundTrip(t, func(r core.FrameReport) *larchv1.FrameReport { return ReportToProto(1, r) }, ReportFromProto,
		func(v *core.FrameReport) { v.Fate %= core.FateUnacknowledged + 1 })
	roundTrip(t, LinkToProto, LinkFromProto, func(v *core.Link) {
		m := &v.Modem
		for _, n := range []*int{&v.MaxFrame, &m.PowerDBm, &m.SpreadingFactor, &m.BandwidthHz, &m.CodingRate, &m.Preamble} {
			*n &= 1<<31 - 1
		}
		m.FrequencyHz, m.Modulation, m.LowDataRate = m.FrequencyHz&(1<<32-1), m.Modulation%2, m.LowDataRate%3
		if m.BitRate = 0; m.Modulation == mesh.GFSK {
			m.BitRate = 250_000
		}
	})
}

func TestEnumsKeepTheirNames(t *testing.T) {
	if FrameToProto(core.Frame{Priority: core.PriorityAck}).GetPriority() != larchv1.FramePriority_FRAME_PRIORITY_ACK ||
		ResultToProto(core.TransmitResult{Outcome: core.OutcomeLate}).GetOutcome() != larchv1.TransmitOutcome_TRANSMIT_OUTCOME_LATE ||
		ReportToProto(1, core.FrameReport{Fate: core.FateExpired}).GetFate() != larchv1.FrameFate_FRAME_FATE_EXPIRED {
		t.Error("a core's constants and the schema's differ in order")
	}
}

func TestUnknownValuesNeverMeanSent(t *testing.T) {
	if ResultFromProto(nil).Outcome != core.OutcomeUnavailable || ResultFromProto(&larchv1.TransmitResponse{Outcome: 99}).Outcome != core.OutcomeUnavailable ||
		ReportFromProto(&larchv1.FrameReport{Fate: 99}).Fate != core.FateDropped || FrameFromProto(nil).Priority != core.PriorityNormal {
		t.Error("an unknown value has the wrong meaning")
	}
}
