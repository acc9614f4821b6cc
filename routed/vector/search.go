package vector

import (
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/mesher"
)

const (
	// Searches are this many hop times apart, and those for one destination twice
	// as far each time, up to longestSearchPause times.
	searchPause        = 8
	longestSearchPause = 32
)

// A search paces the route requests for one destination.
type search struct {
	nextAt mesh.Instant
	pauses time.Duration
}

// seek asks for a route. A lost one needs a newer stamp, so its request is
// flooded. For a node never heard of, only the neighbours are asked, in case an
// update went missing: if they know nothing, nobody does.
func (r *router) seek(to mesher.Node) {
	s, pause := r.searches.values[to], searchPause*r.hopTime()
	if r.now < max(s.nextAt, r.searchAt) || !r.hasNeighbor() {
		return
	}
	if r.now.Sub(s.nextAt) > longestSearchPause*pause {
		s.pauses = 0
	}
	s.pauses = min(max(2*s.pauses, 1), longestSearchPause)
	s.nextAt, r.searchAt = r.now.Add(s.pauses*pause), r.now.Add(pause/2)
	r.searches.put(to, s)
	r.counts[routeRequests]++
	p := r.newPacket(mesher.RouteRequest, to)
	p.NextHop, p.TTL = mesher.Everyone, 1
	if d, _ := r.table.destination(to); d != nil && d.distance > 0 {
		p.Route, p.TTL = &mesher.Route{Destination: to, Hops: mesher.Unreachable, Stamp: d.top}, uint8(r.settings.maxHops)
	}
	r.launch(p, 0, nil)
}

// hearSearch answers a route request if this node's route would do, and
// otherwise passes it on.
func (r *router) hearSearch(p *mesher.Packet) {
	route := mesher.Route{Destination: r.self, Quality: bestQuality, Stamp: r.stamp()}
	if p.Destination != r.self {
		d, _ := r.table.destination(p.Destination)
		if d == nil || d.best.via == nil || d.best.via.address == p.Sender || p.Route != nil && !newerStamp(d.best.stamp, p.Route.Stamp) {
			r.relay(p)
			return
		}
		route = d.route()
	}
	r.counts[routeResponses]++
	r.launch(&mesher.Packet{
		Type: mesher.RouteResponse, Source: r.self, Destination: p.Source, TTL: p.Relays + 1,
		Sequence: p.Sequence, Nonce: p.Nonce, Route: &route, NextHop: p.Sender,
	}, 0, nil)
}

// passResponse sends a response back the way that its request came, with this
// node's own route in it.
func (r *router) passResponse(p *mesher.Packet) bool {
	request, asked := r.passed.values[packetKey{messageKey{p.Destination, p.Sequence, p.Nonce}, mesher.RouteRequest, 0}]
	d, _ := r.table.destination(p.Route.Destination)
	if !asked || d == nil {
		return false
	}
	// A route by way of the asker is one whose poison went missing.
	if n, _ := r.table.neighbor(request.from); n != nil {
		r.withdrawOffer(d, n)
	}
	if d.best.via == nil {
		return false
	}
	// If a shorter route with an older stamp has kept its place, its next stamp
	// is what the asker needs.
	d.wanted = newerStamp(p.Route.Stamp, d.best.stamp)
	from := p.Sender
	p.NextHop, p.Route = request.from, new(d.route())
	return r.launch(p, from, nil)
}

func (r *router) newPacket(kind mesher.Type, to mesher.Node) *mesher.Packet {
	r.sequence++
	return &mesher.Packet{Type: kind, Source: r.self, Destination: to, TTL: uint8(r.settings.maxHops), Sequence: r.sequence, Nonce: r.rand.Uint32()}
}
