package tdma

import (
	"time"

	"github.com/larchmesh/larch/mesh/mesher"
)

// openEvery makes the last of each eight slots one that is never assigned, so
// that a stranger is answered as soon in a long superframe as in a short one.
const openEvery = 8

func reserved(slot uint8) bool { return slot%openEvery == openEvery-1 }

// A grid lays superframes and slots over the network's clock.
type grid struct {
	timing
	number uint16 // of the superframe that begins at start
	start  netTime
	slots  uint8
	// nextSlots, if not 0, is the length from superframe changeAt on.
	nextSlots uint8
	changeAt  uint16
}

// gridOf returns the grid of a beacon that began at sent.
func gridOf(b *mesher.Beacon, sent netTime) grid {
	t := timingOf(b)
	return grid{
		timing: t, number: b.Superframe, start: sent - time.Duration(b.In)*t.slot - time.Duration(b.Offset)*time.Millisecond,
		slots: b.Slots, nextSlots: b.NextSlots, changeAt: b.Superframe + uint16(b.ChangeIn),
	}
}

func timingOf(b *mesher.Beacon) timing {
	return timing{slot: time.Duration(b.SlotLength) * slotUnit, guard: time.Duration(b.Guard) * time.Millisecond}
}

func (g *grid) length() time.Duration { return time.Duration(g.slots) * g.slot }

// advance moves on to the superframe that holds t.
func (g *grid) advance(t netTime) {
	for g.nextSlots != 0 && t >= g.start+g.length() {
		g.start += g.length()
		if g.number++; g.number == g.changeAt {
			g.slots, g.nextSlots = g.nextSlots, 0
		}
	}
	if passed := (t - g.start) / g.length(); passed > 0 {
		g.start += passed * g.length()
		g.number += uint16(passed)
	}
}

// A window is the part of one slot in which frames may be on the air.
type window struct {
	grid        grid // at the slot's superframe
	slot        uint8
	open, close netTime
}

// find returns the first window of a wanted slot that closes after t, looking
// as far as the end of the next superframe.
func (g grid) find(t netTime, wanted func(slot uint8) bool) (window, bool) {
	g.advance(t)
	for range 2 {
		for slot := uint8(max(t-g.start, 0) / g.slot); slot < g.slots; slot++ {
			open := g.start + time.Duration(slot)*g.slot + g.guard/2
			if open+g.room() > t && wanted(slot) {
				return window{grid: g, slot: slot, open: open, close: open + g.room()}, true
			}
		}
		g.advance(g.start + g.length())
	}
	return window{}, false
}

// newer compares superframe numbers, which wrap.
func newer(a, b uint16) bool { return int16(a-b) > 0 }
