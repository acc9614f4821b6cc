package hub

import (
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
)

const (
	// turnaround allows for the services between a router and its radio.
	turnaround = 25 * time.Millisecond
	// upkeepShare is how much of its duty allowance a node may spend on each of
	// the hub's pings, checks of its parent, and discovery.
	upkeepShare = 0.1
	// busiestDuty stands in where there is no duty limit: the channel is shared.
	busiestDuty = 0.2
)

// timing derives every time-out from the link, so that one set of rules suits
// an nRF24's milliseconds and SF12's seconds.
type timing struct {
	core.Link
	pipes bool // an nRF24 does the addressing and acknowledging
	// ack is from the end of a frame to the end of its acknowledgement.
	ack time.Duration
	// hop is what one packet takes to cross a link and be acknowledged.
	hop time.Duration
}

func newTiming(link core.Link) timing {
	t := timing{Link: link, pipes: link.Modem.Modulation == mesh.GFSK}
	t.ack = link.Modem.Airtime(ackSize) + 2*link.Modem.SenseSlot()
	t.hop = t.airtime(1) + t.ack + 2*link.Modem.SenseSlot() + 2*link.AccessDelay + turnaround
	return t
}

func (t timing) hops(n int) time.Duration { return time.Duration(n) * t.hop }

// carries reports whether the link's frames can hold a packet.
func (t timing) carries() bool {
	return t.MaxFrame >= singleSize || t.pipes && t.MaxFrame >= packetSize
}

// airtime estimates the time on air of so many full packets.
func (t timing) airtime(packets int) time.Duration {
	if t.pipes {
		return time.Duration(packets) * t.Modem.Airtime(packetSize)
	}
	const overhead, each = linkHeader + linkCheck, 1 + packetSize
	perFrame := max((t.MaxFrame-overhead)/each, 1)
	total := time.Duration(packets/perFrame) * t.Modem.Airtime(overhead+perFrame*each)
	if rest := packets % perFrame; rest > 0 {
		total += t.Modem.Airtime(overhead + rest*each)
	}
	return total
}

// afford returns how often upkeep may send so many single packets.
func (t timing) afford(packets int) time.Duration {
	duty := busiestDuty
	if t.Duty > 0 {
		duty = min(t.Duty, duty)
	}
	return time.Duration(float64(packets) * float64(t.airtime(1)) / (upkeepShare * duty))
}

// answer is how long to wait for the answer to so many packets that cross so
// many links. It leaves room for a few repeats on each.
func (t timing) answer(links, packets int) time.Duration {
	return t.hops(16+8*links) + time.Duration(2*min(links, 4))*(t.airtime(packets)+t.hops(t.frames(packets)))
}

func (t timing) frames(packets int) int {
	if t.pipes {
		return packets
	}
	return packets/max(t.MaxFrame/(1+packetSize), 1) + 1
}

// verdict is how long to wait for a node so many links away, when a silent hop
// must first be found out.
func (t timing) verdict(links int) time.Duration { return t.hops(50 + 8*links) }

// reassembly is how long a command may pause. A duty limit can hold its sender for an hour.
func (t timing) reassembly() time.Duration {
	if t.Duty < 1 {
		return t.hops(1000) + time.Hour
	}
	return max(t.hops(1000), time.Minute)
}
