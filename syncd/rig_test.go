package syncd

import (
	"context"
	"flag"
	"log/slog"
	"os"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"google.golang.org/grpc"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/bus"
	"github.com/larchmesh/larch/services/clock"
	"github.com/larchmesh/larch/services/convert"
	"github.com/larchmesh/larch/services/daemon"
	"github.com/larchmesh/larch/services/rpc"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func linkAt(sf int) core.Link {
	return core.Link{Modem: mesh.Modem{SpreadingFactor: sf, BandwidthHz: 500_000, CodingRate: 5, Preamble: 8}, Duty: 0.1, MaxFrame: 255}
}

// fakeRadiod lets a test answer each frame.
type fakeRadiod struct {
	larchv1.UnimplementedRadiodServiceServer
	first   *larchv1.RadiodAttachResponse
	later   chan *larchv1.RadiodAttachResponse
	pipes   chan []core.Pipe
	frames  chan core.Transmit
	results chan core.TransmitResult
}

func (f *fakeRadiod) Attach(request *larchv1.RadiodAttachRequest, stream grpc.ServerStreamingServer[larchv1.RadiodAttachResponse]) error {
	if len(request.GetPipes()) > 0 {
		f.pipes <- convert.PipesFromProto(request.GetPipes())
	}
	for next := f.first; stream.Send(next) == nil; {
		select {
		case next = <-f.later:
		case <-stream.Context().Done():
		}
	}
	return nil
}

func (f *fakeRadiod) Transmit(ctx context.Context, request *larchv1.TransmitRequest) (*larchv1.TransmitResponse, error) {
	f.frames <- convert.TransmitFromProto(request)
	select {
	case result := <-f.results:
		return convert.ResultToProto(result), nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// A scripted MAC does what its test says.
type scripted func(core.Event) core.MACOutput

func (s scripted) Step(_ mesh.Instant, event core.Event) core.MACOutput {
	out := s(event)
	out.Wake = mesh.Never
	return out
}

func (scripted) Status(mesh.Instant) *larchv1.MacStatus { return &larchv1.MacStatus{} }

// A rig is syncd between a fake radiod and a test that plays routed.
type rig struct {
	*testing.T
	larchv1.SyncdServiceClient
	ctx     context.Context
	env     daemon.Env
	radiod  *fakeRadiod
	below   *bus.Conn
	reports chan *larchv1.FrameReport
	heard   chan *larchv1.HeardFrame

	stopRadiod, stopSyncd context.CancelFunc
	ended                 chan error
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	r := &rig{T: t, ctx: ctx, reports: make(chan *larchv1.FrameReport, 100), heard: make(chan *larchv1.HeardFrame, 100)}
	r.radiod = &fakeRadiod{
		first: &larchv1.RadiodAttachResponse{Link: convert.LinkToProto(linkAt(7))}, later: make(chan *larchv1.RadiodAttachResponse),
		pipes: make(chan []core.Pipe, 100), frames: make(chan core.Transmit, 100), results: make(chan core.TransmitResult),
	}
	folder, err := os.MkdirTemp("", "syncd")
	r.check(err)
	log := slog.New(slog.DiscardHandler)
	server, err := bus.StartServer(bus.ServerConfig{Log: log})
	r.check(err)
	r.env = daemon.Env{
		Log: log, Secret: "test", Protocol: core.Protocol{Name: "test", MACs: []string{"csma"}},
		Addresses: daemon.Addresses{Radiod: "unix:" + folder + "/r", Syncd: "unix:" + folder + "/s"},
	}
	r.env.Bus, err = bus.Connect(bus.Config{Server: server, Node: "n", Service: "syncd", Log: log})
	r.check(err)
	r.below, err = bus.Connect(bus.Config{Server: server, Node: "n", Service: "radiod", Log: log})
	r.check(err)
	r.check(bus.Subscribe(r.env.Bus, "syncd", "report", func(_ context.Context, report *larchv1.FrameReport) { r.reports <- report }))
	r.check(bus.Subscribe(r.env.Bus, "syncd", "heard", func(_ context.Context, heard *larchv1.HeardFrame) { r.heard <- heard }))
	conn, err := rpc.Dial(r.env.RPC(), r.env.Addresses.Syncd, grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))
	r.check(err)
	r.SyncdServiceClient = larchv1.NewSyncdServiceClient(conn)
	t.Cleanup(func() {
		cancel()
		conn.Close()
		r.below.Close()
		r.env.Bus.Close()
		server.Close()
		os.RemoveAll(folder)
	})
	return r
}

func (r *rig) check(err error) {
	if r.Helper(); err != nil {
		r.Fatal(err)
	}
}

// useMAC replaces CSMA.
func (r *rig) useMAC(build newMAC) {
	r.env.Protocol.MACs = []string{"scripted"}
	r.env.MACs = []core.MACKind{{Name: "scripted", Bind: func(*flag.FlagSet) newMAC { return build }}}
}

func (r *rig) background(run func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(r.ctx)
	var running sync.WaitGroup
	running.Go(func() { run(ctx) })
	stop = func() { cancel(); running.Wait() }
	r.Cleanup(stop)
	return stop
}

func (r *rig) startRadiod() {
	listener, err := rpc.Listen(r.env.Addresses.Radiod)
	r.check(err)
	server := rpc.NewServer(r.env.RPC())
	larchv1.RegisterRadiodServiceServer(server, r.radiod)
	r.stopRadiod = r.background(func(ctx context.Context) { _ = server.Run(ctx, listener) })
}

func (r *rig) startSyncd() {
	ended := make(chan error, 1)
	r.ended, r.stopSyncd = ended, r.background(func(ctx context.Context) { ended <- Run(ctx, r.env, Settings{}) })
}

// attach repeats Attach, as routed does, until the answer suits.
func (r *rig) attach(request *larchv1.AttachRequest, suits func(*larchv1.AttachResponse, error) bool) *larchv1.AttachResponse {
	r.Helper()
	for {
		response, err := r.Attach(r.ctx, request)
		if suits(response, err) {
			return response
		}
		if clock.Sleep(r.ctx, 5*time.Millisecond) != nil {
			r.Fatalf("Attach answers %v, %v", response, err)
		}
	}
}

func accepted(_ *larchv1.AttachResponse, err error) bool { return err == nil }

// up starts everything, and attaches as session 1.
func (r *rig) up() *larchv1.AttachResponse {
	r.startRadiod()
	r.startSyncd()
	return r.attach(&larchv1.AttachRequest{Session: 1}, accepted)
}

func (r *rig) enqueue(session uint64, id core.FrameID, text string) {
	r.Helper()
	frame := convert.FrameToProto(core.Frame{ID: id, Data: []byte(text), Priority: core.PriorityNormal})
	_, err := r.EnqueueFrame(r.ctx, &larchv1.EnqueueFrameRequest{Session: session, Frame: frame})
	r.check(err)
}

func next[T any](r *rig, from <-chan T) (value T) {
	r.Helper()
	select {
	case value = <-from:
	case <-r.ctx.Done():
		r.Fatalf("no %T came", value)
	}
	return value
}

func (r *rig) wantFrame(text string) core.Transmit {
	r.Helper()
	transmit := next(r, r.radiod.frames)
	if string(transmit.Frame.Data) != text {
		r.Fatalf("radiod got %q, want %q", transmit.Frame.Data, text)
	}
	return transmit
}

func (r *rig) answer(outcome core.Outcome) {
	r.radiod.results <- core.TransmitResult{Outcome: outcome, Wait: time.Hour}
}

func (r *rig) wantReport(session uint64, id core.FrameID, fate core.Fate) core.FrameReport {
	r.Helper()
	published := next(r, r.reports)
	report := convert.ReportFromProto(published)
	if published.GetSession() != session || report.ID != id || report.Fate != fate {
		r.Fatalf("report %v, want frame %d of session %d %s", published, id, session, fate)
	}
	return report
}
