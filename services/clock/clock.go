// Package clock reads the host's monotonic clock. All processes and containers
// of one host share it, so an instant from radiod means the same in syncd.
package clock

import (
	"context"
	"time"

	"golang.org/x/sys/unix"

	"github.com/larchmesh/larch/mesh"
)

// Now returns the present instant. Setting the date does not move it.
func Now() mesh.Instant {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // fails only for an unknown clock
	return mesh.Instant(now.Nano())
}

// Until returns the time left until t, for a timer: never negative, and at most
// an hour, since cores do not mind being woken early.
func Until(t mesh.Instant) time.Duration { return min(max(t.Sub(Now()), 0), time.Hour) }

// Date returns the wall-clock time of an instant, for people to read.
func Date(t mesh.Instant) time.Time { return time.Now().Add(t.Sub(Now())) }

// Sleep waits for d, or returns the context's error.
func Sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
