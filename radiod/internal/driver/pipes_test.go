package driver_test

import (
	"sync"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/radiod/board"
	"github.com/larchmesh/larch/radiod/internal/chipmodel"
	"github.com/larchmesh/larch/radiod/radio"
)

func pipe(first byte) core.Pipe { return core.Pipe{first, 'l', 'a', 'r', 'c'} }

func acked(to core.Pipe, text string) core.Transmit {
	return core.Transmit{Frame: core.Frame{Data: []byte(text), Pipe: to, AutoAck: true}}
}

func TestSixAddressesSurviveSendingAndResets(t *testing.T) {
	for _, pipes := range [][]core.Pipe{
		{pipe(1), pipe(2), pipe(3), pipe(4), pipe(5), pipe(6)},
		{{'o', 't', 'h', 'e', 'r'}, pipe(0), pipe(2), pipe(2), pipe(3), pipe(4), pipe(5)},
	} {
		forEach(t, []string{nrf24}, func(r *rig, a, b *node) {
			r.must(a.Listen(r.Context(), pipes))
			r.must(b.Listen(r.Context(), []core.Pipe{pipe(99)}))
			for range 2 {
				for _, address := range pipes {
					a.send(acked(pipe(99), "borrows pipe 0"))
					b.wantFrame("borrows pipe 0")
					b.send(acked(address, "for a"))
					if got := a.wantFrame("for a").Pipe; got != address {
						r.Errorf("heard on %X, want %X", got, address)
					}
				}
				time.Sleep(time.Millisecond)
				a.Brownout()
			}
		})
	}
}

func TestImpossibleAddressesAreRefused(t *testing.T) {
	forEach(t, []string{nrf24}, func(r *rig, a, b *node) {
		r.wantError(a.Listen(r.Context(), []core.Pipe{pipe(1), pipe(2), pipe(3), pipe(4), pipe(5), pipe(6), pipe(7)}), radio.ErrUnsupported)
		r.wantError(a.Listen(r.Context(), []core.Pipe{{1, 1}, {1, 2}, {1, 3}}), radio.ErrUnsupported)
		wantWorking(a, b)
	})
}

func TestSenderDoesNotAnswerForItsDestination(t *testing.T) {
	forEach(t, []string{nrf24}, func(r *rig, a, b *node) {
		for _, n := range []*node{a, b} {
			burst, err := n.try(acked(pipe(7), "to nobody"))
			r.wantError(err, radio.ErrUnacknowledged)
			if tries := len(n.Sent()); tries != 16 || burst.End.Sub(burst.Start) < 16*r.modem.Airtime(9) {
				r.Errorf("%d tries in a burst of %v", tries, burst.End.Sub(burst.Start))
			}
		}
		a.wantSilence()
		wantWorking(a, b)
		a.wantNoFaults()
	})
}

func TestBroadcastIsSentOnceAndHeardByAll(t *testing.T) {
	forEach(t, []string{nrf24}, func(r *rig, a, b *node) {
		c := r.add(nrf24)
		a.send(frame("all"))
		b.wantFrame("all")
		c.wantFrame("all")
		if len(a.Sent()) != 1 {
			r.Errorf("sent %d times", len(a.Sent()))
		}
	})
}

func TestSendersThatCollideBothGetThrough(t *testing.T) {
	forEach(t, []string{nrf24}, func(r *rig, a, b *node) {
		hub := r.add(nrf24)
		for i, n := range []*node{hub, a, b} {
			r.must(n.Listen(r.Context(), []core.Pipe{pipe(byte(i))}))
		}
		var both sync.WaitGroup
		both.Go(func() { a.send(acked(pipe(0), "from a")) })
		b.send(acked(pipe(0), "from b"))
		both.Wait()
		hub.wantFrame("from a")
		hub.wantFrame("from b")
		hub.wantSilence()
	})
}

func TestNRF24SendDuringAnArrivingFrameLosesNeither(t *testing.T) {
	forEach(t, []string{nrf24}, func(r *rig, a, b *node) {
		r.must(a.Listen(r.Context(), []core.Pipe{pipe(1)}))
		go b.send(acked(pipe(1), pattern(32)))
		time.Sleep(time.Millisecond)
		a.persist("reply", time.Second)
		a.wantFrame(pattern(32))
		b.wantFrame("reply")

		r.air.SetNoise(-50)
		time.Sleep(time.Millisecond)
		_, err := a.try(ifClear("over Wi-Fi"))
		r.wantError(err, radio.ErrBusy)
	})
}

func TestOneInterruptForThreeFrames(t *testing.T) {
	forEach(t, []string{nrf24}, func(_ *rig, a, b *node) {
		a.SetFaults(chipmodel.Faults{EdgesLost: true})
		for _, text := range []string{"1", "2", "3"} {
			b.send(frame(text))
		}
		for _, text := range []string{"1", "2", "3"} {
			a.wantFrame(text)
		}
	})
}

func TestNRF24NeedsNoInterruptLine(t *testing.T) {
	withRig(t, nrf24, modemFor(nrf24), func(r *rig) {
		a := r.addWith(chipmodel.Boards()[nrf24], board.Settings{Board: nrf24, Pins: "irq=none"}, board.ListenBeforeTalk{})
		wantWorking(a, r.add(nrf24))
		a.wantNoFaults()
	})
}
