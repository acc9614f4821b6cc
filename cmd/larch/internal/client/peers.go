package client

import (
	"context"
	"slices"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// RecentMessages is how many messages are searched for the nodes at their ends.
const RecentMessages = 1000

// A Source is a way in which a node knows of another.
type Source string

// The sources, nearest first.
const (
	FromSelf      Source = "self"
	FromNeighbors Source = "neighbor"
	FromRoutes    Source = "route"
	FromRoot      Source = "root"
	FromDirectory Source = "directory"
	FromMessages  Source = "messages"
	FromContacts  Source = "contact"
)

// A Peer is all that a node knows of one address.
type Peer struct {
	Address, TreeAddress string
	Sources              []Source
	Neighbor             *larchv1.Neighbor
	Routes               []*larchv1.Route
}

// Peers returns every node that the node knows of: itself, then the nearest.
func (b *Book) Peers(ctx context.Context) ([]*Peer, error) {
	var peers []*Peer
	byAddress := map[string]*Peer{}
	add := func(address string, source Source) *Peer {
		// The tree may know only the start of its root's address.
		if address == "" || b.Literal(address) != address || !IsNode(address) {
			return &Peer{}
		}
		peer := byAddress[address]
		if peer == nil {
			peer = &Peer{Address: address}
			byAddress[address], peers = peer, append(peers, peer)
		}
		if !slices.Contains(peer.Sources, source) && (source == FromRoot || !slices.Contains(peer.Sources, FromSelf)) {
			peer.Sources = append(peer.Sources, source)
		}
		return peer
	}
	topology, err := b.client.GetTopology(ctx, &larchv1.GetTopologyRequest{})
	if err != nil {
		return nil, err
	}
	add(b.Node.GetAddress(), FromSelf).TreeAddress = topology.GetTree().GetTreeAddress()
	for _, neighbor := range topology.GetNeighbors() {
		peer := add(neighbor.GetAddress(), FromNeighbors)
		peer.Neighbor, peer.TreeAddress = neighbor, neighbor.GetTreeAddress()
	}
	for _, route := range topology.GetRoutes() {
		peer := add(route.GetDestination(), FromRoutes)
		peer.Routes = append(peer.Routes, route)
	}
	add(topology.GetTree().GetRoot(), FromRoot)
	directory, _ := b.client.GetDirectoryStatus(ctx, &larchv1.GetDirectoryStatusRequest{}) // most protocols have none
	for _, entry := range directory.GetEntries() {
		if peer := add(entry.GetAddress(), FromDirectory); peer.TreeAddress == "" {
			peer.TreeAddress = entry.GetTreeAddress()
		}
	}
	_, err = b.client.Messages(ctx, &larchv1.ListMessagesRequest{}, RecentMessages, func(message *larchv1.Message) {
		add(message.GetFrom(), FromMessages)
		add(message.GetTo(), FromMessages)
	})
	for _, contact := range b.Contacts {
		add(contact.GetAddress(), FromContacts)
	}
	return peers, err
}
