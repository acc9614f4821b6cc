package ether

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/radiod/ether/air"
	"github.com/larchmesh/larch/radiod/internal/feed"
	"github.com/larchmesh/larch/services/clock"
	"github.com/larchmesh/larch/services/convert"
)

const (
	// heardBacklog is how many frames wait for a slow radio; it misses the rest.
	heardBacklog = 256
	// An nRF24 repeats a frame that is not acknowledged, after a pause.
	autoAckAttempts = 6
	autoAckPause    = 1500 * time.Microsecond
)

// A stay is one radio's time at a place. The world's lock guards it.
type stay struct {
	place  *place
	ticket uint64
	heard  chan core.Heard

	modem                  mesh.Modem
	pipes                  []core.Pipe
	tuned, asleep, sending bool
}

// accepts reports whether the radio's address filter passes a frame. One with no
// address is for everybody.
func (s *stay) accepts(pipe core.Pipe) bool {
	return pipe == core.Pipe{} || slices.Contains(s.pipes, pipe)
}

var errNotJoined = core.Refuse(core.Precondition, "ticket", "the radio has not joined the virtual air, or is not tuned")

type etherService struct {
	larchv1.UnimplementedEtherServiceServer
	*world
}

func (e etherService) Join(request *larchv1.EtherJoinRequest, stream grpc.ServerStreamingServer[larchv1.EtherJoinResponse]) error {
	s, err := e.join(request.GetName())
	if err != nil {
		return err
	}
	defer e.leave(s)
	err = stream.Send(&larchv1.EtherJoinResponse{Ticket: s.ticket, NowNs: int64(clock.Now())})
	for err == nil {
		select {
		case heard := <-s.heard:
			err = stream.Send(&larchv1.EtherJoinResponse{Heard: convert.HeardToProto(heard)})
		case <-stream.Context().Done():
			err = stream.Context().Err()
		case <-e.stop:
			err = feed.ErrStopping
		}
	}
	return err
}

func (w *world) join(name string) (_ *stay, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	p := w.find(name)
	if p == nil {
		if p, err = w.admit(name); err != nil {
			return nil, err
		}
	}
	if p.stay != nil {
		return nil, core.Refuse(core.Exists, "name", "another radio has joined as %q: give each node a name of its own", name)
	}
	// Random, so that a ticket from before a restart names nobody else.
	p.stay = &stay{place: p, ticket: rand.Uint64() | 1, heard: make(chan core.Heard, heardBacklog)}
	w.stays[p.stay.ticket] = p.stay
	return p.stay, nil
}

func (w *world) leave(s *stay) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.stays, s.ticket)
	s.place.stay = nil
	w.power(s.place)
}

func (e etherService) Tune(_ context.Context, request *larchv1.EtherTuneRequest) (*larchv1.EtherTuneResponse, error) {
	modem := convert.ModemFromProto(request.GetModem())
	if err := modem.Validate(); err != nil {
		return nil, core.Refuse(core.Invalid, "modem", "%v", err)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	s := e.stays[request.GetTicket()]
	if s == nil {
		return nil, errNotJoined
	}
	s.modem, s.pipes, s.tuned, s.asleep = modem, convert.PipesFromProto(request.GetPipes()), true, request.GetAsleep()
	e.medium.Tune(s.place.id, modem)
	e.power(s.place)
	return &larchv1.EtherTuneResponse{}, nil
}

// Transmit starts a timed frame when its timer really fires, as a host that
// drives a chip must, so that the timing error is a true one.
func (e etherService) Transmit(ctx context.Context, request *larchv1.EtherTransmitRequest) (*larchv1.TransmitResponse, error) {
	transmit := convert.TransmitFromProto(request.GetTransmit())
	for clock.Now() < transmit.At {
		if err := clock.Sleep(ctx, clock.Until(transmit.At)); err != nil {
			return nil, err
		}
	}
	f, outcome, err := e.key(request.GetTicket(), transmit)
	if f == nil {
		return convert.ResultToProto(core.TransmitResult{Outcome: outcome}), err
	}
	result := core.TransmitResult{Start: f.onAir.Start}
	for attempt := 1; ; attempt++ {
		// Like a chip, the air finishes a frame whose sender has given up.
		if !e.pause(f.onAir.End.Sub(clock.Now())) {
			return nil, feed.ErrStopping
		}
		result.End = f.onAir.End
		if acknowledged := e.finish(f); acknowledged || !f.AutoAck {
			break
		}
		if attempt == autoAckAttempts || !e.pause(autoAckPause) {
			result.Outcome = core.OutcomeUnacknowledged
			break
		}
		e.mu.Lock()
		f.onAir, f.timed = e.medium.Start(clock.Now(), f.sender.place.id, len(f.Data)), 0
		e.mu.Unlock()
	}
	e.mu.Lock()
	f.sender.sending = false
	e.mu.Unlock()
	return convert.ResultToProto(result), nil
}

// A flight is a frame from its first attempt to its last.
type flight struct {
	core.Frame
	sender *stay
	timed  mesh.Instant
	onAir  *air.Transmission
	// holders have it already: an nRF24 acknowledges a repeat, and discards it.
	holders []*stay
}

// key starts a frame, or returns no flight and the reason.
func (w *world) key(ticket uint64, transmit core.Transmit) (*flight, core.Outcome, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	s, now, frame := w.stays[ticket], clock.Now(), transmit.Frame
	if s == nil || !s.tuned {
		return nil, 0, errNotJoined
	}
	if len(frame.Data) > s.modem.MaxFrame() {
		return nil, 0, core.Refuse(core.Invalid, "data", "a frame of %d bytes is over the radio's %d", len(frame.Data), s.modem.MaxFrame())
	}
	s.asleep = false
	w.power(s.place)
	if transmit.At != 0 && now.Sub(transmit.At) > transmit.Tolerance {
		return nil, core.OutcomeLate, nil
	}
	if s.sending || transmit.IfClear && w.medium.Busy(now, s.place.id) {
		return nil, core.OutcomeBusy, nil
	}
	if s.modem.Modulation != mesh.GFSK {
		frame.Pipe, frame.AutoAck = core.Pipe{}, false
	}
	s.sending = true
	return &flight{Frame: frame, sender: s, timed: transmit.At, onAir: w.medium.Start(now, s.place.id, len(frame.Data))}, core.OutcomeSent, nil
}

// finish delivers one attempt, and reports whether the sender could hear a
// station that received it.
func (w *world) finish(f *flight) (acknowledged bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.sequence++
	record := &larchv1.VirtualTransmission{
		Sequence: w.sequence, From: f.sender.place.Name, Data: f.Data, Kind: f.Kind,
		Time: timestamppb.New(clock.Date(f.onAir.End)), Airtime: durationpb.New(f.onAir.End.Sub(f.onAir.Start)),
	}
	if f.timed != 0 {
		record.TimingError = durationpb.New(f.onAir.Start.Sub(f.timed))
	}
	for _, r := range w.medium.Finish(f.onAir) {
		receiver := w.places[r.To].stay
		switch {
		case r.Result != air.Received:
		case receiver == nil:
			r.Result = air.Dropped
		case !receiver.accepts(f.Pipe):
			r.Result = air.Foreign
		default:
			f.deliver(receiver, r.Signal)
			acknowledged = acknowledged || w.medium.Hears(r.To, f.onAir.From) && rand.Float64() >= w.layout.Loss
		}
		record.Receptions = append(record.Receptions, &larchv1.VirtualReception{
			To: w.places[r.To].Name, Result: larchv1.ReceptionResult(r.Result) + 1, Signal: signalToProto(r.Signal),
		})
	}
	w.transmissions.Publish(record)
	return acknowledged
}

func (f *flight) deliver(to *stay, signal mesh.Signal) {
	if slices.Contains(f.holders, to) {
		return
	}
	f.holders = append(f.holders, to)
	if to.modem.Modulation == mesh.GFSK {
		signal = mesh.Signal{} // an nRF24 measures neither figure
	}
	select {
	case to.heard <- core.Heard{Data: f.Data, Signal: signal, End: f.onAir.End, Pipe: f.Pipe}:
	default:
	}
}

// pause waits, and returns false if the air stops first.
func (w *world) pause(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-w.stop:
		return false
	}
}
