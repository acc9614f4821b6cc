// Package mesh is the vocabulary that all of Larch shares: time, addresses,
// modem settings and time on air. Nothing in it does I/O or reads a clock.
package mesh

import (
	"math"
	"time"
)

// An Instant is a point on a monotonic clock, in nanoseconds from an arbitrary
// origin. Boards have no real-time clock, so no protocol uses the date.
type Instant int64

// Never is later than every other Instant. As a wake time it means "do not".
const Never Instant = math.MaxInt64

// Add returns t+d. Never stays Never, and so does a sum that would overflow.
func (t Instant) Add(d time.Duration) Instant {
	if t == Never || (d > 0 && t > Never-Instant(d)) {
		return Never
	}
	return t + Instant(d)
}

// Sub returns the time from u to t.
func (t Instant) Sub(u Instant) time.Duration { return time.Duration(t - u) }

// Seconds returns t as seconds from the clock's origin.
func (t Instant) Seconds() float64 { return time.Duration(t).Seconds() }
