package tree

import (
	"slices"
	"strconv"
	"strings"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

type counters struct {
	foreign, corrupt, forged, replays, duplicates          uint64
	forwarded, refused, undeliverable, hopRetries, retries uint64
}

func (r *router) Topology(now mesh.Instant) *larchv1.Topology {
	place, parent, c, t := r.tree.Place(), r.tree.Parent(), r.counters, r.tree.Counters()
	topology := &larchv1.Topology{
		Joined: place.Placed && len(r.tree.Edges()) > 0,
		Tree:   &larchv1.TreePlace{Root: r.nameOf(place.Root), TreeSize: uint32(place.Size), SubtreeSize: uint32(r.tree.Subtree())},
		Counters: []*larchv1.Counter{
			{Name: "foreign_frames", Value: c.foreign}, {Name: "corrupt_frames", Value: c.corrupt},
			{Name: "forged_frames", Value: c.forged + t.BadPulses}, {Name: "replayed_frames", Value: c.replays + t.ReplayedPulses},
			{Name: "duplicate_frames", Value: c.duplicates}, {Name: "packets_forwarded", Value: c.forwarded},
			{Name: "packets_refused", Value: c.refused}, {Name: "packets_undeliverable", Value: c.undeliverable},
			{Name: "hop_retries", Value: c.hopRetries}, {Name: "message_retries", Value: c.retries},
			{Name: "neighbors_lost", Value: t.NeighborsLost}, {Name: "neighbors_refused", Value: t.NeighborsRefused},
			{Name: "parent_changes", Value: t.ParentChanges}, {Name: "root_changes", Value: t.RootChanges},
			{Name: "fraud_accusations", Value: t.Accusations},
		},
		Details: []*larchv1.Detail{
			{Name: "private", Value: strconv.FormatBool(r.network.Overhead() > 0)},
			{Name: "peers", Value: strconv.Itoa(len(r.peers.all))},
			{Name: "flows", Value: strconv.Itoa(len(r.flows.order))},
			{Name: "packets", Value: strconv.Itoa(len(r.relay.packets))},
		},
	}
	if parent != nil {
		topology.Tree.Parent = string(parent.ID.Address())
	}
	if place.Placed {
		topology.Tree.TreeAddress, topology.Tree.Depth = place.Path.String(), uint32(len(place.Path))
		topology.Tree.SubtreeKeys, topology.Tree.OwnKeys = keyRange(place.Keys), keyRange(place.OwnKeys)
	}
	for _, id := range r.tree.Distrusted(now) {
		topology.Tree.Distrusted = append(topology.Tree.Distrusted, string(id.Address()))
	}
	for _, n := range r.tree.Neighbors() {
		neighbor := &larchv1.Neighbor{
			Address: string(n.ID.Address()), Usable: n.Usable(), Quality: r.tree.Quality(n),
			Signal: &larchv1.Signal{Rssi: n.Signal.RSSI, Snr: n.Signal.SNR}, LastHeard: durationpb.New(now.Sub(n.HeardAt)),
		}
		if path, placed := n.Path(); placed {
			neighbor.TreeAddress = path.String()
		}
		if n == parent {
			neighbor.Role = larchv1.NeighborRole_NEIGHBOR_ROLE_PARENT
		} else if r.tree.Slot(n) != 0 {
			neighbor.Role = larchv1.NeighborRole_NEIGHBOR_ROLE_CHILD
		}
		topology.Neighbors = append(topology.Neighbors, neighbor)
	}
	slices.SortFunc(topology.Neighbors, func(a, b *larchv1.Neighbor) int { return strings.Compare(a.GetAddress(), b.GetAddress()) })
	return topology
}
