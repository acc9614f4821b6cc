package radiod

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/radiod/radio"
	"github.com/larchmesh/larch/services/bus"
	"github.com/larchmesh/larch/services/clock"
	"github.com/larchmesh/larch/services/convert"
	"github.com/larchmesh/larch/services/daemon"
	"github.com/larchmesh/larch/services/rpc"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A fakeRadio sends in no time, so that a test can spend an hour's allowance.
type fakeRadio struct {
	heard chan core.Heard
	death chan error

	mu       sync.Mutex
	openErr  error
	sendErrs []error // for the next frames
	modem    mesh.Modem
	pipes    []core.Pipe
	onAir    time.Duration
	problem  string
}

func (f *fakeRadio) with(do func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	do()
}

func (f *fakeRadio) open(context.Context) (_ radio.Radio, err error) {
	f.with(func() { err, f.modem, f.pipes = f.openErr, mesh.Modem{}, nil })
	return f, err
}

func (f *fakeRadio) Configure(_ context.Context, modem mesh.Modem) error {
	if modem.SpreadingFactor == 5 {
		return fmt.Errorf("%w: it has no SF5", radio.ErrUnsupported)
	}
	f.with(func() { f.modem = modem })
	return nil
}

func (f *fakeRadio) Listen(_ context.Context, pipes []core.Pipe) error {
	f.with(func() { f.pipes = pipes })
	return nil
}

func (f *fakeRadio) Transmit(ctx context.Context, transmit core.Transmit) (radio.Burst, error) {
	_ = clock.Sleep(ctx, clock.Until(transmit.At))
	f.mu.Lock()
	defer f.mu.Unlock()
	var err error
	if len(f.sendErrs) > 0 {
		err, f.sendErrs = f.sendErrs[0], f.sendErrs[1:]
	}
	if slices.Contains([]error{radio.ErrBusy, radio.ErrLate}, err) {
		return radio.Burst{}, err
	}
	f.onAir += f.modem.Airtime(len(transmit.Frame.Data))
	return radio.Burst{Start: clock.Now(), End: clock.Now()}, err
}

func (f *fakeRadio) Receive(ctx context.Context) (core.Heard, error) {
	select {
	case heard := <-f.heard:
		return heard, nil
	case err := <-f.death:
		return core.Heard{}, err
	case <-ctx.Done():
		return core.Heard{}, ctx.Err()
	}
}

func (f *fakeRadio) Status() (s radio.Status) {
	f.with(func() {
		s = radio.Status{Chip: "fake", Problem: f.problem, Counters: []radio.Counter{{Name: "resets", Value: 1}}}
	})
	return s
}

func (*fakeRadio) Sleep(context.Context) error { return nil }
func (*fakeRadio) Close() error                { return nil }

// A bench is one radiod with its bus, its clients and a fake radio.
type bench struct {
	*testing.T
	ctx    context.Context
	env    daemon.Env
	chip   *fakeRadio
	conn   *grpc.ClientConn
	public larchv1.RadioServiceClient
	own    larchv1.RadiodServiceClient
	stop   func()
}

func newBench(t *testing.T) *bench {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	b := &bench{T: t, ctx: ctx, chip: &fakeRadio{heard: make(chan core.Heard), death: make(chan error)}, stop: func() {}}
	folder, err := os.MkdirTemp("", "radiod")
	b.must(err)
	b.env = daemon.Env{Node: "n", DataDir: folder, Secret: "test", Log: slog.New(slog.DiscardHandler)}
	b.env.Addresses.Radiod = "unix:" + folder + "/radiod"
	server, err := bus.StartServer(bus.ServerConfig{Log: b.env.Log})
	b.must(err)
	b.env.Bus, err = bus.Connect(bus.Config{Server: server, Node: "n", Service: "radiod", Log: b.env.Log})
	b.must(err)
	b.conn, err = rpc.Dial(b.env.RPC(), b.env.Addresses.Radiod)
	b.must(err)
	b.public, b.own = larchv1.NewRadioServiceClient(b.conn), larchv1.NewRadiodServiceClient(b.conn)
	t.Cleanup(func() {
		cancel()
		b.stop()
		b.conn.Close()
		b.env.Bus.Close()
		server.Close()
		os.RemoveAll(folder)
	})
	return b
}

func parse(args string) (Settings, error) {
	var settings Settings
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	settings.Bind(flags)
	return settings, flags.Parse(strings.Fields(args))
}

func (b *bench) must(err error) {
	if b.Helper(); err != nil {
		b.Fatal(err)
	}
}

func (b *bench) settings(args string) Settings {
	settings, err := parse(args)
	b.must(err)
	settings.Open = b.chip.open
	return settings
}

// start replaces the running radiod, and waits for it to report that problem.
func (b *bench) start(args, problem string) *larchv1.Radio {
	b.Helper()
	b.stop()
	ctx, cancel := context.WithCancel(b.ctx)
	done, settings := make(chan error), b.settings(args)
	go func() { done <- Run(ctx, b.env, settings) }()
	b.stop = sync.OnceFunc(func() { cancel(); b.must(<-done) })
	return b.await(problem)
}

func (b *bench) await(problem string) *larchv1.Radio {
	b.Helper()
	for {
		got, err := b.public.GetRadio(b.ctx, &larchv1.GetRadioRequest{})
		if err == nil && strings.Contains(got.GetProblem(), problem) && (problem == "") == (got.GetProblem() == "") {
			return got
		}
		if clock.Sleep(b.ctx, 2*time.Millisecond) != nil {
			b.Fatalf("the problem is %q (%v), want %q", got.GetProblem(), err, problem)
		}
	}
}

func (b *bench) awaitHealth(want grpc_health_v1.HealthCheckResponse_ServingStatus) {
	stream, err := grpc_health_v1.NewHealthClient(b.conn).Watch(b.ctx, &grpc_health_v1.HealthCheckRequest{})
	for b.must(err); ; {
		response, err := stream.Recv()
		if b.must(err); response.GetStatus() == want {
			return
		}
	}
}

func (b *bench) transmit(transmit core.Transmit) core.TransmitResult {
	b.Helper()
	response, err := b.own.Transmit(b.ctx, convert.TransmitToProto(transmit))
	b.must(err)
	return convert.ResultFromProto(response)
}

func (b *bench) sendRaw(size int) (*larchv1.Frame, error) {
	return b.public.SendFrame(b.ctx, &larchv1.SendFrameRequest{Data: make([]byte, size)})
}

func (b *bench) wantStatus(err error, code codes.Code, text string) {
	if b.Helper(); status.Code(err) != code || !strings.Contains(err.Error(), text) {
		b.Errorf("got %v, want %s with %q", err, code, text)
	}
}

func frameOf(size int, priority core.Priority) core.Transmit {
	return core.Transmit{Frame: core.Frame{Data: make([]byte, size), Priority: priority}}
}
