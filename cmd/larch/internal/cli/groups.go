package cli

import (
	"context"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/larchmesh/larch/cmd/larch/internal/client"
	"github.com/larchmesh/larch/cmd/larch/internal/display"
	"github.com/larchmesh/larch/mesh"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/textfile"
)

const (
	maxGroupSecretBytes = 256
	groupAddressUsage   = "the group's `number` or multicast address, in protocols that have those"
)

var groupNamePattern = regexp.MustCompile(`^[a-z0-9][a-z0-9._-]{0,31}$`)

func init() { register(groupClient, newGroupsCommand) }

func newGroupsCommand() *cobra.Command {
	cmd := newGroupsListCommand("groups", "Create, join, leave and list groups")
	cmd.Long = "A message to group:NAME reaches every member. Alone, \"groups\" means \"groups list\"."
	cmd.Example = "  larch groups create farm\n  larch groups join farm SECRET    # on each other node\n  larch send group:farm lunch is ready"
	list := newGroupsListCommand("list", "List this node's groups")
	list.Aliases = []string{"ls"}
	cmd.AddCommand(list, newGroupsCreateCommand(), newGroupsJoinCommand(), newGroupsLeaveCommand(), newGroupsMembersCommand())
	return cmd
}

// withGroupName hands a command its first argument as the API spells a group's name.
func withGroupName(run func(ctx context.Context, r *remote, name string, rest []string) error) func(context.Context, *remote, []string) error {
	return func(ctx context.Context, r *remote, args []string) error {
		name := strings.TrimPrefix(strings.ToLower(strings.TrimSpace(args[0])), mesh.GroupPrefix)
		if !groupNamePattern.MatchString(name) {
			return badInput("%.64q is not a group's name: want up to 32 letters from a to z, digits, dots, dashes and underscores, as in north-field", args[0])
		}
		return run(ctx, r, name, args[1:])
	}
}

func newGroupsListCommand(use, short string) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Example: "  larch groups list --json", Args: takes(0, 0)}
	talksToNode(cmd, func(ctx context.Context, r *remote, _ []string) error {
		list, err := r.ListGroups(ctx, &larchv1.ListGroupsRequest{})
		if err != nil {
			return err
		}
		return r.result(list, func() {
			var rows display.Rows
			for _, group := range list.GetGroups() {
				rows.Add(group.GetName(), group.GetAddress(), map[bool]string{true: "yes", false: "no"}[group.GetEncrypted()], display.List(group.GetMembers()...))
			}
			r.table("NAME, ADDRESS, ENCRYPTED, MEMBERS", rows, "No groups: 'larch groups create NAME' makes one.")
		})
	})
	return cmd
}

// keepsMembers is true where a hub decides who is in a group.
func keepsMembers(book *client.Book) bool { return book.Node.GetProtocol() == "hub" }

func newGroupsCreateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "create NAME", Short: "Make a group, and show how others join it",
		Example: "  larch groups create farm\n  larch groups create farm --json | jq -r .secret", Args: takes(1, 1),
	}
	var address string
	talksToNode(cmd, withGroupName(func(ctx context.Context, r *remote, name string, _ []string) error {
		book, err := r.Book(ctx)
		if err != nil {
			return err
		}
		group, err := r.CreateGroup(ctx, &larchv1.CreateGroupRequest{Name: name, Address: address})
		if err != nil {
			return err
		}
		return r.result(group, func() {
			switch {
			case group.GetSecret() != "":
				r.out.Line("Created %s. Others join with this secret, which is shown only now:", name)
				r.out.Line("  larch groups join %s %s", name, group.GetSecret())
			case keepsMembers(book):
				r.out.Line("Created %s, which is not encrypted. Add others with:", name)
				r.out.Line("  larch groups members %s --add NODE", name)
			default:
				r.out.Line("Created %s, which is not encrypted. Others join with:", name)
				r.out.Line("  larch groups join %s --address %s", name, group.GetAddress())
			}
		})
	}))
	cmd.Flags().StringVar(&address, "address", "", groupAddressUsage)
	return cmd
}

func newGroupsJoinCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "join NAME [SECRET]",
		Short: "Join a group",
		Long: "Joins a group. Where groups are encrypted, SECRET is what 'larch groups create' showed;\n" +
			"\"-\" reads it from standard input, which keeps it out of the shell's history.",
		Example: "  larch groups join farm SECRET\n  larch groups join farm - < farm.secret\n  larch groups join farm --address 0xFF01",
		Args:    takes(1, 2),
	}
	var address string
	talksToNode(cmd, withGroupName(func(ctx context.Context, r *remote, name string, rest []string) error {
		book, err := r.Book(ctx)
		if err != nil {
			return err
		}
		secret := strings.Join(rest, "")
		if secret == "-" {
			input, err := r.readInput(ctx, "-", maxGroupSecretBytes)
			if err != nil {
				return err
			}
			// Another spelling would be another group, in which nobody is ever heard.
			if secret, err = textfile.Decode(input); err != nil {
				return badInput("the secret: %v", err)
			}
		}
		if secret = strings.TrimSpace(secret); secret == "" && book.Node.GetCapabilities().GetSecure() {
			return badInput("the group's secret is missing: want 'larch groups join %s SECRET', as 'larch groups create' showed it", name)
		}
		group, err := r.JoinGroup(ctx, &larchv1.JoinGroupRequest{Name: name, Secret: secret, Address: address})
		if err != nil {
			return err
		}
		return r.result(group, func() {
			r.out.Line("Joined %s. If its other members list it at another address than %s, they are in another group.", name, group.GetAddress())
		})
	}))
	cmd.Flags().StringVar(&address, "address", "", groupAddressUsage)
	return cmd
}

func newGroupsLeaveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "leave NAME", Short: "Leave a group and forget its secret; its messages stay",
		Example: "  larch groups leave farm", Args: takes(1, 1),
	}
	talksToNode(cmd, withGroupName(func(ctx context.Context, r *remote, name string, _ []string) error {
		done, err := r.LeaveGroup(ctx, &larchv1.LeaveGroupRequest{Name: name})
		if err != nil {
			return err
		}
		return r.result(done, func() { r.out.Line("Left %s.", name) })
	}), offerGroups)
	return cmd
}

// A memberList is what "larch groups members --json" prints.
type memberList struct {
	Name    string   `json:"name"`
	Members []string `json:"members"`
	// Complete is false where they are only this node and those heard from.
	Complete bool `json:"complete"`
}

type membersCommand struct{ add, remove []string }

func newGroupsMembersCommand() *cobra.Command {
	c := &membersCommand{}
	cmd := &cobra.Command{
		Use:   "members NAME",
		Short: "List a group's members; on a hub, add and remove them",
		Long: "Lists a group's members. Only a hub keeps such a list, and can change it; any other node\n" +
			"shows itself and those that have recently written to the group.",
		Example: "  larch groups members farm\n  larch groups members farm --add barn --add 7 --remove 12",
		Args:    takes(1, 1),
	}
	r := talksToNode(cmd, withGroupName(c.run), offerGroups)
	cmd.Flags().StringArrayVar(&c.add, "add", nil, "add this `node`; may be repeated")
	cmd.Flags().StringArrayVar(&c.remove, "remove", nil, "remove this `node`; may be repeated")
	r.completeFlag("add", offerNodes)
	r.completeFlag("remove", offerNodes)
	return cmd
}

func (c *membersCommand) change(ctx context.Context, r *remote, name string) error {
	var changes []*larchv1.SetGroupMemberRequest
	for i, text := range slices.Concat(c.add, c.remove) {
		_, member, err := r.resolveNode(ctx, text)
		if err != nil {
			return err
		}
		changes = append(changes, &larchv1.SetGroupMemberRequest{Name: name, Member: member, Remove: i >= len(c.add)})
	}
	for _, change := range changes {
		if _, err := r.SetGroupMember(ctx, change); err != nil {
			return err
		}
	}
	return nil
}

func (c *membersCommand) run(ctx context.Context, r *remote, name string, _ []string) error {
	book, err := r.Book(ctx)
	if err != nil {
		return err
	}
	if err := c.change(ctx, r, name); err != nil {
		return err
	}
	groups, err := r.ListGroups(ctx, &larchv1.ListGroupsRequest{})
	if err != nil {
		return err
	}
	i := slices.IndexFunc(groups.GetGroups(), func(group *larchv1.Group) bool { return group.GetName() == name })
	if i < 0 {
		return client.Errorf(client.Refused, "this node is in no group named %q: 'larch groups' lists its groups", name)
	}
	list := memberList{name, append([]string{}, groups.GetGroups()[i].GetMembers()...), keepsMembers(book) && book.Node.GetAddress() == "0"}
	if !list.Complete {
		heard := []string{book.Node.GetAddress()}
		filter := &larchv1.ListMessagesRequest{Peer: mesh.GroupPrefix + name, Direction: larchv1.Direction_DIRECTION_IN}
		if _, err := r.Messages(ctx, filter, client.RecentMessages, func(m *larchv1.Message) { heard = append(heard, m.GetFrom()) }); err != nil {
			return err
		}
		list.Members = slices.Compact(slices.Sorted(slices.Values(append(heard, list.Members...))))
	}
	if r.asJSON {
		return writeJSON(r.cmd.OutOrStdout(), list)
	}
	var rows display.Rows
	for _, member := range list.Members {
		rows.Add(member, nameOrSelf(book, member))
	}
	if r.table("ADDRESS, NAME", rows, "The group has no members."); !list.Complete {
		r.note("This node keeps no list of members, and knows only of those that have written to the group.")
	}
	return nil
}
