package vector

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/mesher"
)

const (
	maxDestinations = 255
	maxNeighbors    = 128
	// maxOffers is how many neighbours' routes to one destination are kept.
	maxOffers = 8

	bestQuality = 255
	// missedLimit intervals of silence end a neighbour or a route. With one frame
	// in ten lost, that happens by chance once in 10,000 intervals.
	missedLimit = 4.5
	// oldestFloor keeps stamps comparable: they wrap every 49 days.
	oldestFloor = 1 << 30
)

// table holds what the neighbours offer. Both lists are sorted by address.
type table struct {
	neighbors    []*neighbor
	destinations []*destination
	reachable    int
	ageAt        mesh.Instant
}

type neighbor struct {
	address mesher.Node
	boot    uint16
	signal  mesh.Signal
	heardAt mesh.Instant
	// hello and whole are its intervals between updates, and between whole tables.
	hello, whole time.Duration
	// quality is how well it is heard, and reverse how well it hears this node,
	// as it said at reverseAt.
	quality   float64
	reverse   uint8
	reverseAt mesh.Instant
	twoWay    bool
	// failing is set when it took no packet and has been silent since.
	failing bool
	// delivery is the share of recent packets that it was seen to take.
	delivery float64
	load     uint8
	used     float64 // its recent share of this node's packets
	dirty    bool    // it has yet to be told that it is heard
}

func (n *neighbor) usable() bool { return n.twoWay && !n.failing }

// linkQuality is that of the worse direction, less what has been lost lately.
func (n *neighbor) linkQuality() uint8 {
	return uint8(min(n.quality, float64(n.reverse)) * n.delivery)
}

// An offer is a neighbour's own route to a destination.
type offer struct {
	via           *neighbor
	hops, quality uint8
	stamp         uint32
	heardAt       mesh.Instant
}

// combined is the quality of the whole way.
func (o offer) combined() uint8 {
	if o.hops == 0 {
		return o.via.linkQuality()
	}
	return uint8((int(o.quality) + int(o.via.linkQuality())) / 2)
}

// A destination keeps, beside its offers, what stops routes from counting to
// infinity. An offer that stems from this node's own route is no shorter than
// distance and no newer than top, so only other offers are feasible. A longer
// route therefore needs a newer stamp, and a dead node issues none.
type destination struct {
	address mesher.Node
	offers  []offer
	best    offer // via is nil while there is no route

	distance uint8  // the fewest hops announced since floor; 0 if none ever was
	floor    uint32 // the stamp at which distance last grew
	top      uint32 // the newest stamp announced

	lostAt mesh.Instant
	dirty  bool // the neighbours have yet to hear of a change
	wanted bool // a neighbour is waiting for a newer stamp
}

func newerStamp(a, b uint32) bool { return int32(a-b) > 0 }

func (d *destination) feasible(o offer) bool {
	if d.distance == 0 || newerStamp(o.stamp, d.top) {
		return true
	}
	// The next hop may move to an equal path with an older stamp.
	return o.hops < d.distance && (!newerStamp(d.floor, o.stamp) || o.via == d.best.via && o.hops > 0)
}

func (t *table) neighbor(address mesher.Node) (*neighbor, int) {
	i, ok := slices.BinarySearchFunc(t.neighbors, address, func(n *neighbor, a mesher.Node) int { return cmp.Compare(n.address, a) })
	if !ok {
		return nil, i
	}
	return t.neighbors[i], i
}

func (t *table) destination(address mesher.Node) (*destination, int) {
	i, ok := slices.BinarySearchFunc(t.destinations, address, func(d *destination, a mesher.Node) int { return cmp.Compare(d.address, a) })
	if !ok {
		return nil, i
	}
	return t.destinations[i], i
}

// qualityOf rates a signal: 64 where it just decodes, and 255 from 24 dB above.
func (r *router) qualityOf(signal mesh.Signal) float64 {
	const atFloor, perDB = 64, 8
	quality := atFloor + perDB*(signal.SNR-r.link.Modem.SNRFloor())
	if r.link.Modem.Modulation == mesh.GFSK || math.IsNaN(quality) {
		return bestQuality // no signal is measured
	}
	return min(max(quality, 1), bestQuality)
}

// touch notes a sign of life from a neighbour.
func (r *router) touch(address mesher.Node, signal mesh.Signal) {
	n, _ := r.table.neighbor(address)
	if n == nil {
		return
	}
	n.signal, n.heardAt = signal, r.now
	n.quality += (r.qualityOf(signal) - n.quality) / 4
	if n.failing {
		n.failing = false
		r.selectAll()
	}
}

// meet adds a neighbour. A full table gives up only one that was never of use.
func (r *router) meet(address mesher.Node, signal mesh.Signal) *neighbor {
	t := &r.table
	if len(t.neighbors) == maxNeighbors {
		var oldest *neighbor
		for _, n := range t.neighbors {
			if !n.twoWay && (oldest == nil || n.heardAt < oldest.heardAt) {
				oldest = n
			}
		}
		if r.counts[tableFull]++; oldest == nil {
			return nil
		}
		r.forget(oldest)
	}
	n := &neighbor{address: address, quality: r.qualityOf(signal), delivery: 1}
	_, i := t.neighbor(address)
	t.neighbors = slices.Insert(t.neighbors, i, n)
	return n
}

func (r *router) forget(n *neighbor) {
	r.table.neighbors = without(r.table.neighbors, n)
	for _, d := range r.table.destinations {
		r.withdrawOffer(d, n)
	}
}

func (r *router) withdrawOffer(d *destination, n *neighbor) {
	if i := slices.IndexFunc(d.offers, func(o offer) bool { return o.via == n }); i >= 0 {
		d.offers = slices.Delete(d.offers, i, i+1)
		r.selectRoute(d)
	}
}

// learn takes one route of a neighbour's.
func (r *router) learn(n *neighbor, route mesher.Route) {
	t := &r.table
	if route.Destination == r.self {
		r.hearOfSelf(route)
		return
	}
	d, _ := t.destination(route.Destination)
	// Updates are broadcast, so it is the listener that applies split horizon.
	if int(route.Hops) >= r.settings.maxHops || route.NextHop == r.self {
		if d == nil {
			return
		}
		if r.withdrawOffer(d, n); route.Hops == mesher.Unreachable && d.best.via != nil {
			if d.wanted = !newerStamp(d.best.stamp, route.Stamp); !d.wanted {
				r.markDirty(d)
			}
		}
		return
	}
	if d == nil {
		if !r.makeRoom(n) {
			r.counts[tableFull]++
			return
		}
		d = &destination{address: route.Destination, lostAt: r.now}
		_, at := t.destination(d.address)
		t.destinations = slices.Insert(t.destinations, at, d)
	}
	fresh := offer{via: n, hops: route.Hops, quality: route.Quality, stamp: route.Stamp, heardAt: r.now}
	if i := slices.IndexFunc(d.offers, func(o offer) bool { return o.via == n }); i >= 0 {
		d.offers[i] = fresh
	} else {
		d.offers = append(d.offers, fresh)
	}
	if r.selectRoute(d); len(d.offers) > maxOffers {
		worst := len(d.offers) - 1
		if d.offers[worst].via == d.best.via {
			worst--
		}
		d.offers = slices.Delete(d.offers, worst, worst+1)
	}
}

// makeRoom frees a place for a destination, at the cost of one with no route.
func (r *router) makeRoom(from *neighbor) bool {
	t := &r.table
	if len(t.destinations) < maxDestinations {
		return true
	}
	i := slices.IndexFunc(t.destinations, func(d *destination) bool { return d.best.via == nil && !d.dirty })
	if i < 0 || !from.twoWay { // a stranger cannot push anything out
		return false
	}
	t.destinations = slices.Delete(t.destinations, i, i+1)
	return true
}

func (r *router) viable(o offer) bool {
	return o.via.usable() && int(min(o.combined(), o.via.linkQuality())) >= r.settings.minQuality
}

// selectRoute sorts a destination's offers, the best first, and takes the first
// feasible one.
func (r *router) selectRoute(d *destination) {
	rank := func(o offer) int {
		if !r.viable(o) {
			return 1 << 16
		}
		return int(o.hops)<<8 | (bestQuality - int(o.combined()))
	}
	before := d.best
	slices.SortStableFunc(d.offers, func(a, b offer) int { return rank(a) - rank(b) })
	i := slices.IndexFunc(d.offers, func(o offer) bool { return r.viable(o) && d.feasible(o) })
	if i < 0 {
		if d.best = (offer{}); before.via != nil {
			r.counts[routesLost]++
			r.table.reachable--
			d.lostAt = r.now
			r.stir()
			r.markDirty(d)
		}
		return
	}
	d.best = d.offers[i]
	hops, advanced := d.best.hops+1, d.distance == 0 || newerStamp(d.best.stamp, d.top)
	if d.distance == 0 || hops > d.distance {
		d.floor = d.best.stamp
	}
	if d.distance = hops; advanced {
		d.top = d.best.stamp
	}
	if d.top-d.floor > oldestFloor {
		d.floor = d.top - oldestFloor
	}
	if before.via == nil {
		r.table.reachable++
		r.out.Reachable = append(r.out.Reachable, addressOf(d.address))
	}
	if before.via == nil || before.hops != d.best.hops || d.wanted && advanced {
		d.wanted = false
		r.markDirty(d)
	}
}

func (r *router) selectAll() {
	for _, d := range r.table.destinations {
		r.selectRoute(d)
	}
}

// patience is how long something that comes every interval may fail to. The
// superframe can have grown since the interval was announced.
func (r *router) patience(interval time.Duration) time.Duration {
	return time.Duration(missedLimit * float64(max(interval, helloSuperframes*r.link.AccessDelay)+r.link.AccessDelay))
}

// age removes the neighbours and routes that have not been refreshed.
func (r *router) age() {
	t := &r.table
	if r.now < t.ageAt {
		return
	}
	hello := r.helloInterval()
	t.ageAt = r.now.Add(hello / 2)
	for _, n := range slices.Clone(t.neighbors) {
		n.delivery += (1 - n.delivery) / 16
		n.twoWay = n.twoWay && r.now.Sub(n.reverseAt) <= r.patience(n.whole)
		if r.now.Sub(n.heardAt) > r.patience(n.hello) {
			r.counts[neighborsLost]++
			r.forget(n)
		}
	}
	// A lost destination is remembered until every copy of its route is gone.
	memory := 2 * r.patience(hello*time.Duration(r.tableRounds()))
	t.destinations = slices.DeleteFunc(t.destinations, func(d *destination) bool {
		d.offers = slices.DeleteFunc(d.offers, func(o offer) bool { return r.now.Sub(o.heardAt) > r.patience(o.via.whole) })
		r.selectRoute(d)
		return d.best.via == nil && r.now.Sub(d.lostAt) > memory
	})
}

// nextHop chooses a neighbour other than those to avoid, and says how far the
// packet has to go. Equal paths share the load. With no feasible route it takes
// a backup: that cannot be announced, but the TTL makes it safe to try.
func (r *router) nextHop(to mesher.Node, avoid ...mesher.Node) (next mesher.Node, hops int, ok bool) {
	if route, ok := r.fixed[to]; ok {
		return route.next, int(route.hops), true
	}
	d, _ := r.table.destination(to)
	if d == nil {
		return 0, 0, false
	}
	var equals []offer
	choosy := d.best.via != nil && !slices.Contains(avoid, d.best.via.address)
	for _, o := range d.offers {
		if !r.viable(o) || slices.Contains(avoid, o.via.address) || choosy && !d.feasible(o) {
			continue
		}
		if len(equals) == 0 || o.hops == equals[0].hops && 4*int(o.combined()) >= 3*int(equals[0].combined()) {
			equals = append(equals, o)
		}
	}
	if len(equals) == 0 {
		return 0, 0, false
	}
	burden := func(o offer) float64 {
		return (1 + o.via.used) * (50 + float64(o.via.load)) / float64(1+int(o.combined()))
	}
	chosen := slices.MinFunc(equals, func(a, b offer) int { return cmp.Compare(burden(a), burden(b)) })
	for _, o := range equals {
		o.via.used *= 15.0 / 16
	}
	chosen.via.used++
	return chosen.via.address, int(chosen.hops) + 1, true
}

func (r *router) hasNeighbor() bool {
	return slices.ContainsFunc(r.table.neighbors, (*neighbor).usable)
}
