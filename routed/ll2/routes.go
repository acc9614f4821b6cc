package ll2

import (
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
)

const (
	routeLimit = 256
	// A route that one overheard frame has taught is a guess: there are few of
	// them, they do not last, and they are never advertised.
	guessLimit = 32
	guessLife  = 10 * time.Minute
	// unknownDistance marks a destination that was only seen being sent to.
	unknownDistance = 255
	// holdPeriods is how many tables pass on a lost route before a longer one is
	// believed: by then no neighbour still offers the old one back.
	holdPeriods = 3
	// loopRises is how often in a row a route may grow before it is taken for a
	// loop that is counting upwards.
	loopRises = 3
)

// An origin is how a route was learned.
type origin uint8

const (
	fromNeighbor origin = iota
	fromTable
	fromTraffic
)

type route struct {
	entry
	via       *neighbor
	origin    origin
	guess     bool
	confirmed mesh.Instant
	// floor is the least distance lately advertised. A neighbour that offers no
	// more than that cannot be routing through this node.
	floor floor
}

type floor struct {
	distance uint8
	until    mesh.Instant
	rises    int
}

// A routeTable keeps one route to each destination, in the order of learning.
type routeTable struct {
	list      []*route
	byAddress map[address]*route
	// held has the floors of routes that were lost.
	held map[address]floor
}

func (rt *route) advertised() bool { return !rt.guess && rt.distance != unknownDistance }

// passes is how many packets a whole table takes.
func (r *router) passes() time.Duration {
	return time.Duration(max((len(r.routes.list)+r.entriesPerPacket()-1)/r.entriesPerPacket(), 1))
}

func (r *router) holdTime() time.Duration {
	if r.passes() > 1 {
		// Partial tables cannot show that a route is gone; it has to run out.
		return (silentPeriods + 1) * r.passes() * r.period
	}
	return holdPeriods * r.period
}

func (r *router) expiry(rt *route) mesh.Instant {
	life := r.settings.quietLife
	switch {
	case rt.guess:
		life = min(life, guessLife)
	case rt.origin == fromNeighbor:
		return r.goneAt(rt.via)
	case rt.origin == fromTable:
		life = silentPeriods * r.passes() * r.periodOf(rt.via)
	}
	return min(rt.confirmed.Add(life), r.goneAt(rt.via))
}

// expireRoutes returns when the next one runs out.
func (r *router) expireRoutes() mesh.Instant {
	r.loseWhere(func(rt *route) bool { return r.expiry(rt) <= r.now })
	next := mesh.Never
	for _, rt := range r.routes.list {
		next = min(next, r.expiry(rt))
	}
	return next
}

func (r *router) loseWhere(lost func(*route) bool) {
	t, hold := &r.routes, r.holdTime()
	if !slices.ContainsFunc(t.list, lost) {
		return
	}
	for a, f := range t.held {
		if f.until <= r.now {
			delete(t.held, a)
		}
	}
	t.list = slices.DeleteFunc(slices.Clone(t.list), func(rt *route) bool {
		if !lost(rt) {
			return false
		}
		delete(t.byAddress, rt.to)
		r.counters[routesLost]++
		if rt.advertised() && r.settings.tables && len(t.held) < routeLimit {
			t.held[rt.to] = floor{distance: rt.floor.distance, until: r.now.Add(hold)}
			r.announce(lossRepeats)
		}
		return true
	})
}

// isNode reports whether a route may lead to a.
func (r *router) isNode(a address) bool { return a != r.self && !a.reserved() && !r.isGroup(a) }

// offer considers a route. reported is the neighbour's own metric for the rest of it.
func (r *router) offer(offered route, reported uint8) {
	if !r.isNode(offered.to) || offered.via.deaf() {
		return
	}
	offered.confirmed, offered.floor = r.now, floor{distance: offered.distance}
	current := r.routes.byAddress[offered.to]
	if current == nil {
		r.addRoute(offered)
		return
	}
	wasAdvertised := current.advertised()
	if offered.origin == fromTraffic {
		r.offerFromTraffic(current, offered)
	} else if !wasAdvertised || current.via == offered.via || r.better(offered, current, reported) {
		offered.guess = false
		r.replace(current, offered)
	}
	if current.advertised() && !wasAdvertised {
		r.announce(gainRepeats)
	}
}

// offerFromTraffic never lets a passing frame spoil what is known better: the
// way that it came need not work backwards.
func (r *router) offerFromTraffic(current *route, offered route) {
	sameWay := current.via == offered.via
	switch {
	case current.origin != fromTraffic:
		if sameWay && offered.distance == current.distance && offered.metric > 0 {
			current.metric = offered.metric
		}
	case offered.distance == unknownDistance && current.distance != unknownDistance:
		if sameWay {
			current.confirmed = r.now
		}
	case sameWay || r.cost(&offered) < r.cost(current) || r.cost(&offered) == r.cost(current) && offered.metric > current.metric:
		offered.guess = false
		r.replace(current, offered)
	}
}

func (r *router) replace(current *route, offered route) {
	if f := current.floor; offered.distance > f.distance {
		if offered.distance > current.distance {
			f.until, f.rises = r.now.Add(r.holdTime()), f.rises+1
		}
		if r.now < f.until {
			offered.floor = f
		}
	}
	if *current = offered; current.floor.rises >= loopRises {
		r.loseWhere(func(rt *route) bool { return rt == current })
	}
}

// cost counts half hops. A poor first link costs a hop and a half more.
func (r *router) cost(rt *route) int {
	if r.poor(rt.via) {
		return 2*int(rt.distance) + 3
	}
	return 2 * int(rt.distance)
}

func (r *router) better(offered route, current *route, reported uint8) bool {
	longest := current.floor.distance
	if r.poor(current.via) && int(reported) >= r.settings.threshold {
		longest++ // those who route through this node would offer two more
	}
	a, b := r.cost(&offered), r.cost(current)
	return offered.distance <= longest && (a < b || a == b && offered.metric > current.metric)
}

func (r *router) addRoute(rt route) {
	t := &r.routes
	if f, ok := t.held[rt.to]; ok && r.now < f.until && rt.distance > f.distance {
		return
	}
	guesses := slices.DeleteFunc(slices.Clone(t.list), func(rt *route) bool { return !rt.guess })
	if len(guesses) > 0 && (len(t.list) >= routeLimit || rt.guess && len(guesses) >= guessLimit) {
		r.loseWhere(func(rt *route) bool { return rt == guesses[0] })
	}
	if len(t.list) >= routeLimit {
		r.counters[tableFull]++
		return
	}
	delete(t.held, rt.to)
	t.list, t.byAddress[rt.to] = append(t.list, &rt), &rt
	r.out.Reachable = append(r.out.Reachable, rt.to.spelled())
	if rt.advertised() {
		r.announce(gainRepeats)
	}
}
