package hub

import (
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	countCorrupt = iota
	countForeign
	countStrangers
	countDuplicates
	countForwarded
	countDropped
	countQueueFull
	countRepeats
	countLinkFailures
	countErrorsSent
	countErrorsReceived
	countIncomplete
	countMalformed
	countSearches
	countParentsFailed
	countParentsLost
	countMoves
	countRejected
	countRegistrations
	countRefusals
	countDisconnects
)

var counterNames = [...]string{
	countCorrupt: "corrupt_frames", countForeign: "foreign_frames", countStrangers: "stranger_frames",
	countDuplicates: "duplicates", countForwarded: "packets_forwarded", countDropped: "packets_dropped",
	countQueueFull: "queue_overflows", countRepeats: "frames_repeated", countLinkFailures: "link_failures",
	countErrorsSent: "errors_sent", countErrorsReceived: "errors_received",
	countIncomplete: "commands_incomplete", countMalformed: "commands_malformed",
	countSearches: "parent_searches", countParentsFailed: "parent_tests_failed", countParentsLost: "parents_lost",
	countMoves: "parent_changes", countRejected: "rejections_received",
	countRegistrations: "registrations_accepted", countRefusals: "registrations_refused", countDisconnects: "endpoints_disconnected",
}

// neighborMemory is how long a node that is neither parent nor child stays listed.
const neighborMemory = 6 * time.Hour

func (r *router) Topology(now mesh.Instant) *larchv1.Topology {
	t := &larchv1.Topology{Joined: r.joined(), Tree: &larchv1.TreePlace{SubtreeSize: uint32(1 + r.countRoutes())}, Details: r.details()}
	if r.joined() {
		t.Tree.Root, t.Tree.Depth = string(address(hubID)), uint32(r.level)
	}
	if r.isHub() {
		t.Tree.TreeSize = t.GetTree().GetSubtreeSize()
	} else if r.joined() {
		t.Tree.Parent = string(address(r.parent))
		t.Routes = append(t.Routes, r.describeRoute(now, hubID, route{via: r.parent, hops: r.level, since: r.upkeep.contact}))
	}
	for id := range uint8(nobody) {
		if n := r.neighbors[id]; r.isFamily(id) || n.known && now.Sub(n.heard) < neighborMemory {
			t.Neighbors = append(t.Neighbors, r.describeNeighbor(now, id))
		}
		if r.routes[id].valid {
			t.Routes = append(t.Routes, r.describeRoute(now, id, r.routes[id]))
		}
	}
	for i, name := range counterNames {
		t.Counters = append(t.Counters, &larchv1.Counter{Name: name, Value: r.counters[i]})
	}
	return t
}

func (r *router) describeRoute(now mesh.Instant, to uint8, rt route) *larchv1.Route {
	return &larchv1.Route{
		Destination: string(address(to)), NextHop: string(address(rt.via)), Hops: uint32(rt.hops),
		Quality: 1 - r.neighbors[rt.via].loss, Age: durationpb.New(now.Sub(rt.since)),
	}
}

func (r *router) describeNeighbor(now mesh.Instant, id uint8) *larchv1.Neighbor {
	n := r.neighbors[id]
	described := &larchv1.Neighbor{Address: string(address(id)), Usable: r.registered && r.isFamily(id)}
	if id == r.parent {
		described.Role = larchv1.NeighborRole_NEIGHBOR_ROLE_PARENT
	} else if r.child(id) != nil {
		described.Role = larchv1.NeighborRole_NEIGHBOR_ROLE_CHILD
	}
	if described.GetUsable() {
		described.Quality = 1 - n.loss
	}
	if n.known {
		described.LastHeard = durationpb.New(now.Sub(n.heard))
		if !r.timing.pipes {
			described.Signal = signalProto(&n.signal)
		}
	}
	return described
}

func (r *router) details() (details []*larchv1.Detail) {
	add := func(name, value string) { details = append(details, &larchv1.Detail{Name: name, Value: value}) }
	add("network", strconv.Itoa(int(r.network())))
	if !r.isHub() {
		add("role", "endpoint")
		if !r.joined() {
			add("problem", r.whyNotJoined())
		}
		return details
	}
	add("role", "hub")
	var absent []string
	given := 0
	for id, m := range r.registry.members {
		if m == nil {
			continue
		}
		if given++; !r.routes[id].valid {
			absent = append(absent, strconv.Itoa(id))
		}
	}
	add("ids_free", strconv.Itoa(maxEndpoints-given))
	add("absent", strings.Join(absent, " "))
	add("ping_round", (r.pingGap() * time.Duration(max(r.countRoutes(), 1))).Round(time.Second).String())
	add("group_changes_unconfirmed", strconv.Itoa(len(r.groups.untold)))
	return details
}
