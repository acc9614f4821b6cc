package tdma

import (
	"cmp"
	"flag"
	"fmt"
	"math"
	"time"

	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/mesher"
)

const (
	// Beacons carry the slot's length in slotUnit and the guard in milliseconds.
	slotUnit     = 10 * time.Millisecond
	longestSlot  = math.MaxUint16 * slotUnit
	longestGuard = time.Minute
	// shortestGuard leaves each side a few milliseconds for timestamp jitter.
	shortestGuard = 10 * time.Millisecond
	// The default guard is the specification's, or a share of a long slot, as
	// clocks part further in a long superframe.
	usualGuard    = 50 * time.Millisecond
	guardsPerSlot = 20
	// A default slot holds the beacon of a superframe of roomySlots, a pause for
	// the services to turn round, and a full frame.
	roomySlots = 64
	turnRound  = 30 * time.Millisecond
	// Shares of the duty limit that beacons take by default, and may take at most.
	usualBeaconShare = 0.3
	mostBeaconShare  = 0.5

	defaultPriority = 128
)

type settings struct {
	slot, guard               time.Duration // 0 follows the modem
	slots, maxSlots, priority int
}

func bindSettings(flags *flag.FlagSet) *settings {
	s := new(settings)
	flags.DurationVar(&s.slot, "tdma-slot", 0, "length of a slot in a network that this node founds (0 follows the modem and the duty limit)")
	flags.DurationVar(&s.guard, "tdma-guard", 0, "silence kept in each slot, half at either end (0 follows the modem)")
	flags.IntVar(&s.slots, "tdma-slots", 1, "slots that this node asks for, 1 to 4")
	flags.IntVar(&s.maxSlots, "tdma-max-slots", mesher.MaxSlots, "most slots in a superframe while this node manages, 8 to 255")
	flags.IntVar(&s.priority, "tdma-priority", defaultPriority, "claim to be the manager, up to 255; 0 never manages")
	return s
}

func (s settings) validate() error {
	switch {
	case s.slot < 0 || s.slot > longestSlot || s.slot%slotUnit != 0:
		return fmt.Errorf("tdma-slot %s is not a multiple of %s up to %s", s.slot, slotUnit, longestSlot)
	case s.guard != 0 && (s.guard < shortestGuard || s.guard > longestGuard || s.guard%time.Millisecond != 0):
		return fmt.Errorf("tdma-guard %s is not a whole number of milliseconds from %s to %s", s.guard, shortestGuard, longestGuard)
	case s.slots < 1 || s.slots > mesher.MaxHeld:
		return fmt.Errorf("tdma-slots %d is outside 1 to %d", s.slots, mesher.MaxHeld)
	case s.maxSlots < mesher.MinSlots || s.maxSlots > mesher.MaxSlots:
		return fmt.Errorf("tdma-max-slots %d is outside %d to %d", s.maxSlots, mesher.MinSlots, mesher.MaxSlots)
	case s.priority < 0 || s.priority > math.MaxUint8:
		return fmt.Errorf("tdma-priority %d is outside 0 to %d", s.priority, math.MaxUint8)
	}
	return nil
}

// timing is the shape of a slot: half the guard, frames, and the other half.
type timing struct{ slot, guard time.Duration }

// room returns the part of a slot in which frames may be on the air.
func (t timing) room() time.Duration { return t.slot - t.guard }

// timing completes the settings for a link, or says why they cannot work on it.
func (s settings) timing(link core.Link) (timing, error) {
	if need := beaconSize(mesher.MinSlots); link.MaxFrame < need {
		return timing{}, fmt.Errorf("tdma needs frames of %d bytes, and %s allows %d: use --mac csma or a faster modem", need, link.Modem, link.MaxFrame)
	}
	t := defaultTiming(link, s.guard)
	if s.slot != 0 {
		t = timing{s.slot, cmp.Or(s.guard, guardFor(s.slot))}
	}
	full, beacon := link.Modem.Airtime(link.MaxFrame), link.Modem.Airtime(beaconSize(mesher.MinSlots))
	if full > t.room() {
		return timing{}, fmt.Errorf("tdma-slot %s less a guard of %s leaves %s, enough for %d bytes, but a frame of %d bytes takes %s at %s: use a slot of at least %s",
			t.slot, t.guard, max(t.room(), 0), link.Modem.LargestFrame(t.room()), link.MaxFrame, roundUp(full, time.Millisecond), link.Modem,
			roundUp(full+cmp.Or(s.guard, guardFor(full+2*guardFor(full))), slotUnit))
	}
	if least := slotForDuty(link, mostBeaconShare); t.slot < least {
		return timing{}, fmt.Errorf("tdma-slot %s spends %.2g%% of the time on beacons of %s, over half of the %g%% duty limit: use a slot of at least %s",
			t.slot, 100*beacon.Seconds()/(mesher.MinSlots*t.slot.Seconds()), roundUp(beacon, time.Millisecond), 100*link.Duty, roundUp(least, slotUnit))
	}
	return t, nil
}

// defaultTiming fits a slot to the link. A guard of 0 is fitted too.
func defaultTiming(link core.Link, guard time.Duration) timing {
	room := link.Modem.Airtime(beaconSize(roomySlots)) + turnRound + link.Modem.Airtime(link.MaxFrame)
	least := slotForDuty(link, usualBeaconShare)
	guard = cmp.Or(guard, guardFor(max(room, least)))
	return timing{slot: min(roundUp(max(room+guard, least), slotUnit), longestSlot), guard: guard}
}

func guardFor(slot time.Duration) time.Duration {
	return min(max(usualGuard, roundUp(slot/guardsPerSlot, slotUnit)), longestGuard)
}

// slotForDuty returns the slot at which beacons take that share of the duty
// limit, in the shortest superframe.
func slotForDuty(link core.Link, share float64) time.Duration {
	if link.Duty <= 0 {
		return 0
	}
	return time.Duration(float64(link.Modem.Airtime(beaconSize(mesher.MinSlots))) / (share * link.Duty * mesher.MinSlots))
}

func beaconSize(slots int) int {
	return len(mesher.Encode(&mesher.Beacon{Type: mesher.SyncBeacon, Slots: uint8(slots)}))
}

func roundUp[T ~int | ~int64](n, unit T) T { return (n + unit - 1) / unit * unit }
