package driver

import (
	"errors"
	"fmt"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/radiod/radio"
)

const (
	checkInterval = time.Second
	// A receiver can go deaf with every register in order, and only silence shows
	// it. One that has grown merely hard of hearing shows nothing, so a busy one
	// is recalibrated too. Either costs some 30 ms of listening.
	silenceLimit     = time.Minute
	calibrationLimit = 15 * time.Minute
	// Attempts to revive a chip start at once, and slow down to this.
	firstRetry, slowestRetry = 100 * time.Millisecond, 5 * time.Second
)

type watchdog struct {
	// next is the time of the next check, or of the next attempt to recover.
	next                  mesh.Instant
	retry                 time.Duration
	lastHeard, calibrated mesh.Instant
}

func (r *Radio) tick() {
	due := r.now() >= r.watchdog.next
	switch {
	case r.state == faulty && due:
		r.survive(r.start())
	case r.state == working && due:
		r.survive(r.check())
	case r.state == working:
		_, err := r.poll(false)
		r.survive(err)
	}
}

// start brings the chip from any state to listening, freshly calibrated.
func (r *Radio) start() error {
	r.listening, r.arrival = false, arrival{}
	if _, err := r.chip.Reset(); err != nil {
		return err
	}
	if err := r.chip.Configure(r.modem); err != nil {
		return err
	}
	if err := r.resume(); err != nil {
		return err
	}
	if err := r.chip.Verify(); err != nil {
		return err
	}
	r.state = working
	r.watchdog.calibrated, r.watchdog.next = r.now(), r.now().Add(checkInterval)
	if earlier := r.setProblem(""); earlier != "" {
		r.bus.Counters.Add(Recoveries)
		r.options.Log.Info("the radio works again", "after", earlier)
	}
	return nil
}

func (r *Radio) check() error {
	if err := r.verify(); err != nil {
		return err
	}
	now, w := r.now(), &r.watchdog
	w.next, w.retry = now.Add(checkInterval), 0
	age := now.Sub(w.calibrated)
	stale := age >= calibrationLimit || age >= silenceLimit && now.Sub(w.lastHeard) >= silenceLimit
	// A stuck preamble flag must not put off its own cure for ever.
	if arriving := r.arrival.underWay(now) && (r.arrival.stage == Header || age < 2*silenceLimit); !stale || arriving {
		return nil
	}
	r.bus.Counters.Add(Recalibrations)
	return r.start()
}

// verify catches up with the chip's events, and checks that it is sound.
func (r *Radio) verify() error {
	if _, err := r.poll(true); err != nil {
		return err
	}
	if err := r.resume(); err != nil {
		return err
	}
	err := r.chip.Verify()
	if errors.Is(err, ErrNotListening) {
		r.bus.Counters.Add(ReceiverRestarts)
		if err = r.restartReceiver(); err == nil {
			err = r.chip.Verify()
		}
	}
	return err
}

// survive takes an error that no caller is waiting for.
func (r *Radio) survive(err error) {
	if err != nil {
		_ = r.fault(err)
	}
}

// fault counts a fault of the chip, plans its recovery, and returns the error
// for the caller.
func (r *Radio) fault(cause error) error {
	if r.state != faulty {
		r.bus.Counters.Add(counterFor(cause))
	}
	if earlier := r.setProblem(cause.Error()); earlier != cause.Error() {
		r.options.Log.Warn("the radio has a fault; resetting it", "fault", cause)
	}
	r.bus.Route(Idle)
	_ = r.bus.Err() // the first cause is the one to tell
	r.state = faulty
	r.watchdog.next = r.now().Add(r.watchdog.retry)
	r.watchdog.retry = min(max(2*r.watchdog.retry, firstRetry), slowestRetry)
	return fmt.Errorf("%w: %w", radio.ErrUnavailable, cause)
}

func counterFor(cause error) Counter {
	switch {
	case errors.Is(cause, ErrBusyStuck):
		return BusyTimeouts
	case errors.Is(cause, ErrChipReset):
		return ChipResets
	case errors.Is(cause, ErrNoAnswer):
		return BusFaults
	case errors.Is(cause, ErrStalled):
		return Stalls
	}
	return OtherFaults
}
