package hub

import (
	"time"

	"github.com/larchmesh/larch/mesh"
)

const (
	// loadMemory is roughly how many hops' time the load reflects.
	loadMemory = 40
	// quietLoad is the load below which work that can wait goes ahead. Frames
	// that collide are not heard, so the true load is higher.
	quietLoad = 0.12
	// loadConcession is added to it each time the work is put off, so that a
	// channel that is never quiet delays the work and does not stop it.
	loadConcession = 0.01
	// loadPatience is how many times longer a node waits on a full channel.
	loadPatience = 12
)

// load is the recent share of time that frames in range took. Without it, nodes
// that start together take slow answers for lost ones, search again, and keep
// the channel too full for any registration to finish.
type load struct {
	share float64
	at    mesh.Instant
}

func (r *router) channelLoad(now mesh.Instant) float64 {
	return min(r.busy.share/(1+float64(now.Sub(r.busy.at))/float64(r.timing.hops(loadMemory))), 1)
}

func (r *router) noteAirtime(size int) {
	r.busy = load{at: r.now, share: r.channelLoad(r.now) + float64(r.timing.Modem.Airtime(size))/float64(r.timing.hops(loadMemory))}
}

// patiently stretches a wait by the load.
func (r *router) patiently(d time.Duration) time.Duration {
	return time.Duration(float64(d) * (1 + loadPatience*max(r.channelLoad(r.now)-quietLoad, 0)))
}

// yields reports whether work should wait for a quieter channel, and counts how
// often in a row it has.
func (r *router) yields(times *int) bool {
	if r.channelLoad(r.now) <= quietLoad+loadConcession*float64(*times) {
		*times = 0
		return false
	}
	*times++
	return true
}
