package driver

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/services/clock"
)

// A Clock tells the time and waits for short, exact spans. It must run at the
// pace of package time's timers, which serve for the longer waits.
type Clock interface {
	Now() mesh.Instant
	Sleep(d time.Duration)
}

// SystemClock is the clock that all services share.
type SystemClock struct{}

// Now returns the present instant.
func (SystemClock) Now() mesh.Instant { return clock.Now() }

// Sleep waits in the kernel, since an idle Go runtime rounds its own timers up
// to a millisecond.
func (SystemClock) Sleep(d time.Duration) {
	for until := clock.Now().Add(d); d > 0; d = until.Sub(clock.Now()) {
		span := unix.NsecToTimespec(d.Nanoseconds())
		_ = unix.Nanosleep(&span, nil) // after a signal, the loop sleeps the rest
	}
}
