package air

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh"
)

const left, middle, right Station = 0, 1, 2

// hidden returns two senders that the middle station hears, but not each other.
func hidden(config Config, leftRSSI, rightRSSI float64) *Medium {
	config.SensitivityDBm = -120
	m := New(config)
	for range 3 {
		m.Add(mesh.DefaultModem())
	}
	m.SetLink(left, middle, mesh.Signal{RSSI: leftRSSI})
	m.SetLink(right, middle, mesh.Signal{RSSI: rightRSSI})
	return m
}

func TestOverlap(t *testing.T) {
	airtime := mesh.DefaultModem().Airtime(20)
	for name, c := range map[string]struct {
		first, second float64
		gap           time.Duration
		want          [2]Result
	}{
		"equals collide":        {-100, -105.9, airtime - 1, [2]Result{Collided, Collided}},
		"the first captures":    {-100, -106, time.Millisecond, [2]Result{Received, Collided}},
		"the second captures":   {-106, -100, time.Millisecond, [2]Result{Collided, Received}},
		"back to back":          {-100, -100, airtime, [2]Result{Received, Received}},
		"too weak to interfere": {-120, -121, time.Millisecond, [2]Result{Received, TooWeak}},
	} {
		m := hidden(Config{}, c.first, c.second)
		a, b := m.Start(0, left, 20), m.Start(mesh.Instant(c.gap), right, 20)
		if got := [2]Result{m.Finish(a)[0].Result, m.Finish(b)[0].Result}; got != c.want {
			t.Errorf("%s: %v, want %v", name, got, c.want)
		}
	}
}

func TestWhatSpoilsAFrame(t *testing.T) {
	foreign := mesh.DefaultModem()
	foreign.SyncWord = 0x34
	for name, c := range map[string]struct {
		before, during func(*Medium)
		want           Result
	}{
		"receiver was sending":   {before: func(m *Medium) { m.Start(0, middle, 1) }, want: HalfDuplex},
		"receiver starts to":     {during: func(m *Medium) { m.Start(2, middle, 1) }, want: HalfDuplex},
		"another sync word":      {before: func(m *Medium) { m.Tune(middle, foreign) }, want: Foreign},
		"receiver retunes":       {during: func(m *Medium) { m.Tune(middle, foreign) }, want: Dropped},
		"sender is switched off": {during: func(m *Medium) { m.SetOn(left, false) }, want: Dropped},
	} {
		m := hidden(Config{}, -100, -100)
		if c.before != nil {
			c.before(m)
		}
		frame := m.Start(1, left, 20)
		if c.during != nil {
			c.during(m)
		}
		if got := m.Finish(frame)[0].Result; got != c.want {
			t.Errorf("%s: %v, want %v", name, got, c.want)
		}
	}
}

func TestCarrierSense(t *testing.T) {
	slot := mesh.Instant(mesh.DefaultModem().SenseSlot())
	for rssi, want := range map[float64][2]bool{-120: {true, true}, -123: {false, true}, -124: {false, false}} {
		m := hidden(Config{}, rssi, rssi)
		frame := m.Start(0, left, 20)
		if got := [2]bool{m.Busy(0, middle), m.Busy(slot, middle)}; got != want || m.Busy(slot, right) || m.Busy(frame.End, middle) {
			t.Errorf("%g dBm: busy %v, want %v", rssi, got, want)
		}
	}
}

func TestLossDropsItsShare(t *testing.T) {
	m, dropped := hidden(Config{Loss: 0.3, Rand: rand.New(rand.NewPCG(1, 1))}, -100, -100), 0
	for i := range 2000 {
		if m.Finish(m.Start(mesh.Instant(i)*1e9, left, 1))[0].Result == Dropped {
			dropped++
		}
	}
	if dropped < 530 || dropped > 670 {
		t.Errorf("%d of 2000 were dropped, want about 600", dropped)
	}
}
