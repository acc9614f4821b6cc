package tree

import (
	"encoding/base32"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/routed/tree/internal/seal"
)

const (
	maxGroups   = 64
	groupFormat = 1
)

// A group is a secret that this node holds. Its name is this node's own.
type group struct {
	name, secret string
	keys         seal.Group
}

func (g *group) describe() *larchv1.Group {
	return &larchv1.Group{Name: g.name, Address: fmt.Sprintf("%04x", g.keys.Tag), Encrypted: true}
}

func (r *router) call(call core.Call) {
	var response proto.Message
	var err error
	switch request := call.Request.(type) {
	case *larchv1.PingRequest:
		err = r.startProbe(request.GetTo(), probeCall{id: call.ID})
	case *larchv1.TracerouteRequest:
		if request.HopLimit != nil {
			err = core.Refuse(core.Unsupported, "hop_limit", "the tree protocol has no hop limit")
			break
		}
		err = r.startProbe(request.GetTo(), probeCall{id: call.ID, trace: true, urgent: request.GetUrgent()})
	case *larchv1.CreateGroupRequest:
		response, err = r.createGroup(request)
	case *larchv1.JoinGroupRequest:
		response, err = r.joinGroup(request.GetName(), strings.TrimSpace(request.GetSecret()), request.GetAddress())
	case *larchv1.LeaveGroupRequest:
		response, err = new(larchv1.LeaveGroupResponse), r.leaveGroup(request.GetName())
	case *larchv1.ListGroupsRequest:
		list := new(larchv1.ListGroupsResponse)
		for _, g := range r.groups {
			list.Groups = append(list.Groups, g.describe())
		}
		response = list
	case *larchv1.SetGroupMemberRequest:
		err = core.Refuse(core.Unsupported, "", "the tree protocol keeps no member lists: whoever has the secret joins; use --protocol hub for that")
	default:
		err = core.ErrUnsupported
	}
	if err != nil {
		r.out.Replies = append(r.out.Replies, core.Reply{ID: call.ID, Err: err})
	} else if response != nil {
		r.out.Replies = append(r.out.Replies, core.Reply{ID: call.ID, Response: response})
	}
}

func (r *router) group(name string) *group {
	if i := slices.IndexFunc(r.groups, func(g *group) bool { return g.name == name }); i >= 0 {
		return r.groups[i]
	}
	return nil
}

func (r *router) createGroup(request *larchv1.CreateGroupRequest) (*larchv1.Group, error) {
	random := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, r.rand.Uint64()), r.rand.Uint64())
	secret := strings.ToLower(base32.StdEncoding.WithPadding(base32.NoPadding).EncodeToString(random))
	created, err := r.joinGroup(request.GetName(), secret, request.GetAddress())
	if err == nil {
		created.Secret = secret
	}
	return created, err
}

func (r *router) joinGroup(name, secret, address string) (*larchv1.Group, error) {
	keys, err := seal.NewGroup(secret)
	twin := slices.IndexFunc(r.groups, func(g *group) bool { return g.secret == secret })
	switch {
	case address != "":
		return nil, core.Refuse(core.Invalid, "address", "the tree protocol derives a group's address from its secret")
	case err != nil:
		return nil, core.Refuse(core.Invalid, "secret", "%v", err)
	case twin >= 0 && r.groups[twin].name == name:
		return r.groups[twin].describe(), nil
	case twin >= 0:
		return nil, core.Refuse(core.Exists, "secret", "this node is in that group already, as %q", r.groups[twin].name)
	case r.group(name) != nil:
		return nil, core.Refuse(core.Exists, "name", "this node is in another group named %q", name)
	case len(r.groups) >= maxGroups:
		return nil, core.Refuse(core.Exhausted, "", "this node is in %d groups, which is the limit", maxGroups)
	}
	g := &group{name: name, secret: secret, keys: keys}
	r.groups = append(r.groups, g)
	slices.SortFunc(r.groups, func(a, b *group) int { return strings.Compare(a.name, b.name) })
	r.save(groupKeyPrefix+name, append([]byte{groupFormat}, secret...))
	return g.describe(), nil
}

func (r *router) leaveGroup(name string) error {
	left := r.group(name)
	if left == nil {
		return core.Refuse(core.NotFound, "name", "this node is in no group named %q", name)
	}
	r.groups = slices.DeleteFunc(r.groups, func(g *group) bool { return g == left })
	r.save(groupKeyPrefix+name, nil)
	return nil
}

func (r *router) restoreGroup(name string, saved []byte) error {
	if len(saved) == 0 || saved[0] != groupFormat {
		return errors.New("it is damaged, or from a newer release")
	}
	keys, err := seal.NewGroup(string(saved[1:]))
	r.groups = append(r.groups, &group{name: name, secret: string(saved[1:]), keys: keys})
	return err
}
