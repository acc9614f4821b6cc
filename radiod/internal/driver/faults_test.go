package driver_test

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/larchmesh/larch/radiod/internal/chipmodel"
	"github.com/larchmesh/larch/radiod/radio"
)

// persist sends as a MAC would: again after a pause while the channel is busy.
func (n *node) persist(text string, limit time.Duration) {
	n.t.Helper()
	for deadline := n.Now().Add(limit); n.Now() < deadline; time.Sleep(7 * time.Millisecond) {
		if _, err := n.try(ifClear(text)); err == nil {
			return
		} else if !errors.Is(err, radio.ErrBusy) {
			n.t.Fatal(err)
		}
	}
	n.t.Fatalf("the channel was busy for %v", limit)
}

func TestDeafReceiverIsRecalibrated(t *testing.T) {
	forEach(t, allBoards, func(_ *rig, a, b *node) {
		a.SetFaults(chipmodel.Faults{Deaf: true})
		b.send(frame("unheard"))
		a.wantSilence()
		time.Sleep(61 * time.Second)
		wantWorking(a, b)
		a.wantCount("recalibrations", 1)
	})
}

func TestBusyReceiverIsRecalibratedRarelyAndBetweenFrames(t *testing.T) {
	forEach(t, []string{sx1262, sx1276}, func(_ *rig, a, b *node) {
		time.Sleep(14*time.Second + 333*time.Millisecond)
		for end := a.Now().Add(16 * time.Minute); a.Now() < end; time.Sleep(time.Second) {
			b.send(frame(pattern(255)))
			a.wantFrame(pattern(255))
		}
		a.wantCount("recalibrations", 1)
	})
}

func TestInterruptsWithNoEdge(t *testing.T) {
	for name, faults := range map[string]chipmodel.Faults{
		"edges lost": {EdgesLost: true}, "line stuck": {IRQStuck: true}, "line cut": {IRQCut: true},
	} {
		t.Run(name, func(t *testing.T) {
			forEach(t, allBoards, func(r *rig, a, b *node) {
				a.SetFaults(faults)
				time.Sleep(time.Millisecond)
				burst := b.send(frame("on receive"))
				if delay := a.wantFrame("on receive").End.Sub(burst.End); !faults.IRQCut && delay > 25*time.Millisecond {
					r.Errorf("the frame was noticed after %v", delay)
				}
				time.Sleep(time.Millisecond)
				a.wantCount("missed_interrupts", 1)

				burst = a.send(frame("on transmit"))
				if delay := a.Now().Sub(burst.End); delay > 4*time.Millisecond || burst.End.Sub(burst.Start) != r.modem.Airtime(11) {
					r.Errorf("the end of burst %v was noticed after %v", burst, delay)
				}
				b.wantFrame("on transmit")
				a.wantCount("missed_interrupts", 2)
				wantWorking(a, b)
				a.wantCount("recoveries", 0)
			})
		})
	}
}

func TestFalsePreambleDelaysASendOnlyBriefly(t *testing.T) {
	forEach(t, loRaBoards, func(r *rig, a, b *node) {
		a.SetFaults(chipmodel.Faults{FalsePreamble: true})
		for range 3 {
			time.Sleep(10 * time.Millisecond)
			a.persist("if clear", 100*time.Millisecond)
			b.wantFrame("if clear")

			time.Sleep(10 * time.Millisecond)
			asked := a.Now()
			if delay := a.send(frame("regardless")).Start.Sub(asked); delay > 100*time.Millisecond {
				r.Errorf("the frame waited for %v", delay)
			}
			b.wantFrame("regardless")
		}
		if a.count("false_preambles") < 6 || a.count("sends_deferred") < 6 {
			r.Errorf("counters: %+v", a.Status().Counters)
		}
	})
}

func TestSendDuringAnArrivingFrameLosesNeither(t *testing.T) {
	forEach(t, loRaBoards, func(r *rig, a, b *node) {
		incoming := pattern(40)
		for offset := time.Millisecond; offset < r.modem.Airtime(40); offset += 1700 * time.Microsecond {
			var sender sync.WaitGroup
			sender.Go(func() { b.send(frame(incoming)) })
			time.Sleep(offset)
			// Before the preamble flag rises, only sensing can tell.
			if offset < 5*r.modem.Symbol() || offset%(200*time.Microsecond) == 0 {
				a.persist("reply", time.Second)
			} else {
				a.send(frame("reply"))
			}
			sender.Wait()
			a.wantFrame(incoming)
			b.wantFrame("reply")
			time.Sleep(10 * time.Millisecond)
		}
		if a.count("sends_deferred") == 0 {
			r.Error("no deferred send was counted")
		}
		a.wantCount("false_preambles", 0)
		a.wantNoFaults()
	})
}

func TestForeignFrameKeepsTheChannelBusy(t *testing.T) {
	forEach(t, loRaBoards, func(r *rig, a, b *node) {
		foreign := r.modem
		foreign.SyncWord = 0x34
		r.must(b.Configure(r.Context(), foreign))
		go b.send(frame(pattern(200)))
		time.Sleep(20 * time.Millisecond)
		a.persist("after", 2*time.Second)
		if overlap := b.Sent()[0].Start.Add(foreign.Airtime(200)).Sub(a.Sent()[0].Start); overlap > 0 {
			r.Errorf("the frames overlap by %v", overlap)
		}
		r.must(b.Configure(r.Context(), r.modem))
		wantWorking(a, b)
		a.wantNoFaults()
	})
}

func TestStuckBusyLine(t *testing.T) {
	forEach(t, []string{sx1262}, func(r *rig, a, b *node) {
		a.SetFaults(chipmodel.Faults{BusyStuck: true})
		wantWorking(a, b)
		a.wantCount("busy_timeouts", 1)

		a.SetFaults(chipmodel.Faults{BusyCut: true}) // no reset helps
		time.Sleep(time.Minute)
		if problem := a.Status().Problem; !strings.Contains(problem, "BUSY") {
			r.Errorf("the problem is %q", problem)
		}
		a.SetFaults(chipmodel.Faults{})
		time.Sleep(6 * time.Second)
		wantWorking(a, b)
		a.wantCount("busy_timeouts", 2)
		a.wantCount("recoveries", 2)
	})
}

func TestChipThatResetsItself(t *testing.T) {
	forEach(t, allBoards, func(r *rig, a, b *node) {
		time.Sleep(500 * time.Millisecond)
		a.Brownout()
		time.Sleep(2 * time.Second)
		wantWorking(b, a)
		a.wantCount("chip_resets", 1)

		time.Sleep(2 * time.Second)
		a.Brownout() // just before a send, which must not leave on the factory settings
		time.Sleep(6 * time.Millisecond)
		wantWorking(a, b)
		a.wantCount("chip_resets", 2)

		time.Sleep(2 * time.Second)
		time.AfterFunc(r.modem.Airtime(32)*3/4, a.Brownout)
		burst, err := a.try(frame(pattern(32)))
		r.wantError(err, radio.ErrUnavailable)
		if burst.End.Sub(burst.Start) < r.modem.Airtime(32) {
			r.Errorf("a frame that was cut short is charged as %v", burst)
		}
		wantWorking(a, b)
		a.wantCount("chip_resets", 3)
		a.wantCount("recoveries", 3)
	})
}

func TestBusThatReadsOneValue(t *testing.T) {
	for _, value := range []byte{0x00, 0xFF} {
		t.Run(fmt.Sprintf("%02X", value), func(t *testing.T) {
			forEach(t, allBoards, func(r *rig, a, b *node) {
				a.SetFaults(chipmodel.Faults{BusStuck: true, BusValue: value})
				b.send(frame("lost"))
				a.wantSilence() // and no frame made of that value
				time.Sleep(time.Minute)
				burst, err := a.try(frame("refused"))
				r.wantError(err, radio.ErrUnavailable)
				if problem := a.Status().Problem; burst != (radio.Burst{}) || !strings.Contains(problem, fmt.Sprintf("reads %02X", value)) {
					r.Errorf("burst %v, problem %q", burst, problem)
				}
				a.SetFaults(chipmodel.Faults{})
				time.Sleep(7 * time.Second)
				wantWorking(a, b)
				a.wantCount("bus_faults", 1)
				a.wantCount("recoveries", 1)
			})
		})
	}
}

func TestTransmitterThatNeverFinishes(t *testing.T) {
	forEach(t, allBoards, func(r *rig, a, b *node) {
		a.SetFaults(chipmodel.Faults{Stalled: true})
		burst, err := a.try(frame("stuck"))
		r.wantError(err, radio.ErrUnavailable)
		if burst.End.Sub(burst.Start) <= r.modem.Airtime(5) {
			r.Errorf("a transmitter that may have stayed on is charged as %v", burst)
		}
		wantWorking(a, b)
		a.wantCount("stalls", 1)
	})
}

func TestFailedConfigureRecoversToTheEarlierSettings(t *testing.T) {
	forEach(t, allBoards, func(r *rig, a, b *node) {
		a.SetFaults(chipmodel.Faults{BusStuck: true})
		other := r.modem
		other.FrequencyHz -= 2e6
		r.wantError(a.Configure(r.Context(), other), radio.ErrUnavailable)
		a.SetFaults(chipmodel.Faults{})
		time.Sleep(time.Second)
		wantWorking(b, a)
	})
}
