package convert

import (
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// TransmitToProto converts a request to the radio.
func TransmitToProto(t core.Transmit) *larchv1.TransmitRequest {
	return &larchv1.TransmitRequest{
		Frame: FrameToProto(t.Frame), IfClear: t.IfClear, AtNs: int64(t.At), Tolerance: durationpb.New(t.Tolerance),
	}
}

// TransmitFromProto converts a request to the radio.
func TransmitFromProto(p *larchv1.TransmitRequest) core.Transmit {
	return core.Transmit{
		Frame: FrameFromProto(p.GetFrame()), IfClear: p.GetIfClear(),
		At: mesh.Instant(p.GetAtNs()), Tolerance: p.GetTolerance().AsDuration(),
	}
}

// ResultToProto converts the radio's answer.
func ResultToProto(r core.TransmitResult) *larchv1.TransmitResponse {
	return &larchv1.TransmitResponse{
		Outcome: larchv1.TransmitOutcome(r.Outcome) + 1, StartNs: int64(r.Start), EndNs: int64(r.End),
		Wait: durationpb.New(r.Wait), Reason: r.Reason,
	}
}

// ResultFromProto converts the radio's answer. One that is unknown counts as
// unavailable.
func ResultFromProto(p *larchv1.TransmitResponse) core.TransmitResult {
	r := core.TransmitResult{
		Outcome: core.OutcomeUnavailable, Start: mesh.Instant(p.GetStartNs()), End: mesh.Instant(p.GetEndNs()),
		Wait: p.GetWait().AsDuration(), Reason: p.GetReason(),
	}
	if o := p.GetOutcome(); o >= larchv1.TransmitOutcome_TRANSMIT_OUTCOME_SENT && o <= larchv1.TransmitOutcome_TRANSMIT_OUTCOME_UNACKNOWLEDGED {
		r.Outcome = core.Outcome(o - 1)
	}
	return r
}

// PipesToProto converts a list of nRF24 addresses, five bytes each.
func PipesToProto(pipes []core.Pipe) (list [][]byte) {
	for _, pipe := range pipes {
		list = append(list, pipe[:])
	}
	return list
}

// PipesFromProto converts a list of nRF24 addresses.
func PipesFromProto(list [][]byte) (pipes []core.Pipe) {
	for _, b := range list {
		pipes = append(pipes, PipeFromProto(b))
	}
	return pipes
}
