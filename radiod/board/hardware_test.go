package board

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/radiod/internal/chipmodel"
	"github.com/larchmesh/larch/radiod/internal/driver"
	"github.com/larchmesh/larch/radiod/radio"
)

// TestTwoRealRadios transmits, so it runs only on request: see docs/hardware.md.
func TestTwoRealRadios(t *testing.T) {
	flags := os.Getenv("LARCH_TEST_BOARD")
	if flags == "" {
		t.Skip("needs two radios: see docs/hardware.md")
	}
	role := os.Getenv("LARCH_TEST_ROLE")
	hz, err := strconv.ParseInt(os.Getenv("LARCH_TEST_HZ"), 10, 64)
	if err != nil || role != "ping" && role != "echo" {
		t.Fatal("set LARCH_TEST_ROLE to ping or echo, and LARCH_TEST_HZ to a frequency that you may use")
	}
	exchange(t, parse(t, flags), Options{}, hz, role == "ping")
}

func TestTheTwoRadioTestPassesOnModels(t *testing.T) {
	for hz, pair := range map[int64][2]string{869_525_000: {"meshadv-mini", "elecrow-rfm95"}, 2476e6: {"nrf24", "nrf24"}} {
		synctest.Test(t, func(t *testing.T) {
			air := chipmodel.NewAir(chipmodel.TimeClock{})
			a, b := air.Add(chipmodel.Boards()[pair[0]]), air.Add(chipmodel.Boards()[pair[1]])
			air.Link(a, b, mesh.Signal{RSSI: -70, SNR: 9})
			echoed := make(chan struct{})
			go func() {
				defer close(echoed)
				exchange(t, Settings{Board: pair[1]}, Options{Host: b}, hz, false)
			}()
			time.Sleep(time.Second)
			exchange(t, Settings{Board: pair[0]}, Options{Host: a}, hz, true)
			<-echoed
		})
	}
}

// exchange sends frames of each size at the board's least power, alternately at
// once and timed, or sends back those that it hears.
func exchange(t *testing.T, settings Settings, options Options, hz int64, pinging bool) {
	r, err := Open(t.Context(), settings, options)
	if err != nil {
		t.Error(err)
		return
	}
	defer r.Close()
	p, _ := settings.plan()
	modem := p.trialModem()
	modem.FrequencyHz = hz
	modem.PowerDBm, _ = p.powerRange()
	e := exchanger{t: t, radio: r, clock: options.withDefaults().Host, pipe: core.Pipe{'t', 'e', 's', 't', '1'}}
	err = cmp.Or(r.Configure(t.Context(), modem), r.Listen(t.Context(), []core.Pipe{e.pipe}))
	for i, size := range []int{1, 2, 16, 31, modem.MaxFrame() - 1, modem.MaxFrame()} {
		data := []byte(strings.Repeat("larch", size)[:size])
		switch {
		case err != nil:
		case pinging:
			err = e.ping(data, i%2 == 1)
		default:
			err = e.echo(data)
		}
	}
	if t.Logf("%+v", r.Status()); err != nil {
		t.Error(err)
	}
	for _, counter := range []driver.Counter{driver.MissedInterrupts, driver.Recoveries} {
		if n := r.Status().Counters[counter].Value; n > 0 {
			t.Errorf("%v is %d", counter, n)
		}
	}
}

type exchanger struct {
	t     *testing.T
	radio radio.Radio
	clock driver.Clock
	pipe  core.Pipe
}

func (e exchanger) ping(data []byte, timed bool) error {
	if err := e.send(data, timed); err != nil {
		return err
	}
	return e.expect(data, 5*time.Second)
}

func (e exchanger) echo(data []byte) error {
	if err := e.expect(data, 2*time.Minute); err != nil {
		return err
	}
	return e.send(data, false)
}

func (e exchanger) send(data []byte, timed bool) error {
	const pause, tries = 200 * time.Millisecond, 10
	err := radio.ErrBusy
	for try := 0; try < tries && errors.Is(err, radio.ErrBusy); try++ {
		time.Sleep(pause)
		transmit := core.Transmit{Frame: core.Frame{Data: data, Pipe: e.pipe, AutoAck: true}, IfClear: true}
		if timed {
			transmit.At, transmit.Tolerance = e.clock.Now().Add(pause), 5*time.Millisecond
		}
		var burst radio.Burst
		if burst, err = e.radio.Transmit(e.t.Context(), transmit); err == nil && timed {
			e.t.Logf("a timed frame left %v after its instant", burst.Start.Sub(transmit.At))
		}
	}
	return err
}

func (e exchanger) expect(data []byte, patience time.Duration) error {
	ctx, cancel := context.WithTimeout(e.t.Context(), patience)
	defer cancel()
	for {
		heard, err := e.radio.Receive(ctx)
		if err != nil {
			return fmt.Errorf("waiting for the frame of %d bytes: %w", len(data), err)
		}
		if e.t.Logf("heard %d bytes at %+v", len(heard.Data), heard.Signal); bytes.Equal(heard.Data, data) {
			return nil
		}
	}
}
