package client

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/larchmesh/larch/cmd/larch/internal/display"
	"github.com/larchmesh/larch/mesh"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/routed/protocols"
	"github.com/larchmesh/larch/services/textfile"
)

const (
	// minPrefix keeps a stray word such as "a" from naming a node.
	minPrefix = 4
	// shortDigits is how much of a long address or id a list shows.
	shortDigits   = 8
	maxCandidates = 20
)

// A Book turns what users type into addresses, and addresses into names.
type Book struct {
	Node     *larchv1.Node
	Contacts []*larchv1.Contact

	client *Client
	format mesh.AddressFormat
}

// Book reads the node's address and contacts.
func (c *Client) Book(ctx context.Context) (*Book, error) {
	node, err := c.GetNode(ctx, &larchv1.GetNodeRequest{})
	if err != nil {
		return nil, err
	}
	protocol, err := protocols.Find(node.GetProtocol())
	if err != nil {
		return nil, fmt.Errorf("the node is newer than this program: %w", err)
	}
	contacts, err := c.ListContacts(ctx, &larchv1.ListContactsRequest{})
	return &Book{Node: node, Contacts: contacts.GetContacts(), client: c, format: protocol.Addresses}, err
}

// Short returns the start of a long address or id, which is enough to type.
func Short(id string) string { return id[:min(len(id), shortDigits)] }

// Name returns the name of the contact with that address, or nothing.
func (b *Book) Name(address string) string {
	for _, contact := range b.Contacts {
		if contact.GetAddress() == address {
			return contact.GetName()
		}
	}
	return ""
}

// Label names a destination briefly.
func (b *Book) Label(destination string) string {
	if !IsNode(destination) {
		return destination
	}
	return cmp.Or(b.Name(destination), Short(destination))
}

// Describe names a destination in full.
func (b *Book) Describe(destination string) string {
	if name := b.Name(destination); name != "" {
		return name + " (" + destination + ")"
	}
	return destination
}

// IsNode is false for a group and for a broadcast.
func IsNode(destination string) bool {
	return destination != mesh.Broadcast && !strings.HasPrefix(destination, mesh.GroupPrefix)
}

// Literal returns the destination that a text spells out in full, or nothing.
func (b *Book) Literal(text string) string {
	if destination, err := b.format.ParseDestination(text); err == nil {
		return destination
	}
	return ""
}

// Named returns the addresses of the contacts with that name, in any letter case.
func (b *Book) Named(name string) (addresses []string) {
	for _, contact := range b.Contacts {
		if strings.EqualFold(asTyped(contact.GetName()), asTyped(name)) {
			addresses = append(addresses, contact.GetAddress())
		}
	}
	return addresses
}

// asTyped undoes what a phone or a spreadsheet does to a name and a keyboard
// cannot: no-break spaces, curly apostrophes and accents apart from their letters.
func asTyped(name string) string {
	return norm.NFC.String(strings.ReplaceAll(strings.Join(strings.Fields(name), " "), "’", "'"))
}

// Resolve returns the destination that a text means. A full address wins, then
// the name of a contact or group, then the start of an address that the node knows.
func (b *Book) Resolve(ctx context.Context, text string) (string, error) {
	if destination := b.Literal(text); destination != "" {
		return destination, nil
	}
	lower := strings.ToLower(strings.TrimSpace(text))
	matches, groups := b.Named(text), b.Groups(ctx)
	if slices.Contains(groups, lower) {
		matches = append(matches, mesh.GroupPrefix+lower)
	}
	prefix := strings.ReplaceAll(strings.TrimPrefix(lower, "0x"), ":", "")
	isPrefix := len(matches) == 0 && prefix != "" && strings.Trim(prefix, "0123456789abcdef") == ""
	if isPrefix {
		peers, err := b.Peers(ctx)
		if err != nil {
			return "", err
		}
		for _, peer := range peers {
			if strings.HasPrefix(peer.Address, prefix) {
				matches = append(matches, peer.Address)
			}
		}
	}
	switch {
	case len(matches) == 0:
		return "", b.unknown(text, groups, isPrefix)
	case len(matches) > 1:
		for i, address := range matches {
			matches[i] = strings.TrimSpace(address + "  " + b.Name(address))
		}
		return "", ambiguous(text, matches)
	case isPrefix && len(prefix) < minPrefix:
		return "", Errorf(BadInput, "%q is too short to be safe: give at least %d digits, as in %s", text, minPrefix, Short(matches[0]))
	}
	return matches[0], nil
}

// Groups returns the names of the node's groups, if it can have any.
func (b *Book) Groups(ctx context.Context) (names []string) {
	if b.Node.GetCapabilities().GetGroups() {
		list, _ := b.client.ListGroups(ctx, &larchv1.ListGroupsRequest{}) // "group:NAME" works without
		for _, group := range list.GetGroups() {
			names = append(names, group.GetName())
		}
	}
	return names
}

func (b *Book) unknown(text string, groups []string, isPrefix bool) error {
	names := append(groups, mesh.Broadcast)
	for _, contact := range b.Contacts {
		names = append(names, strings.ToLower(contact.GetName()))
	}
	problem := fmt.Sprintf("%.64q is neither a contact nor an address (%s)", text, b.format)
	if isPrefix && (b.format == mesh.Hex128 || b.format == mesh.Hex32) {
		problem += ", and this node knows none that starts so"
	}
	if nearest := textfile.Nearest(strings.ToLower(text), names); nearest != "" {
		return Errorf(BadInput, "%s; did you mean %q?", problem, nearest)
	}
	return Errorf(BadInput, "%s.\n'larch nodes' lists the known nodes, and 'larch status' on another node shows its address.", problem)
}

func ambiguous(text string, candidates []string) error {
	message := fmt.Sprintf("%.64q is ambiguous; give one of:", text)
	slices.Sort(candidates)
	for _, candidate := range candidates[:min(len(candidates), maxCandidates)] {
		message += "\n  " + display.Escape(candidate)
	}
	if len(candidates) > maxCandidates {
		message += fmt.Sprintf("\n  and %d more", len(candidates)-maxCandidates)
	}
	return &Error{BadInput, message}
}
