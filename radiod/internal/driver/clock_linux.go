package driver

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/larchmesh/larch/services/clock"
)

// Sleep waits in the kernel, since an idle Go runtime rounds its own timers up
// to a millisecond.
func (SystemClock) Sleep(d time.Duration) {
	for until := clock.Now().Add(d); d > 0; d = until.Sub(clock.Now()) {
		span := unix.NsecToTimespec(d.Nanoseconds())
		_ = unix.Nanosleep(&span, nil) // after a signal, the loop sleeps the rest
	}
}
