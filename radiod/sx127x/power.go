package sx127x

import (
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/radiod/internal/driver"
)

const (
	// steadyDBm is the most that the amplifier is rated to give all the time.
	steadyDBm = 17
	// Above it, the amplifier may run one part in boostShare of the time, and
	// boostBurst ahead of that: enough for the longest usual frame.
	boostShare = 100
	boostBurst = 10 * time.Second
)

// A boostBudget rations the time above steadyDBm.
type boostBudget struct{ restedAt mesh.Instant }

func (b boostBudget) after(now mesh.Instant, airtime time.Duration) boostBudget {
	return boostBudget{max(b.restedAt, now).Add(airtime * boostShare)}
}

func (b boostBudget) overspent(now mesh.Instant) bool {
	return b.restedAt.Sub(now) > boostBurst*boostShare
}

// setPower sets the amplifier for one frame.
func (c *chip) setPower(airtime time.Duration) {
	const boostPin, normal, highPower = 0xF0, 0x84, 0x87
	dBm, now := c.modem.PowerDBm, c.bus.Clock.Now()
	if dBm > steadyDBm && c.boost.after(now, airtime).overspent(now) {
		c.bus.Counters.Add(driver.PowerReductions)
		dBm = steadyDBm
	}
	if dBm > steadyDBm {
		c.boostedAirtime = airtime
		c.write(regPaConfig, boostPin|byte(dBm-5))
		c.write(regPaDac, highPower)
		return
	}
	c.boostedAirtime = 0
	c.write(regPaConfig, boostPin|byte(dBm-2))
	c.write(regPaDac, normal)
}
