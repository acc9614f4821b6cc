// Package convert translates between the cores' types and their protobuf form.
package convert

import (
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// ModemToProto converts modem settings.
func ModemToProto(m mesh.Modem) *larchv1.Modem {
	p := &larchv1.Modem{
		FrequencyHz: uint32(m.FrequencyHz), PowerDbm: int32(m.PowerDBm),
		SpreadingFactor: uint32(m.SpreadingFactor), BandwidthHz: uint32(m.BandwidthHz),
		CodingRate: uint32(m.CodingRate), Preamble: uint32(m.Preamble), SyncWord: uint32(m.SyncWord),
		ImplicitHeader: m.ImplicitHeader, NoCrc: m.NoCRC, InvertIq: m.InvertIQ,
	}
	if m.Modulation == mesh.GFSK {
		p.BitRate = uint32(m.BitRate)
	}
	if m.LowDataRate != mesh.LowDataRateAuto {
		p.LowDataRate = proto.Bool(m.LowDataRate == mesh.LowDataRateOn)
	}
	return p
}

// ModemFromProto converts modem settings, and does not validate them.
func ModemFromProto(p *larchv1.Modem) mesh.Modem {
	m := mesh.Modem{
		FrequencyHz: int64(p.GetFrequencyHz()), PowerDBm: int(p.GetPowerDbm()),
		SpreadingFactor: int(p.GetSpreadingFactor()), BandwidthHz: int(p.GetBandwidthHz()),
		CodingRate: int(p.GetCodingRate()), Preamble: int(p.GetPreamble()), SyncWord: byte(p.GetSyncWord()),
		ImplicitHeader: p.GetImplicitHeader(), NoCRC: p.GetNoCrc(), InvertIQ: p.GetInvertIq(), BitRate: int(p.GetBitRate()),
	}
	if m.BitRate != 0 {
		m.Modulation = mesh.GFSK
	}
	if p != nil && p.LowDataRate != nil {
		m.LowDataRate = mesh.LowDataRateOff
		if p.GetLowDataRate() {
			m.LowDataRate = mesh.LowDataRateOn
		}
	}
	return m
}

// LinkToProto converts a channel's description.
func LinkToProto(l core.Link) *larchv1.Link {
	return &larchv1.Link{
		Modem: ModemToProto(l.Modem), Duty: l.Duty,
		MaxFrameBytes: uint32(l.MaxFrame), AccessDelay: durationpb.New(l.AccessDelay),
	}
}

// LinkFromProto converts a channel's description.
func LinkFromProto(p *larchv1.Link) core.Link {
	return core.Link{
		Modem: ModemFromProto(p.GetModem()), Duty: p.GetDuty(),
		MaxFrame: int(p.GetMaxFrameBytes()), AccessDelay: p.GetAccessDelay().AsDuration(),
	}
}

// FrameToProto converts a frame to send.
func FrameToProto(f core.Frame) *larchv1.OutgoingFrame {
	p := &larchv1.OutgoingFrame{
		Id: uint64(f.ID), Data: f.Data, Kind: f.Kind, Priority: larchv1.FramePriority(f.Priority) + 1,
		MaxWait: durationpb.New(f.MaxWait), Prompt: f.Prompt, HushAfter: durationpb.New(f.HushAfter),
		Pipe: PipeToProto(f.Pipe), AutoAck: f.AutoAck, BackhaulOnly: f.BackhaulOnly,
	}
	if f.Trace != (core.TraceID{}) {
		p.TraceId = f.Trace[:]
	}
	return p
}

// FrameFromProto converts a frame to send.
func FrameFromProto(p *larchv1.OutgoingFrame) core.Frame {
	f := core.Frame{
		ID: core.FrameID(p.GetId()), Data: p.GetData(), Kind: p.GetKind(), Priority: core.PriorityNormal,
		MaxWait: p.GetMaxWait().AsDuration(), Prompt: p.GetPrompt(), HushAfter: p.GetHushAfter().AsDuration(),
		Pipe: PipeFromProto(p.GetPipe()), AutoAck: p.GetAutoAck(), BackhaulOnly: p.GetBackhaulOnly(),
	}
	if p.GetPriority() != larchv1.FramePriority_FRAME_PRIORITY_UNSPECIFIED {
		f.Priority = core.Priority(p.GetPriority() - 1)
	}
	copy(f.Trace[:], p.GetTraceId())
	return f
}

// HeardToProto converts a received frame.
func HeardToProto(h core.Heard) *larchv1.HeardFrame {
	return &larchv1.HeardFrame{
		Data: h.Data, Signal: &larchv1.Signal{Rssi: h.Signal.RSSI, Snr: h.Signal.SNR},
		EndNs: int64(h.End), Pipe: PipeToProto(h.Pipe), Backhaul: h.Backhaul,
	}
}

// HeardFromProto converts a received frame.
func HeardFromProto(p *larchv1.HeardFrame) core.Heard {
	return core.Heard{
		Data: p.GetData(), Signal: mesh.Signal{RSSI: p.GetSignal().GetRssi(), SNR: p.GetSignal().GetSnr()},
		End: mesh.Instant(p.GetEndNs()), Pipe: PipeFromProto(p.GetPipe()), Backhaul: p.GetBackhaul(),
	}
}

// ReportToProto converts a frame's fate, for the router of that session.
func ReportToProto(session uint64, r core.FrameReport) *larchv1.FrameReport {
	return &larchv1.FrameReport{
		Session: session, Id: uint64(r.ID), Fate: larchv1.FrameFate(r.Fate) + 1,
		Wait: durationpb.New(r.Wait), Reason: r.Reason,
	}
}

// ReportFromProto converts a frame's fate. One that is unknown counts as dropped.
func ReportFromProto(p *larchv1.FrameReport) core.FrameReport {
	r := core.FrameReport{ID: core.FrameID(p.GetId()), Fate: core.FateDropped, Wait: p.GetWait().AsDuration(), Reason: p.GetReason()}
	if fate := p.GetFate(); fate >= larchv1.FrameFate_FRAME_FATE_SENT && fate <= larchv1.FrameFate_FRAME_FATE_UNACKNOWLEDGED {
		r.Fate = core.Fate(fate - 1)
	}
	return r
}

// PipeToProto converts an nRF24 address; the zero value becomes no bytes.
func PipeToProto(pipe core.Pipe) []byte {
	if pipe == (core.Pipe{}) {
		return nil
	}
	return pipe[:]
}

// PipeFromProto converts an nRF24 address.
func PipeFromProto(b []byte) (pipe core.Pipe) {
	copy(pipe[:], b)
	return pipe
}
