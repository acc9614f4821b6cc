package classic

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const maxNameRunes = 25

// A book is the contacts that are sensors, or those that are not.
type book struct {
	*server
	sensors bool
}

type contact struct {
	Address string `json:"address"`
	Name    string `json:"name"`
	heard
}

type heard struct {
	LastSNR  *float64 `json:"last_snr"`
	HopCount *uint32  `json:"hop_count"`
}

func (b book) kind() string {
	if b.sensors {
		return "sensor"
	}
	return "contact"
}

func (b book) list(_ http.ResponseWriter, r *http.Request) (any, error) {
	stored, err := b.contacts.ListContacts(r.Context(), &larchv1.ListContactsRequest{})
	if err != nil {
		return nil, err
	}
	list := []contact{}
	if !b.sensors {
		node, _ := b.self(r.Context()) // names are of use while routed is away, too
		list = slices.DeleteFunc([]contact{{Address: node.GetAddress(), Name: "YOU"}, {Address: everyone, Name: "ALL"}}, func(c contact) bool {
			return c.Address == "" || b.find(stored, c.Address) != nil
		})
	}
	peers := b.peers(r.Context())
	for _, c := range stored.GetContacts() {
		if c.GetSensor() == b.sensors {
			list = append(list, contact{c.GetAddress(), c.GetName(), peers[c.GetAddress()]})
		}
	}
	return map[string][]contact{b.kind() + "s": list}, nil
}

func (b book) find(stored *larchv1.ListContactsResponse, address string) *larchv1.Contact {
	for _, c := range stored.GetContacts() {
		if c.GetAddress() == address && c.GetSensor() == b.sensors {
			return c
		}
	}
	return nil
}

// peers says how each address was last heard, as far as routed answers.
func (s *server) peers(ctx context.Context) map[string]heard {
	peers := map[string]heard{}
	note := func(address string, signal *larchv1.Signal, hopCount *uint32) {
		peers[address] = heard{LastSNR: infoOf(signal, "").SNR, HopCount: hopCount}
	}
	if s.speaksFlood() {
		dump, _ := s.flood.DumpFloodQueue(ctx, &larchv1.DumpFloodQueueRequest{})
		for _, peer := range dump.GetPeers() {
			note(peer.GetAddress(), peer.GetSignal(), peer.HopCount)
		}
		return peers
	}
	inbox, _ := s.messages.ListMessages(ctx, &larchv1.ListMessagesRequest{Direction: larchv1.Direction_DIRECTION_IN, PageSize: storedLimit})
	for _, m := range slices.Backward(inbox.GetMessages()) {
		note(m.GetFrom(), m.GetSignal(), relays(m.GetHops()))
	}
	topology, _ := s.node.GetTopology(ctx, &larchv1.GetTopologyRequest{})
	for _, route := range topology.GetRoutes() {
		if peer := peers[route.GetDestination()]; peer.HopCount == nil && !route.GetBackup() {
			peers[route.GetDestination()] = heard{LastSNR: peer.LastSNR, HopCount: relays(route.GetHops())}
		}
	}
	for _, neighbor := range topology.GetNeighbors() {
		note(neighbor.GetAddress(), neighbor.GetSignal(), relays(1))
	}
	return peers
}

func (b book) put(w http.ResponseWriter, r *http.Request) (any, error) {
	f, err := read(w, r, b.kind(), "address", "name")
	if err != nil {
		return nil, err
	}
	address, name := required(f, "address", text), required(f, "name", text)
	if f.err != nil {
		return nil, f.err
	}
	if length := utf8.RuneCountInString(strings.TrimSpace(name)); length > maxNameRunes {
		return nil, invalid("name", "it has %d characters, and the most is %d", length, maxNameRunes)
	}
	b.changing.Lock()
	defer b.changing.Unlock()
	_, err = b.contacts.PutContact(r.Context(), &larchv1.PutContactRequest{Address: address, Name: name, Sensor: b.sensors})
	return nil, err
}

func (b book) remove(w http.ResponseWriter, r *http.Request) (any, error) {
	name, err := readName(w, r, "address")
	if err != nil {
		return nil, err
	}
	address, err := b.protocol.Addresses.Parse(name)
	if err != nil {
		return nil, invalid("address", "%v", err)
	}
	b.changing.Lock()
	defer b.changing.Unlock()
	stored, err := b.contacts.ListContacts(r.Context(), &larchv1.ListContactsRequest{})
	if err != nil {
		return nil, err
	}
	if b.find(stored, string(address)) == nil {
		return nil, core.Refuse(core.NotFound, "address", "no %s is saved for %s", b.kind(), address)
	}
	_, err = b.contacts.DeleteContact(r.Context(), &larchv1.DeleteContactRequest{Address: string(address)})
	return nil, err
}
