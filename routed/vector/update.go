package vector

import (
	"math"
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/mesher"
)

const (
	// helloSuperframes is the least spacing of periodic updates under TDMA.
	helloSuperframes = 4
	// periodicShare of the time, or of a tenth of the duty limit if that is less,
	// goes on hellos, and as much on whole tables.
	periodicShare = 0.004
	// triggeredShare of the duty limit may go on updates while routes change.
	triggeredShare = 0.4
	// After a change, hellos start eagerHops hop times apart and slow down, so a
	// lost update is made good soon however long the interval is.
	eagerHops = 8
	calmest   = 10
)

// The announcer keeps at most one update with the MAC, and builds the next from
// whatever has changed by the time that one has left.
type announcer struct {
	boot uint16
	// lead is added to the clock, if the mesh remembers stamps from its future.
	lead uint32

	helloAt mesh.Instant
	rounds  int // hellos since the whole table
	calm    int // hellos since a neighbour came or a route went
	pending bool
	dueAt   mesh.Instant // of what is pending
	restAt  mesh.Instant // no update before this
	cursor  mesher.Node  // where the last update stopped

	frame     core.FrameID // with the MAC, or 0
	queued    *mesher.Update
	full      bool // that frame has no room for more
	replacing bool
}

func (r *router) stamp() uint32 {
	return uint32(time.Duration(r.now).Milliseconds()) + r.announcer.lead
}

// spacing returns the interval at which so many bytes keep to periodicShare.
func (r *router) spacing(size int) time.Duration {
	airtime := time.Duration(size/r.link.MaxFrame)*r.fullFrame() + r.link.Modem.Airtime(size%r.link.MaxFrame)
	share := periodicShare
	if r.link.Duty > 0 {
		share = min(share, r.link.Duty/10)
	}
	return time.Duration(float64(airtime) / share)
}

func (r *router) helloInterval() time.Duration {
	interval := max(r.settings.interval, helloSuperframes*r.link.AccessDelay, r.spacing(mesher.UpdateOverhead))
	return min(interval, math.MaxUint16*time.Second)
}

// tableRounds is every how many hellos the whole table goes out.
func (r *router) tableRounds() int {
	size := mesher.UpdateOverhead + mesher.RouteSize*len(r.table.destinations) + mesher.HeardSize*len(r.table.neighbors)
	return max(1+size/r.link.MaxFrame, int(r.spacing(size)/r.helloInterval()))
}

func (r *router) trigger() {
	if a := &r.announcer; !a.pending {
		a.pending, a.dueAt = true, r.now.Add(r.jitter(6*r.fullFrame()))
	}
}

func (r *router) stir() {
	a := &r.announcer
	a.calm, a.helloAt = 0, min(a.helloAt, r.now.Add(eagerHops*r.hopTime()+r.jitter(r.hopTime())))
}

func (r *router) markDirty(d *destination) {
	d.dirty = true
	r.trigger()
}

func (r *router) markAllDirty() {
	for _, d := range r.table.destinations {
		d.dirty = d.dirty || d.distance > 0
	}
	r.trigger()
}

func (r *router) announceAt() mesh.Instant {
	a := &r.announcer
	if a.pending && (a.frame == 0 || !a.full && !a.replacing) {
		return min(a.helloAt, max(a.dueAt, a.restAt))
	}
	return a.helloAt
}

func (r *router) announce() {
	a := &r.announcer
	if r.now >= a.helloAt {
		hello := min(r.helloInterval(), eagerHops*r.hopTime()<<a.calm)
		a.calm = min(a.calm+1, calmest)
		a.helloAt = r.now.Add(hello - r.jitter(hello/4))
		if a.rounds++; a.rounds >= r.tableRounds() {
			a.rounds = 0
			r.markAllDirty()
			for _, n := range r.table.neighbors {
				n.dirty = true
			}
		}
		for _, n := range r.table.neighbors {
			n.dirty = n.dirty || !n.twoWay
		}
		r.trigger()
	}
	switch {
	case !a.pending || r.now < max(a.dueAt, a.restAt):
	case a.frame == 0:
		a.queued = r.buildUpdate()
		a.frame = r.emit(a.queued, core.Frame{Priority: core.PriorityControl})
	case !a.full && !a.replacing:
		// It may wait a superframe yet: have it say what is true when it leaves.
		a.replacing = true
		r.out.Withdraw = append(r.out.Withdraw, a.frame)
	}
}

// buildUpdate takes as many changes as fit a frame. It goes on from where the
// last one stopped, so that no destination waits for ever.
func (r *router) buildUpdate() *mesher.Update {
	a, t := &r.announcer, &r.table
	u := &mesher.Update{
		Type: mesher.RoutingUpdate, Origin: r.self, Time: r.stamp(), Boot: a.boot, Load: uint8(100 * len(r.hops) / maxHops),
		Hello: uint16((r.helloInterval() + time.Second - 1) / time.Second), Rounds: uint16(min(r.tableRounds(), math.MaxUint16)),
	}
	room := r.link.MaxFrame - mesher.UpdateOverhead
	a.pending = false
	for _, n := range t.neighbors {
		if n.dirty && room < mesher.HeardSize {
			a.pending = true
		} else if n.dirty {
			n.dirty, room = false, room-mesher.HeardSize
			heard := mesher.Heard{Node: n.address, Quality: uint8(n.quality)}
			if n.twoWay {
				heard.Mutual = 1
			}
			u.Heard = append(u.Heard, heard)
		}
	}
	_, first := t.destination(a.cursor + 1)
	for i := range t.destinations {
		d := t.destinations[(first+i)%len(t.destinations)]
		if d.dirty && room < mesher.RouteSize {
			a.pending = true
		} else if d.dirty {
			d.dirty, room, a.cursor = false, room-mesher.RouteSize, d.address
			u.Routes = append(u.Routes, d.route())
		}
	}
	if len(u.Routes) > 0 && !slices.ContainsFunc(u.Routes, func(route mesher.Route) bool { return route.Hops != mesher.Unreachable }) {
		u.Type = mesher.RoutePoison
	}
	a.full = room < mesher.RouteSize
	return u
}

// route is the destination as the neighbours are told of it.
func (d *destination) route() mesher.Route {
	if d.best.via == nil {
		return mesher.Route{Destination: d.address, Hops: mesher.Unreachable, Stamp: d.top}
	}
	return mesher.Route{Destination: d.address, Hops: d.best.hops + 1, Quality: d.best.combined(), NextHop: d.best.via.address, Stamp: d.best.stamp}
}

func (r *router) updateReported(report core.FrameReport) {
	a := &r.announcer
	if report.ID != a.frame || a.frame == 0 || report.Fate == core.FateDeferred {
		return
	}
	u := a.queued
	a.frame, a.queued, a.replacing = 0, nil, false
	if report.Fate == core.FateSent {
		r.counts[updatesSent]++
		r.rest(len(mesher.Encode(u)))
		return
	}
	for _, route := range u.Routes {
		if d, _ := r.table.destination(route.Destination); d != nil {
			d.dirty = true
		}
	}
	for _, heard := range u.Heard {
		if n, _ := r.table.neighbor(heard.Node); n != nil {
			n.dirty = true
		}
	}
	if r.trigger(); report.Fate != core.FateWithdrawn {
		a.restAt = r.now.Add(r.hopTime())
	}
}

// rest keeps updates from taking the whole duty allowance, or every slot while
// messages wait.
func (r *router) rest(size int) {
	pause := r.link.AccessDelay / 2 // gathers the changes of a superframe into one frame
	if r.announcer.full {
		if pause = 0; len(r.hops) > 0 {
			pause = r.link.AccessDelay * 5 / 4
		}
	}
	if r.link.Duty > 0 {
		pause = max(pause, time.Duration(float64(r.link.Modem.Airtime(size))/(triggeredShare*r.link.Duty)))
	}
	r.announcer.restAt = r.now.Add(pause)
}

func (r *router) hearUpdate(u *mesher.Update, signal mesh.Signal) {
	r.counts[updatesHeard]++
	n, _ := r.table.neighbor(u.Origin)
	stranger := n == nil || n.boot != u.Boot
	if n == nil {
		if n = r.meet(u.Origin, signal); n == nil {
			return
		}
	} else if stranger {
		// It has restarted, and has none of the routes that it offered.
		for _, d := range r.table.destinations {
			if d.address != n.address {
				r.withdrawOffer(d, n)
			}
		}
	}
	r.touch(u.Origin, signal)
	n.boot, n.load, n.hello = u.Boot, u.Load, time.Duration(u.Hello)*time.Second
	n.whole = min(n.hello*time.Duration(u.Rounds), 7*24*time.Hour)
	if stranger {
		n.dirty = true
		r.trigger()
		r.stir()
	}
	r.learn(n, mesher.Route{Destination: u.Origin, Quality: bestQuality, Stamp: u.Time})
	for _, route := range u.Routes {
		if route.Destination != u.Origin && route.Hops > 0 {
			r.learn(n, route)
		}
	}
	greeted := stranger && n.twoWay
	if i := slices.IndexFunc(u.Heard, func(h mesher.Heard) bool { return h.Node == r.self }); i >= 0 {
		n.reverse, n.reverseAt = u.Heard[i].Quality, r.now
		if u.Heard[i].Mutual == 0 {
			n.dirty = true
			r.trigger()
		}
		if !n.twoWay {
			n.twoWay, greeted = true, true
			r.selectAll()
			r.out.Reachable = append(r.out.Reachable, mesh.Broadcast)
		}
	}
	if greeted {
		r.markAllDirty()
	}
}

// hearOfSelf takes a neighbour's route to this node. If its stamp lies ahead,
// the node's clock was set back (a restored backup, a new card), and the mesh
// would take its updates for old ones.
func (r *router) hearOfSelf(route mesher.Route) {
	if newerStamp(route.Stamp, r.stamp()) {
		r.announcer.lead += route.Stamp - r.stamp() + 1
		r.trigger()
	} else if route.Hops == mesher.Unreachable {
		r.trigger()
	}
}
