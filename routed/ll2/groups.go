package ll2

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	groupLimit = 64
	// A group is saved under groupKey and its name: savedVersion, then its address.
	groupKey     = "group/"
	savedVersion = 1
)

func loadGroups(saved []core.Save) map[string]address {
	groups := make(map[string]address)
	for _, s := range saved {
		if group, ok := strings.CutPrefix(s.Key, groupKey); ok && len(s.Value) == 5 && s.Value[0] == savedVersion {
			groups[group] = address(binary.BigEndian.Uint32(s.Value[1:]))
		}
	}
	return groups
}

// groupName returns the name under which this node has joined a, if it has.
func (r *router) groupName(a address) string {
	for group, joined := range r.groups {
		if joined == a { // no two names share an address
			return group
		}
	}
	return ""
}

func (r *router) isGroup(a address) bool { return a.groupRange() || r.groupName(a) != "" }

func (r *router) call(call core.Call) {
	reply := core.Reply{ID: call.ID}
	switch request := call.Request.(type) {
	case *larchv1.CreateGroupRequest:
		if _, joined := r.groups[request.GetName()]; joined {
			reply.Err = core.Refuse(core.Exists, "name", "this node is already in a group %q", request.GetName())
			break
		}
		reply.Response, reply.Err = r.join(&larchv1.JoinGroupRequest{Name: request.GetName(), Address: request.GetAddress()})
	case *larchv1.JoinGroupRequest:
		reply.Response, reply.Err = r.join(request)
	case *larchv1.LeaveGroupRequest:
		reply.Response, reply.Err = r.leave(request.GetName())
	case *larchv1.ListGroupsRequest:
		list := new(larchv1.ListGroupsResponse)
		for _, group := range slices.Sorted(maps.Keys(r.groups)) {
			list.Groups = append(list.Groups, &larchv1.Group{Name: group, Address: r.groups[group].String()})
		}
		reply.Response = list
	default:
		reply.Err = core.ErrUnsupported
	}
	r.out.Replies = append(r.out.Replies, reply)
}

func (r *router) join(request *larchv1.JoinGroupRequest) (proto.Message, error) {
	group := request.GetName()
	a, err := groupAddress(request)
	if err != nil {
		return nil, err
	}
	current, joined := r.groups[group]
	switch other := r.groupName(a); {
	case joined && (current == a || request.GetAddress() == ""):
		return &larchv1.Group{Name: group, Address: current.String()}, nil
	case joined:
		return nil, core.Refuse(core.Exists, "name", "the group %q is at %s: leave it first", group, current)
	case other != "":
		return nil, core.Refuse(core.Exists, "address", "%s is already the group %q", a, other)
	case a == r.self || r.findNeighbor(a) != nil:
		return nil, core.Refuse(core.Invalid, "address", "%s is a node", a)
	case len(r.groups) >= groupLimit:
		return nil, core.Refuse(core.Exhausted, "", "this node is in %d groups, which is the limit: leave one", groupLimit)
	}
	r.groups[group] = a
	r.loseWhere(func(rt *route) bool { return rt.to == a }) // it was mistaken for a node
	r.out.Saves = append(r.out.Saves, core.Save{Key: groupKey + group, Value: binary.BigEndian.AppendUint32([]byte{savedVersion}, uint32(a))})
	return &larchv1.Group{Name: group, Address: a.String()}, nil
}

// groupAddress returns the address asked for, or else one that follows from the
// name, so that knowing the name is enough to join.
func groupAddress(request *larchv1.JoinGroupRequest) (address, error) {
	switch {
	case request.GetName() == "":
		return 0, core.Refuse(core.Invalid, "name", "a group needs a name")
	case request.GetSecret() != "":
		return 0, core.Refuse(core.Unsupported, "secret", "ll2 groups are not encrypted and have no secret; use --protocol tree")
	case request.GetAddress() == "":
		sum := sha256.Sum256([]byte(request.GetName()))
		return firstGroup + address(binary.BigEndian.Uint32(sum[:]))%(tableCast-firstGroup), nil
	}
	a, err := parseAddress(request.GetAddress())
	switch {
	case err != nil:
		return 0, core.Refuse(core.Invalid, "address", "%v", err)
	case a.reserved():
		return 0, core.Refuse(core.Invalid, "address", "%s is reserved", a)
	}
	return a, nil
}

func (r *router) leave(group string) (proto.Message, error) {
	if _, joined := r.groups[group]; !joined {
		return nil, core.Refuse(core.NotFound, "name", "this node is in no group %q", group)
	}
	delete(r.groups, group)
	r.out.Saves = append(r.out.Saves, core.Save{Key: groupKey + group})
	return &larchv1.LeaveGroupResponse{}, nil
}
