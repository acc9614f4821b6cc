package vector

import (
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	corruptFrames = iota
	foreignFrames
	addressConflicts
	updatesSent
	updatesHeard
	routesLost
	neighborsLost
	routeRequests
	routeResponses
	tableFull
	forwarded
	repeatedFrames
	duplicateMessages
	hopRetries
	hopFailures
	reroutes
	messageRetries
	noRoute
	ttlExpired
	queueFull
	framesRefused
	notStored
	counterCount
)

var counterNames = [counterCount]string{
	corruptFrames: "corrupt_frames", foreignFrames: "foreign_frames", addressConflicts: "address_conflicts",
	updatesSent: "updates_sent", updatesHeard: "updates_heard", routesLost: "routes_lost", neighborsLost: "neighbors_lost",
	routeRequests: "route_requests", routeResponses: "route_responses", tableFull: "table_full",
	forwarded: "forwarded", repeatedFrames: "repeated_frames", duplicateMessages: "duplicate_messages",
	hopRetries: "hop_retries", hopFailures: "hop_failures", reroutes: "reroutes", messageRetries: "message_retries",
	noRoute: "no_route", ttlExpired: "ttl_expired", queueFull: "queue_full", framesRefused: "frames_refused", notStored: "not_stored",
}

func (r *router) Topology(now mesh.Instant) *larchv1.Topology {
	hello := r.helloInterval()
	topology := &larchv1.Topology{Joined: r.hasNeighbor(), Details: []*larchv1.Detail{
		{Name: "hello_interval", Value: hello.Round(time.Second).String()},
		{Name: "table_interval", Value: (hello * time.Duration(r.tableRounds())).Round(time.Second).String()},
	}}
	for _, n := range r.table.neighbors {
		quality := n.quality
		if n.twoWay {
			quality = float64(n.linkQuality())
		}
		topology.Neighbors = append(topology.Neighbors, &larchv1.Neighbor{
			Address: n.address.String(), Usable: n.usable(), Quality: quality / bestQuality,
			Signal: &larchv1.Signal{Rssi: n.signal.RSSI, Snr: n.signal.SNR}, LastHeard: durationpb.New(now.Sub(n.heardAt)),
		})
	}
	var backups []*larchv1.Route
	for to, route := range r.fixed {
		topology.Routes = append(topology.Routes, &larchv1.Route{Destination: to.String(), NextHop: route.next.String(), Hops: uint32(route.hops), Permanent: true})
	}
	for _, d := range r.table.destinations {
		_, overridden := r.fixed[d.address]
		for _, o := range d.offers {
			route := &larchv1.Route{
				Destination: d.address.String(), NextHop: o.via.address.String(), Hops: uint32(o.hops) + 1,
				Quality: float64(o.combined()) / bestQuality, Age: durationpb.New(now.Sub(o.heardAt)), Backup: overridden || o.via != d.best.via,
			}
			if !route.GetBackup() {
				topology.Routes = append(topology.Routes, route)
			} else if r.viable(o) {
				backups = append(backups, route)
			}
		}
	}
	topology.Routes = append(topology.Routes, backups...)
	slices.SortStableFunc(topology.Routes, func(a, b *larchv1.Route) int { return strings.Compare(a.GetDestination(), b.GetDestination()) })
	for i, count := range r.counts {
		topology.Counters = append(topology.Counters, &larchv1.Counter{Name: counterNames[i], Value: count})
	}
	return topology
}
