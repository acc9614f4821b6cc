package driver

import (
	"time"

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
