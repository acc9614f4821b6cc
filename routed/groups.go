package routed

import (
	"context"
	"strings"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

var (
	readGroups   = feature{name: "groups", has: (*larchv1.Capabilities).GetGroups}
	changeGroups = feature{name: "groups", has: (*larchv1.Capabilities).GetGroups, writes: true}
	setMembers   = feature{name: "list of a group's members", only: "hub", writes: true}
)

type groupService struct {
	larchv1.UnimplementedGroupServiceServer
	*node
}

// groupName spells a name as a destination would.
func groupName(text string) string { return strings.ToLower(strings.TrimSpace(text)) }

// A group's own address is in a form that only its protocol knows, so it is only trimmed.

func (s groupService) CreateGroup(ctx context.Context, request *larchv1.CreateGroupRequest) (*larchv1.Group, error) {
	request.Address = strings.TrimSpace(request.GetAddress())
	return call[*larchv1.Group](ctx, s.node, changeGroups, request)
}

func (s groupService) JoinGroup(ctx context.Context, request *larchv1.JoinGroupRequest) (*larchv1.Group, error) {
	request.Address = strings.TrimSpace(request.GetAddress())
	return call[*larchv1.Group](ctx, s.node, changeGroups, request)
}

func (s groupService) LeaveGroup(ctx context.Context, request *larchv1.LeaveGroupRequest) (*larchv1.LeaveGroupResponse, error) {
	request.Name = groupName(request.GetName())
	return call[*larchv1.LeaveGroupResponse](ctx, s.node, changeGroups, request)
}

func (s groupService) ListGroups(ctx context.Context, request *larchv1.ListGroupsRequest) (*larchv1.ListGroupsResponse, error) {
	return call[*larchv1.ListGroupsResponse](ctx, s.node, readGroups, request)
}

func (s groupService) SetGroupMember(ctx context.Context, request *larchv1.SetGroupMemberRequest) (_ *larchv1.Group, err error) {
	request.Name = groupName(request.GetName())
	if request.Member, err = parseNode(s.env.Protocol.Addresses, "member", request.GetMember()); err != nil {
		return nil, err
	}
	return call[*larchv1.Group](ctx, s.node, setMembers, request)
}
