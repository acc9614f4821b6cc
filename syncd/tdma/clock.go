package tdma

import (
	"time"

	"github.com/larchmesh/larch/mesh"
)

const (
	// mostRate is far beyond any crystal; more is a fault or a lie.
	mostRate = 500e-6
	// rateDamping is added to the span over which a rate is measured, so that
	// jitter over a short span does not pass for drift.
	rateDamping = 20 * time.Second
	// rateSpan is how long a mark stays the base of that span. It follows the
	// temperature, and makes 3 ms of jitter less than 3 ppm.
	rateSpan = 20 * time.Minute
)

// A netTime is a reading of the network's clock. Only its lowest 32 bits of
// milliseconds are shared with other nodes.
type netTime = time.Duration

// A clock turns the node's own time into the network's.
type clock struct {
	base     mark
	rate     float64 // how much faster the network's clock runs
	old, new mark    // beacons past, from which the rate is measured
	offset   time.Duration
	// rough is set until a beacon with an exact start has been heard.
	rough bool
	// doubted is set after one beacon beyond the tolerance.
	doubted bool
}

type mark struct {
	local   mesh.Instant
	network netTime
}

// newClock returns a clock that reads millis at local. It starts one wrap in,
// so that earlier readings are positive too.
func newClock(local mesh.Instant, millis uint32) clock {
	var c clock
	c.set(mark{local, (1<<32 + netTime(millis)) * time.Millisecond})
	return c
}

func (c *clock) set(to mark) { c.base, c.old, c.new = to, to, to }

func (c *clock) at(local mesh.Instant) netTime {
	d := local.Sub(c.base.local)
	return c.base.network + d + time.Duration(float64(d)*c.rate)
}

// when returns a local time at which the clock reads at least t.
func (c *clock) when(t netTime) mesh.Instant {
	const rounding = 2
	d := t - c.base.network
	return c.base.local.Add(d - time.Duration(float64(d)*c.rate/(1+c.rate)) + rounding)
}

// unwrap returns the reading nearest to this clock's that ends in millis.
func (c *clock) unwrap(local mesh.Instant, millis uint32) netTime {
	mine := c.at(local).Milliseconds()
	return netTime(mine+int64(int32(millis-uint32(mine)))) * time.Millisecond
}

// correct takes a beacon's time, and reports whether the clock had to jump.
// An error within tolerance is halved and teaches the rate. A larger one is
// believed the second time, since a single timestamp can be late.
func (c *clock) correct(heard mark, tolerance time.Duration) (jumped bool) {
	mine := c.at(heard.local)
	c.offset = mine - heard.network
	beyond := c.offset.Abs() > tolerance
	switch {
	case c.rough || beyond && c.doubted:
		c.learnRate(heard)
		c.set(heard)
		c.rough, c.doubted = false, false
		return beyond
	case beyond:
		c.doubted = true
	default:
		c.base, c.doubted = mark{heard.local, mine - c.offset/2}, false
		c.learnRate(heard)
		if heard.local.Sub(c.new.local) > rateSpan {
			c.old, c.new = c.new, heard
		}
	}
	return false
}

func (c *clock) learnRate(heard mark) {
	span := heard.local.Sub(c.old.local)
	rate := (float64(heard.network-c.old.network-span) + c.rate*float64(rateDamping)) / float64(span+rateDamping)
	if !c.rough && span > 0 && max(rate, -rate) <= mostRate {
		c.rate = rate
	}
}

// lead makes this clock the network's. It keeps its rate, so that followers
// notice nothing, but within bounds, or a line of managers could wander off.
func (c *clock) lead(now mesh.Instant) {
	const most = mostRate / 5
	c.set(mark{now, c.at(now)})
	c.rate, c.offset = min(max(c.rate, -most), most), 0
}
