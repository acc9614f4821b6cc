package hub

import (
	"cmp"
	"regexp"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// changesAtOnce is how many changes of membership the hub sends before it waits.
const changesAtOnce = 8

var groupName = regexp.MustCompile(`^[a-z0-9][a-z0-9._-]*$`)

// groups holds every group at the hub, and at an endpoint those that it is in.
type groups struct {
	byNumber [256]*group
	// untold are the changes that their endpoints have not confirmed: at most one
	// for each group and endpoint.
	untold []*change
}

type group struct {
	Name    string  `json:"name"`
	Members []uint8 `json:"members,omitempty"` // sorted; only at the hub
}

type change struct {
	group, member uint8
	tries         int
	due           mesh.Instant
}

func (r *router) inGroup(number uint8) bool {
	return number == nobody || r.groups.byNumber[number] != nil && (!r.isHub() || r.isMember(number, hubID))
}

func (r *router) isMember(number, id uint8) bool {
	g := r.groups.byNumber[number]
	return g != nil && slices.Contains(g.Members, id)
}

func (r *router) groupNamed(name string) (number uint8, ok bool) {
	i := slices.IndexFunc(r.groups.byNumber[:], func(g *group) bool { return g != nil && g.Name == name })
	return uint8(i), i >= 0
}

// groupNumber finds a destination. By its number, any node can write to any group.
func (r *router) groupNumber(name string) (uint8, error) {
	if number, ok := r.groupNamed(name); ok {
		return number, nil
	}
	if number, err := parseID("to", name); err == nil && (!r.isHub() || r.groups.byNumber[number] != nil) {
		return number, nil
	}
	if r.isHub() {
		return 0, core.Refuse(core.NotFound, "to", "there is no group %.40q: create it first", name)
	}
	return 0, core.Refuse(core.NotFound, "to", "this node is in no group %.40q: have the hub add it, or give the group's number", name)
}

func (r *router) listGroups() *larchv1.ListGroupsResponse {
	list := new(larchv1.ListGroupsResponse)
	for number, g := range r.groups.byNumber {
		if g != nil {
			list.Groups = append(list.Groups, describeGroup(uint8(number), g))
		}
	}
	slices.SortStableFunc(list.Groups, func(a, b *larchv1.Group) int { return strings.Compare(a.GetName(), b.GetName()) })
	return list
}

func describeGroup(number uint8, g *group) *larchv1.Group {
	described := &larchv1.Group{Name: g.Name, Address: string(address(number))}
	for _, id := range g.Members {
		described.Members = append(described.Members, string(address(id)))
	}
	return described
}

// manageGroup serves a request to change the group of that name.
func (r *router) manageGroup(name string, request proto.Message) (proto.Message, error) {
	if !r.isHub() {
		return nil, core.Refuse(core.Precondition, "", "in the hub protocol only the hub (node 0) manages groups: create the group and set its members there")
	}
	number, exists := r.groupNamed(name)
	if create, ok := request.(*larchv1.CreateGroupRequest); ok {
		if exists {
			return nil, core.Refuse(core.Exists, "name", "there is a group %q already", name)
		}
		return r.createGroup(name, create.GetAddress())
	}
	if !exists {
		return nil, core.Refuse(core.NotFound, "name", "there is no group %.40q", name)
	}
	g := r.groups.byNumber[number]
	switch request := request.(type) {
	case *larchv1.JoinGroupRequest:
		if request.GetSecret() != "" {
			return nil, core.Refuse(core.Unsupported, "secret", "the hub protocol's groups have no secret; use --protocol tree")
		}
		if given, err := parseID("address", request.GetAddress()); request.GetAddress() != "" && (err != nil || given != number) {
			return nil, core.Refuse(core.Invalid, "address", "group %q has the number %d", name, number)
		}
		r.setMember(number, hubID, true)
	case *larchv1.SetGroupMemberRequest:
		id, err := parseID("member", request.GetMember())
		if err != nil {
			return nil, err
		}
		if id != hubID && r.registry.members[id] == nil && !request.GetRemove() {
			return nil, core.Refuse(core.NotFound, "member", "no endpoint has registered as node %d", id)
		}
		r.setMember(number, id, !request.GetRemove())
	default:
		r.setMember(number, hubID, false)
		return new(larchv1.LeaveGroupResponse), nil
	}
	return describeGroup(number, g), nil
}

func (r *router) createGroup(name, wanted string) (proto.Message, error) {
	if !groupName.MatchString(name) || len(name) > maxGroupName {
		return nil, core.Refuse(core.Invalid, "name", "want up to %d lower-case letters, digits, dots, dashes and underscores, as the name must fit one packet", maxGroupName)
	}
	number := uint8(slices.Index(r.groups.byNumber[1:], nil) + 1)
	if wanted != "" {
		var err error
		if number, err = parseID("address", wanted); err != nil {
			return nil, err
		}
	}
	if number == nobody {
		return nil, core.Refuse(core.Exhausted, "", "all %d group numbers are in use", maxEndpoints)
	}
	if other := r.groups.byNumber[number]; other != nil {
		return nil, core.Refuse(core.Exists, "address", "group %q has the number %d already", other.Name, number)
	}
	r.groups.byNumber[number] = &group{Name: name}
	r.setMember(number, hubID, true)
	return describeGroup(number, r.groups.byNumber[number]), nil
}

// setMember changes a group at the hub. A group ends with its last member.
func (r *router) setMember(number, id uint8, in bool) {
	g := r.groups.byNumber[number]
	if in == r.isMember(number, id) {
		return
	}
	if g.Members = without(g.Members, id); in {
		g.Members = append(g.Members, id)
		slices.Sort(g.Members)
	}
	if len(g.Members) == 0 {
		r.groups.byNumber[number] = nil
	}
	r.saveGroup(number)
	if id != hubID {
		r.markUntold(number, id)
	}
}

func (r *router) untold(number, id uint8) *change {
	return find(r.groups.untold, func(c *change) bool { return c.group == number && c.member == id })
}

func (r *router) markUntold(number, id uint8) {
	r.groups.untold = append(without(r.groups.untold, r.untold(number, id)), &change{group: number, member: id, due: r.after(0)})
	r.saveUntold(id)
}

// retellGroups tells a new holder of an id which groups it is in.
func (r *router) retellGroups(id uint8) {
	for number := range uint8(nobody) {
		if r.isMember(number, id) {
			r.markUntold(number, id)
		}
	}
}

func (r *router) leaveAllGroups(id uint8) {
	for number := range uint8(nobody) {
		if r.isMember(number, id) {
			r.setMember(number, id, false)
		}
	}
}

// hurryGroups looks at the untold changes again, as one may have a route now.
func (r *router) hurryGroups() {
	if len(r.groups.untold) > 0 {
		r.wake = r.now
	}
}

func (r *router) tickGroups() {
	awaited := 0
	for _, c := range r.groups.untold {
		if c.tries == 1 && c.due > r.now {
			awaited++
		}
	}
	for _, c := range r.groups.untold {
		if !r.routes[c.member].valid || !r.due(c.due) {
			continue
		}
		if awaited++; awaited > changesAtOnce {
			r.after(r.timing.verdict(0))
			continue
		}
		c.due = r.after(r.timing.verdict(r.distance(c.member)) << min(c.tries, 6))
		c.tries++
		r.send(pack(c.member, r.membershipOf(c.group, c.member)))
	}
}

func (r *router) membershipOf(number, id uint8) membership {
	b := membership{Add: r.isMember(number, id), Group: number}
	if b.Add {
		copy(b.Name[:], r.groups.byNumber[number].Name)
	}
	return b
}

func (r *router) onMembership(b membership) {
	switch id := b.ConfirmedBy; {
	case b.Group == nobody || id == nobody || r.isHub() == (id == hubID):
		r.counters[countCorrupt]++
	case r.isHub():
		// Packets can overtake each other, so an echo may be of an earlier change.
		if b.ConfirmedBy = hubID; b != r.membershipOf(b.Group, id) {
			r.markUntold(b.Group, id)
		} else if c := r.untold(b.Group, id); c != nil {
			r.groups.untold = without(r.groups.untold, c)
			r.saveUntold(id)
			r.hurryGroups()
		}
	default:
		if r.groups.byNumber[b.Group] = nil; b.Add {
			r.groups.byNumber[b.Group] = &group{Name: cmp.Or(groupName.FindString(b.name()), string(address(b.Group)))}
		}
		r.saveGroup(b.Group)
		b.ConfirmedBy = r.id
		r.send(pack(hubID, b))
	}
}
