package radiod

import (
	"strconv"
	"testing"
	"time"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func TestTalliesAreBoundedAndLoseNoFrame(t *testing.T) {
	var counted tallies
	for i := range 1000 {
		counted.add(tallyKey{larchv1.Direction_DIRECTION_IN, strconv.Itoa(i % 500), "heard"}, time.Second)
	}
	var frames uint64
	var airtime time.Duration
	list := counted.stats().GetTallies()
	for _, tally := range list {
		frames, airtime = frames+tally.GetFrames(), airtime+tally.GetAirtime().AsDuration()
	}
	if len(list) != maxTallies+1 || frames != 1000 || airtime != 1000*time.Second {
		t.Errorf("%d tallies hold %d frames and %s", len(list), frames, airtime)
	}
}
