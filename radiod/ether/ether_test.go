package ether

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/radiod/radio"
	"github.com/larchmesh/larch/services/clock"
	"github.com/larchmesh/larch/services/rpc"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	config = rpc.Config{Secret: "test", Log: slog.New(slog.DiscardHandler)}
	fast   = mesh.Modem{FrequencyHz: 869_525_000, SpreadingFactor: 7, BandwidthHz: 500_000, CodingRate: 5, Preamble: 8}
	// slow frames last over 2 s, so that two overlap however busy the machine is.
	slow  = mesh.Modem{FrequencyHz: 869_525_000, SpreadingFactor: 12, BandwidthHz: 125_000, CodingRate: 5, Preamble: 48}
	nRF24 = mesh.Modem{Modulation: mesh.GFSK, FrequencyHz: 2_476_000_000, BitRate: 250_000}
	fair  = mesh.Signal{RSSI: -101, SNR: 4.5}
)

// line is a - b - c.
func line() Layout {
	return Layout{
		Stations: []Station{{Name: "a"}, {Name: "b", X: 1}, {Name: "c", X: 2}},
		Links:    []Link{{"a", "b", fair}, {"b", "a", fair}, {"b", "c", fair}, {"c", "b", fair}},
	}
}

type bench struct {
	*testing.T
	ctx     context.Context
	address string
	stop    func()
	mesh    larchv1.VirtualMeshServiceClient
}

func newBench(t *testing.T, layout Layout) *bench {
	t.Parallel()
	folder, err := os.MkdirTemp("", "ether")
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	b := &bench{T: t, ctx: ctx, address: "unix:" + folder + "/air"}
	b.must(err)
	b.start(layout)
	conn, err := rpc.Dial(config, b.address)
	b.must(err)
	b.mesh = larchv1.NewVirtualMeshServiceClient(conn)
	t.Cleanup(func() { cancel(); b.stop(); conn.Close(); os.RemoveAll(folder) })
	return b
}

func (b *bench) must(err error) {
	if b.Helper(); err != nil {
		b.Fatal(err)
	}
}

func (b *bench) start(layout Layout) {
	listener, err := rpc.Listen(b.address)
	b.must(err)
	ctx, cancel := context.WithCancel(b.ctx)
	done := make(chan error)
	go func() { done <- Run(ctx, listener, config, layout) }()
	b.stop = sync.OnceFunc(func() { cancel(); b.must(<-done) })
}

func (b *bench) join(name string, modem mesh.Modem) radio.Radio {
	r, err := Dial(config, b.address, name)
	b.must(err)
	b.Cleanup(func() { r.Close() })
	b.must(r.Configure(b.ctx, modem))
	return r
}

func (b *bench) awaitProblem(r radio.Radio, want string) {
	b.Helper()
	for problem := r.Status().Problem; !strings.Contains(problem, want) || want == "" && problem != ""; problem = r.Status().Problem {
		if clock.Sleep(b.ctx, 10*time.Millisecond) != nil {
			b.Fatalf("the problem is %q, want %q", problem, want)
		}
	}
}

func (b *bench) send(r radio.Radio, text string) radio.Burst {
	b.Helper()
	burst, err := r.Transmit(b.ctx, core.Transmit{Frame: core.Frame{Data: []byte(text)}})
	b.must(err)
	return burst
}

// hear checks the next frame, and so that nothing came before it.
func (b *bench) hear(r radio.Radio, want string) core.Heard {
	b.Helper()
	heard, err := r.Receive(b.ctx)
	if b.must(err); string(heard.Data) != want {
		b.Fatalf("heard %q, want %q", heard.Data, want)
	}
	return heard
}

// follow returns a function that describes the next transmission.
func (b *bench) follow() func() string {
	stream, err := b.mesh.StreamTransmissions(b.ctx, &larchv1.StreamTransmissionsRequest{})
	b.must(err)
	_, err = stream.Header()
	b.must(err)
	return func() string {
		next, err := stream.Recv()
		b.must(err)
		text := next.GetFrom()
		for _, r := range next.GetReceptions() {
			text += fmt.Sprintf(" %s:%s", r.GetTo(), strings.TrimPrefix(r.GetResult().String(), "RECEPTION_RESULT_"))
		}
		return text
	}
}

func TestOnlyNeighboursHearAfterTheTimeOnAir(t *testing.T) {
	b := newBench(t, line())
	first, second, third := b.join("a", fast), b.join("b", fast), b.join("c", fast)
	burst := b.send(first, "one")
	if heard := b.hear(second, "one"); heard.Signal != fair || heard.End != burst.End || burst.End.Sub(burst.Start) != fast.Airtime(3) || clock.Now() < burst.End {
		t.Errorf("burst %+v was heard as %+v", burst, heard)
	}
	b.send(second, "two")
	b.hear(third, "two")
	b.hear(first, "two")
}

func TestHiddenSendersCollideAndNeighboursSenseEachOther(t *testing.T) {
	b := newBench(t, line())
	first, second, third, next := b.join("a", slow), b.join("b", slow), b.join("c", slow), b.follow()
	var senders sync.WaitGroup
	for _, r := range []radio.Radio{first, third} {
		senders.Go(func() {
			if _, err := r.Transmit(b.ctx, core.Transmit{Frame: core.Frame{Data: []byte("x")}, IfClear: true}); err != nil {
				t.Error(err)
			}
		})
	}
	request := core.Transmit{Frame: core.Frame{Data: []byte("x")}, IfClear: true, At: clock.Now().Add(1500 * time.Millisecond), Tolerance: time.Minute}
	if burst, err := second.Transmit(b.ctx, request); !errors.Is(err, radio.ErrBusy) || burst != (radio.Burst{}) {
		t.Errorf("into a busy channel: %+v, %v", burst, err)
	}
	senders.Wait()
	if x, y := next(), next(); min(x, y) != "a b:COLLIDED" || max(x, y) != "c b:COLLIDED" {
		t.Errorf("transmissions: %s; %s", x, y)
	}
}

func TestTimedFrameIsNeverEarlyAndMayBeLate(t *testing.T) {
	b := newBench(t, line())
	r := b.join("a", fast)
	request := core.Transmit{Frame: core.Frame{Data: []byte("x")}, At: clock.Now().Add(100 * time.Millisecond), Tolerance: time.Minute}
	if burst, err := r.Transmit(b.ctx, request); err != nil || burst.Start < request.At {
		t.Errorf("for %d: %+v, %v", request.At, burst, err)
	}
	request.Tolerance = time.Millisecond
	if burst, err := r.Transmit(b.ctx, request); !errors.Is(err, radio.ErrLate) || burst != (radio.Burst{}) {
		t.Errorf("after its time: %+v, %v", burst, err)
	}
}

func TestSwitchesAndSleep(t *testing.T) {
	b := newBench(t, line())
	first, second := b.join("a", fast), b.join("b", fast)
	for _, on := range []bool{false, true} {
		described, err := b.mesh.SwitchLink(b.ctx, &larchv1.SwitchLinkRequest{From: "b", To: "a", On: on})
		if b.must(err); described.GetLinks()[0].GetOn() != on || !described.GetLinks()[2].GetOn() {
			t.Errorf("links: %v", described.GetLinks())
		}
		b.send(first, fmt.Sprint("link ", on))
	}
	b.hear(second, "link true")
	for _, on := range []bool{false, true} {
		described, err := b.mesh.SwitchStation(b.ctx, &larchv1.SwitchStationRequest{Name: "b", On: on})
		if s := described.GetStations(); err != nil || s[1].GetOn() != on || !s[1].GetJoined() || s[2].GetJoined() {
			t.Errorf("stations: %v, %v", s, err)
		}
		b.send(first, fmt.Sprint("station ", on))
	}
	b.hear(second, "station true")
	b.must(second.Sleep(b.ctx))
	b.send(first, "asleep")
	b.send(second, "waking")
	b.send(first, "awake")
	b.hear(second, "awake")
	if _, err := b.mesh.SwitchLink(b.ctx, &larchv1.SwitchLinkRequest{From: "a", To: "c"}); status.Code(err) != codes.NotFound {
		t.Errorf("a link that does not exist: %v", err)
	}
}

func TestPipesAndAutoAcknowledge(t *testing.T) {
	layout := line()
	layout.Links = layout.Links[:3] // b cannot hear c
	b := newBench(t, layout)
	first, second, third := b.join("a", nRF24), b.join("b", nRF24), b.join("c", nRF24)
	b.must(first.Listen(b.ctx, []core.Pipe{{1}}))
	b.must(third.Listen(b.ctx, []core.Pipe{{3}}))
	for _, c := range []struct {
		text string
		pipe core.Pipe
		want error
	}{{"nobody", core.Pipe{9}, radio.ErrUnacknowledged}, {"one way", core.Pipe{3}, radio.ErrUnacknowledged}, {"both ways", core.Pipe{1}, nil}} {
		burst, err := second.Transmit(b.ctx, core.Transmit{Frame: core.Frame{Data: []byte(c.text), Pipe: c.pipe, AutoAck: true}})
		if !errors.Is(err, c.want) || burst == (radio.Burst{}) {
			t.Errorf("%s: %+v, %v", c.text, burst, err)
		}
	}
	b.send(second, "all")
	if heard := b.hear(first, "both ways"); heard.Pipe != (core.Pipe{1}) || heard.Signal != (mesh.Signal{}) {
		t.Errorf("heard %+v", heard)
	}
	b.hear(third, "one way") // once, though it was repeated
	b.hear(third, "all")
}

func TestRadiosRejoinAfterARestart(t *testing.T) {
	b := newBench(t, Layout{Open: true})
	first, second := b.join("x", fast), b.join("y", fast)
	b.stop()
	b.awaitProblem(first, "cannot join")
	b.awaitProblem(second, "cannot join")
	if burst, err := first.Transmit(b.ctx, core.Transmit{Frame: core.Frame{Data: []byte("x")}}); err == nil || burst != (radio.Burst{}) {
		t.Errorf("with no air: %+v, %v", burst, err)
	}
	b.start(Layout{Open: true})
	b.awaitProblem(first, "")
	b.awaitProblem(second, "")
	b.send(first, "back")
	b.hear(second, "back")
	b.must(second.Close())
	if _, err := second.Receive(b.ctx); !errors.Is(err, radio.ErrClosed) {
		t.Errorf("after Close: %v", err)
	}
}

func TestNamesAreChecked(t *testing.T) {
	b := newBench(t, line())
	b.awaitProblem(b.join("d", fast), `no station "d", only [a, b, c]`)
	holder, rival := b.join("a", fast), b.join("a", fast)
	b.awaitProblem(rival, "another radio has joined")
	b.must(holder.Close())
	b.awaitProblem(rival, "")
}

func TestGuestsAreBounded(t *testing.T) {
	w, _ := newWorld(Layout{Open: true}, nil)
	var last *stay
	for i := range maxGuests {
		last, _ = w.join(fmt.Sprint(i))
	}
	if _, err := w.join("one more"); err == nil {
		t.Error("a full air let one more in")
	}
	w.leave(last)
	if _, err := w.join("one more"); err != nil || len(w.places) != maxGuests {
		t.Errorf("%d places: %v", len(w.places), err)
	}
}

func TestBadLayouts(t *testing.T) {
	for want, layout := range map[string]Layout{
		`two stations are named "a"`: {Stations: []Station{{Name: "a"}, {Name: "a"}}},
		`from "a" to "z"`:            {Stations: []Station{{Name: "a"}}, Links: []Link{{From: "a", To: "z"}}},
		"loss 2":                     {Loss: 2},
	} {
		if _, err := newWorld(layout, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
