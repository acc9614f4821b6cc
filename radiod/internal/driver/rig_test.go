package driver_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/radiod/board"
	"github.com/larchmesh/larch/radiod/internal/chipmodel"
	"github.com/larchmesh/larch/radiod/radio"
)

// One board for each driver, and one with a crystal.
const (
	sx1262        = "meshadv-pi-m30s"
	sx1262Crystal = "waveshare-sx1262"
	sx1276        = "adafruit-rfm9x"
	nrf24         = "nrf24"
)

var (
	loRaBoards = []string{sx1262, sx1262Crystal, sx1276}
	allBoards  = []string{sx1262, sx1262Crystal, sx1276, nrf24}
	everyone   = core.Pipe{0xFF, 'l', 'a', 'r', 'c'}
	linkSignal = mesh.Signal{RSSI: -60, SNR: 7.25}
)

// A rig is some radios that all hear each other, on virtual time.
type rig struct {
	*testing.T
	air   *chipmodel.Air
	nodes []*node
	modem mesh.Modem
}

type node struct {
	radio.Radio
	*chipmodel.Machine
	t *testing.T
}

func withRig(t *testing.T, name string, modem mesh.Modem, test func(*rig)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			test(&rig{T: t, air: chipmodel.NewAir(chipmodel.TimeClock{}), modem: modem})
		})
	})
}

// forEach runs a test with two radios of each kind.
func forEach(t *testing.T, boards []string, test func(r *rig, a, b *node)) {
	for _, name := range boards {
		withRig(t, name, modemFor(name), func(r *rig) { test(r, r.add(name), r.add(name)) })
	}
}

func modemFor(name string) mesh.Modem {
	if name == nrf24 {
		return mesh.Modem{Modulation: mesh.GFSK, FrequencyHz: 2_476_000_000, BitRate: 250_000}
	}
	return mesh.DefaultModem()
}

func (r *rig) add(name string) *node {
	return r.addWith(chipmodel.Boards()[name], board.Settings{Board: name}, board.ListenBeforeTalk{})
}

func (r *rig) addWith(wiring chipmodel.Board, settings board.Settings, quiet board.ListenBeforeTalk) *node {
	r.Helper()
	n := &node{Machine: r.air.Add(wiring), t: r.T}
	for _, other := range r.nodes {
		r.air.Link(n.Machine, other.Machine, linkSignal)
	}
	r.nodes = append(r.nodes, n)
	var err error
	n.Radio, err = board.Open(r.Context(), settings, board.Options{Host: n.Machine, ListenBeforeTalk: quiet})
	r.must(err)
	r.Cleanup(func() {
		r.must(n.Close())
		for _, violation := range n.Violations() {
			r.Error("the model objects:", violation)
		}
	})
	r.must(n.Configure(r.Context(), r.modem))
	r.must(n.Listen(r.Context(), []core.Pipe{everyone}))
	time.Sleep(time.Millisecond)
	return n
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) wantError(err, want error) {
	r.Helper()
	if !errors.Is(err, want) {
		r.Fatalf("got error %v, want %v", err, want)
	}
}

func frame(text string) core.Transmit {
	return core.Transmit{Frame: core.Frame{Data: []byte(text), Pipe: everyone}}
}

func ifClear(text string) core.Transmit {
	transmit := frame(text)
	transmit.IfClear = true
	return transmit
}

func pattern(size int) string {
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(size + 7*i)
	}
	return string(data)
}

func (n *node) try(transmit core.Transmit) (radio.Burst, error) {
	return n.Transmit(n.t.Context(), transmit)
}

func (n *node) send(transmit core.Transmit) radio.Burst {
	n.t.Helper()
	burst, err := n.try(transmit)
	if err != nil {
		n.t.Errorf("sending %q: %v", transmit.Frame.Data, err)
	}
	return burst
}

func (n *node) receive() (core.Heard, error) {
	ctx, cancel := context.WithTimeout(n.t.Context(), 2*time.Second)
	defer cancel()
	return n.Receive(ctx)
}

func (n *node) wantFrame(text string) core.Heard {
	n.t.Helper()
	heard, err := n.receive()
	if err != nil || !bytes.Equal(heard.Data, []byte(text)) {
		n.t.Fatalf("heard %q, %v; want %q (%+v)", heard.Data, err, text, n.Status())
	}
	return heard
}

func (n *node) wantSilence() {
	n.t.Helper()
	if heard, err := n.receive(); err == nil {
		n.t.Fatalf("heard %q, want nothing", heard.Data)
	}
}

func (n *node) count(name string) uint64 {
	n.t.Helper()
	for _, counter := range n.Status().Counters {
		if counter.Name == name {
			return counter.Value
		}
	}
	n.t.Fatalf("there is no counter %q", name)
	return 0
}

func (n *node) wantCount(name string, want uint64) {
	n.t.Helper()
	if got := n.count(name); got != want {
		n.t.Errorf("%s = %d, want %d (%+v)", name, got, want, n.Status())
	}
}

func (n *node) wantNoFaults() {
	n.t.Helper()
	for _, name := range []string{"missed_interrupts", "receiver_restarts", "recoveries"} {
		n.wantCount(name, 0)
	}
}

// wantWorking checks that frames pass both ways.
func wantWorking(a, b *node) {
	a.t.Helper()
	for _, way := range [][2]*node{{a, b}, {b, a}} {
		text := fmt.Sprint(a.Now()) // an nRF24 may take the same bytes for a repeat
		way[0].send(ifClear(text))
		way[1].wantFrame(text)
		time.Sleep(time.Millisecond)
	}
	if problem := a.Status().Problem + b.Status().Problem; problem != "" {
		a.t.Errorf("a working radio has the problem %q", problem)
	}
}
