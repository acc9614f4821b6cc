package board

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/radiod/internal/driver"
	"github.com/larchmesh/larch/radiod/internal/host"
	"github.com/larchmesh/larch/radiod/radio"
	"github.com/larchmesh/larch/services/clock"
)

const (
	// handOverLimit is how long Open waits for a program that is on its way out,
	// as in a restart, to let go of the radio.
	handOverLimit, handOverPause = 2 * time.Second, 250 * time.Millisecond
	// supplyTime lets whatever a hold pin powers come up.
	supplyTime = 10 * time.Millisecond
)

// Options are what Open needs besides the operator's settings.
type Options struct {
	// Log may be nil.
	Log              *slog.Logger
	ListenBeforeTalk ListenBeforeTalk
	// Host replaces the machine's own devices with those of package boardtest.
	Host host.Host
}

// ListenBeforeTalk is the signal strength test that Japan and Korea require.
// Every frame, timed or not, is refused with radio.ErrBusy unless the channel
// stays below ThresholdDBm for Duration. The zero value means no test.
type ListenBeforeTalk struct {
	ThresholdDBm int
	Duration     time.Duration
	// Pause is the least time between two frames. A timed frame that cannot wait
	// for it gets radio.ErrLate.
	Pause time.Duration
}

func (o Options) withDefaults() Options {
	if o.Host == nil {
		o.Host = host.Linux{}
	}
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	return o
}

// Open takes the board for the caller alone, and identifies its chip. Its errors
// name a remedy. The radio takes power as it is at the antenna connector, and
// stays silent until Configure. ctx bounds only the opening.
func Open(ctx context.Context, settings Settings, options Options) (radio.Radio, error) {
	p, err := settings.plan()
	if err != nil {
		return nil, err
	}
	options = options.withDefaults()
	bus := &driver.Bus{}
	c, err := reserve(ctx, p, options.Host, &bus.Counters)
	if err != nil {
		return nil, err
	}
	chip, err := c.connect(bus)
	if err != nil {
		c.release()
		return nil, err
	}
	rule := options.ListenBeforeTalk
	opened, err := driver.Open(chip, bus, driver.Options{Log: options.Log, QuietDBm: rule.ThresholdDBm, QuietFor: rule.Duration, Pause: rule.Pause})
	if err != nil {
		c.release()
		return nil, chipProblem(p, err)
	}
	if warning := p.warning(); warning != nil {
		options.Log.Warn(warning.Error())
	}
	options.Log.Info("opened the radio", "board", p.name, "chip", opened.Status().Chip, "spi", c.spi, "gpiochip", c.chips[""].Label)
	return &boardRadio{Radio: opened, plan: p, release: sync.OnceFunc(c.release)}, nil
}

// reserve returns a claim that has the lock, and whose pins are free.
func reserve(ctx context.Context, p plan, h host.Host, counters *driver.Counters) (*claim, error) {
	deadline, waited := h.Now().Add(handOverLimit), false
	for {
		c := &claim{plan: p, host: h}
		err := c.findGPIO()
		if err == nil {
			err = c.lock()
		}
		if err == nil {
			if problems := c.checkPins(); len(problems) > 0 {
				err = problems[0]
			}
		}
		if err == nil {
			if waited || c.kernelCS {
				counters.Add(driver.HeldPins)
			}
			return c, nil
		}
		c.release()
		if !inUse(err) || h.Now() >= deadline {
			return nil, err
		}
		waited = true
		if err := clock.Sleep(ctx, handOverPause); err != nil {
			return nil, err
		}
	}
}

// warning returns what is allowed in the settings, but risky.
func (p plan) warning() *problem {
	if p.maxChipPower <= p.ratedChipPower {
		return nil
	}
	return &problem{
		fmt.Errorf("--board-max-chip-power %d is above the %d dBm that the amplifier of %s is rated for", p.maxChipPower, p.ratedChipPower, p.name),
		"remove the setting unless the board has another amplifier",
	}
}

// A boardRadio is a chip behind the board's amplifier.
type boardRadio struct {
	radio.Radio
	plan    plan
	release func()
}

func (r *boardRadio) Configure(ctx context.Context, modem mesh.Modem) error {
	if least, most := r.plan.powerRange(); modem.PowerDBm < least || modem.PowerDBm > most {
		return fmt.Errorf("%w: %d dBm is outside the %d to %d dBm that board %s gives at its antenna connector",
			radio.ErrUnsupported, modem.PowerDBm, least, most, r.plan.name)
	}
	modem.PowerDBm -= r.plan.gain
	err := r.Radio.Configure(ctx, modem)
	if errors.Is(err, radio.ErrUnavailable) {
		return chipProblem(r.plan, err)
	}
	return err
}

func (r *boardRadio) Close() error {
	defer r.release()
	return r.Radio.Close()
}
