package ether

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/radiod/radio"
	"github.com/larchmesh/larch/services/clock"
	"github.com/larchmesh/larch/services/convert"
	"github.com/larchmesh/larch/services/rpc"
)

const (
	rejoinPause = 200 * time.Millisecond
	tuneTimeout = 10 * time.Second
)

// Dial returns a radio on the virtual air at "unix:PATH" or "HOST:PORT". It does
// not need the air to be up: it joins when it can, again after every restart,
// and has a Problem meanwhile.
func Dial(config rpc.Config, address, name string) (radio.Radio, error) {
	conn, err := rpc.Dial(config, address)
	if err != nil {
		return nil, fmt.Errorf("virtual air: %w", err)
	}
	r := &virtualRadio{
		conn: conn, air: larchv1.NewEtherServiceClient(conn), address: address, name: name,
		heard: make(chan core.Heard, heardBacklog), tried: make(chan struct{}),
		problem: "joining the virtual air at " + address,
	}
	r.life, r.end = context.WithCancel(context.Background())
	r.joiner.Go(r.stayJoined)
	return r, nil
}

type virtualRadio struct {
	conn          *grpc.ClientConn
	air           larchv1.EtherServiceClient
	address, name string
	heard         chan core.Heard
	tried         chan struct{} // closed after the first attempt to join
	life          context.Context
	end           context.CancelFunc
	joiner        sync.WaitGroup

	// tuning keeps calls to Tune in the order of the settings that they carry.
	tuning sync.Mutex

	mu             sync.Mutex
	visit          visit
	modem          *mesh.Modem
	pipes          []core.Pipe
	asleep         bool
	problem        string
	joins, overrun uint64
}

// A visit is the radio's side of a stay. The zero value means none.
type visit struct {
	ticket uint64
	ahead  time.Duration // of the air's clock, if it is another host's
	leave  context.CancelFunc
}

func (r *virtualRadio) stayJoined() {
	tried := sync.OnceFunc(func() { close(r.tried) })
	for {
		err := r.join(tried)
		r.mu.Lock()
		r.visit, r.problem = visit{}, fmt.Sprintf("cannot join the virtual air at %s: %s", r.address, status.Convert(err).Message())
		r.mu.Unlock()
		tried()
		if clock.Sleep(r.life, rejoinPause) != nil {
			return
		}
	}
}

// join takes the radio's place, and passes frames on until the air is lost.
func (r *virtualRadio) join(joined func()) error {
	ctx, leave := context.WithCancel(r.life)
	defer leave()
	asked := clock.Now()
	stream, err := r.air.Join(ctx, &larchv1.EtherJoinRequest{Name: r.name})
	if err != nil {
		return err
	}
	welcome, err := stream.Recv()
	if err != nil {
		return err
	}
	v := visit{ticket: welcome.GetTicket(), leave: leave}
	if theirs, now := mesh.Instant(welcome.GetNowNs()), clock.Now(); theirs < asked || theirs > now {
		v.ahead = theirs.Sub(now)
	}
	r.tune(func() { r.visit = v })
	r.mu.Lock()
	r.problem = ""
	r.joins++
	r.mu.Unlock()
	joined()
	for {
		word, err := stream.Recv()
		if err != nil {
			return err
		}
		heard := convert.HeardFromProto(word.GetHeard())
		heard.End = heard.End.Add(-v.ahead)
		select {
		case r.heard <- heard:
		default:
			r.mu.Lock()
			r.overrun++
			r.mu.Unlock()
		}
	}
}

// tune makes a change and tells the air. If that fails the radio joins anew,
// which tells it again.
func (r *virtualRadio) tune(change func()) {
	r.tuning.Lock()
	defer r.tuning.Unlock()
	r.mu.Lock()
	change()
	v, modem, pipes, asleep := r.visit, r.modem, r.pipes, r.asleep
	r.mu.Unlock()
	if v.ticket == 0 || modem == nil {
		return
	}
	ctx, cancel := context.WithTimeout(r.life, tuneTimeout)
	defer cancel()
	request := &larchv1.EtherTuneRequest{Ticket: v.ticket, Modem: convert.ModemToProto(*modem), Pipes: convert.PipesToProto(pipes), Asleep: asleep}
	if _, err := r.air.Tune(ctx, request); err != nil {
		v.leave()
	}
}

// set is tune for callers, who may use the radio as soon as Dial returns.
func (r *virtualRadio) set(ctx context.Context, change func()) error {
	select {
	case <-r.tried:
	case <-ctx.Done():
		return ctx.Err()
	}
	if r.life.Err() != nil {
		return radio.ErrClosed
	}
	r.tune(change)
	return nil
}

func (r *virtualRadio) Configure(ctx context.Context, modem mesh.Modem) error {
	if err := modem.Validate(); err != nil {
		return err
	}
	return r.set(ctx, func() { r.modem, r.asleep = &modem, false })
}

func (r *virtualRadio) Listen(ctx context.Context, pipes []core.Pipe) error {
	const chipPipes = 6
	if len(pipes) > chipPipes {
		return fmt.Errorf("%d addresses are more than an nRF24's %d", len(pipes), chipPipes)
	}
	return r.set(ctx, func() { r.pipes = slices.Clone(pipes) })
}

func (r *virtualRadio) Sleep(ctx context.Context) error {
	return r.set(ctx, func() { r.asleep = true })
}

func (r *virtualRadio) Transmit(ctx context.Context, transmit core.Transmit) (radio.Burst, error) {
	r.mu.Lock()
	v, modem, problem := r.visit, r.modem, r.problem
	r.asleep = false
	r.mu.Unlock()
	switch {
	case r.life.Err() != nil:
		return radio.Burst{}, radio.ErrClosed
	case problem != "":
		return radio.Burst{}, errors.New(problem)
	case modem == nil:
		return radio.Burst{}, errors.New("the radio is not configured")
	}
	earliest := max(clock.Now(), transmit.At)
	if transmit.At != 0 {
		transmit.At = transmit.At.Add(v.ahead)
	}
	response, err := r.air.Transmit(ctx, &larchv1.EtherTransmitRequest{Ticket: v.ticket, Transmit: convert.TransmitToProto(transmit)})
	if err != nil {
		var burst radio.Burst
		if code := status.Code(err); code != codes.InvalidArgument && code != codes.FailedPrecondition && clock.Now() >= earliest {
			// Only the answer may have been lost.
			burst = radio.Burst{Start: earliest, End: earliest.Add(modem.Airtime(len(transmit.Frame.Data)))}
		}
		if r.life.Err() != nil {
			return burst, radio.ErrClosed
		}
		return burst, cmp.Or(ctx.Err(), fmt.Errorf("virtual air: %s", status.Convert(err).Message()))
	}
	result := convert.ResultFromProto(response)
	burst := radio.Burst{Start: result.Start.Add(-v.ahead), End: result.End.Add(-v.ahead)}
	switch result.Outcome {
	case core.OutcomeSent:
		return burst, nil
	case core.OutcomeUnacknowledged:
		return burst, radio.ErrUnacknowledged
	case core.OutcomeLate:
		return radio.Burst{}, radio.ErrLate
	default:
		return radio.Burst{}, radio.ErrBusy
	}
}

func (r *virtualRadio) Receive(ctx context.Context) (core.Heard, error) {
	if r.life.Err() != nil {
		return core.Heard{}, radio.ErrClosed
	}
	select {
	case heard := <-r.heard:
		return heard, nil
	case <-r.life.Done():
		return core.Heard{}, radio.ErrClosed
	case <-ctx.Done():
		return core.Heard{}, ctx.Err()
	}
}

func (r *virtualRadio) Status() radio.Status {
	r.mu.Lock()
	defer r.mu.Unlock()
	return radio.Status{Chip: "ether", Problem: r.problem, Counters: []radio.Counter{
		{Name: "ether_joins", Value: r.joins}, {Name: "receive_overruns", Value: r.overrun},
	}}
}

func (r *virtualRadio) Close() error {
	r.end()
	r.joiner.Wait()
	_ = r.conn.Close() // fails only if it is closed already
	return nil
}
