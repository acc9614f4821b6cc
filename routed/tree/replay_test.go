package tree

import (
	"fmt"
	"slices"
	"testing"
	"time"
)

func (v *village) places() (places []string) {
	for _, n := range v.nodes {
		place := n.tree.Place()
		places = append(places, fmt.Sprintf("%08x%v %x", place.Root, place.Path, place.OwnKeys))
	}
	return places
}

// A node that has just started knows no neighbour's serial, so old Pulses look new to it.
func TestReplaysInTheMomentOfARestartChangeNothing(t *testing.T) {
	for restarted := range inRange {
		history := newVillage(t).frames
		for played := 1; played <= len(history); played++ {
			v := newVillage(t)
			before := v.places()
			v.start(restarted)
			for _, frame := range history[:played] {
				v.hear(restarted, frame)
			}
			v.run(10 * time.Minute)
			if after := v.places(); !slices.Equal(after, before) {
				t.Fatalf("after node %d is played %d old frames, the places go from %v to %v", restarted, played, before, after)
			}
		}
	}
}
