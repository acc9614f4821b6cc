package vector

import (
	"encoding/binary"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/mesher"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	maxGroups = 64
	// A group's key is groupPrefix and its name. The value is savedVersion and
	// its address.
	groupPrefix = name + "/group/"
)

var groupName = regexp.MustCompile(`^[a-z0-9][a-z0-9._-]{0,31}$`)

func (r *router) loadGroups(saved []core.Save) error {
	for _, save := range saved {
		if group, ok := strings.CutPrefix(save.Key, groupPrefix); ok {
			if len(save.Value) != 3 || save.Value[0] != savedVersion {
				return unreadable(save)
			}
			r.groups[group] = mesher.Node(binary.BigEndian.Uint16(save.Value[1:]))
		}
	}
	return nil
}

// groupAt finds the group with an address. No two of a node's share one.
func (r *router) groupAt(address mesher.Node) (string, bool) {
	for group, other := range r.groups {
		if other == address {
			return group, true
		}
	}
	return "", false
}

// addGroup creates or joins a group, which on the air is the same thing.
// Joining again changes nothing.
func (r *router) addGroup(group, addressText, secret string, create bool) (*larchv1.Group, *core.Refusal) {
	if !groupName.MatchString(group) {
		return nil, core.Refuse(core.Invalid, "name", "%.40q is not 1 to 32 lower-case letters, digits, dots, dashes and underscores", group)
	}
	if secret != "" {
		return nil, core.Refuse(core.Unsupported, "secret", "groups of the %s protocol have no secret and are not encrypted; use --protocol tree", name)
	}
	address := derive([]byte(group))
	if strings.TrimSpace(addressText) != "" {
		var err error
		if address, err = parseNode(addressText); err != nil {
			return nil, core.Refuse(core.Invalid, "address", "%v", err)
		}
	}
	existing, member := r.groups[group]
	other, taken := r.groupAt(address)
	switch {
	case member && (create || existing != address):
		return nil, core.Refuse(core.Exists, "name", "this node is in group %q already, at address %s", group, existing)
	case member:
	case taken:
		return nil, core.Refuse(core.Exists, "address", "group %q has the address %s already: give another", other, address)
	case len(r.groups) >= maxGroups:
		return nil, core.Refuse(core.Exhausted, "", "a node can be in at most %d groups: leave one first", maxGroups)
	default:
		r.groups[group] = address
		r.out.Saves = append(r.out.Saves, core.Save{Key: groupPrefix + group, Value: binary.BigEndian.AppendUint16([]byte{savedVersion}, uint16(address))})
	}
	return &larchv1.Group{Name: group, Address: address.String()}, nil
}

func (r *router) leaveGroup(group string) *core.Refusal {
	if _, member := r.groups[group]; !member {
		return core.Refuse(core.NotFound, "name", "this node is in no group %.40q", group)
	}
	delete(r.groups, group)
	r.out.Saves = append(r.out.Saves, core.Save{Key: groupPrefix + group})
	return nil
}

func (r *router) listGroups() *larchv1.ListGroupsResponse {
	list := new(larchv1.ListGroupsResponse)
	for _, group := range slices.Sorted(maps.Keys(r.groups)) {
		list.Groups = append(list.Groups, &larchv1.Group{Name: group, Address: r.groups[group].String()})
	}
	return list
}
