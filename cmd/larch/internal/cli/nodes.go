package cli

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/larchmesh/larch/cmd/larch/internal/client"
	"github.com/larchmesh/larch/cmd/larch/internal/display"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func init() { register(groupClient, newNodesCommand) }

// A knownNode is one entry of "larch nodes --json".
type knownNode struct {
	Address     string          `json:"address"`
	Name        string          `json:"name"`
	Sources     []client.Source `json:"sources"`
	TreeAddress string          `json:"treeAddress,omitempty"`
	Neighbor    apiJSON         `json:"neighbor,omitzero"`
	Routes      []apiJSON       `json:"routes,omitempty"`
}

func newNodesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "nodes",
		Short: "List the nodes that this one knows of, with links and routes",
		Long: "Lists this node, its neighbours, and all others that it knows from routes, the directory,\n" +
			"recent messages and contacts. The mesh may have more: few protocols tell a node of all.",
		Example: "  larch nodes\n  larch nodes --json | jq -r '.nodes[] | select(.neighbor) | .address'",
		Args:    takes(0, 0),
	}
	talksToNode(cmd, func(ctx context.Context, r *remote, _ []string) error {
		book, err := r.Book(ctx)
		if err != nil {
			return err
		}
		peers, err := book.Peers(ctx)
		if err != nil {
			return err
		}
		var rows display.Rows
		nodes := []knownNode{}
		for _, peer := range peers {
			known := knownNode{peer.Address, book.Name(peer.Address), peer.Sources, peer.TreeAddress, apiJSON{peer.Neighbor}, nil}
			for _, route := range peer.Routes {
				known.Routes = append(known.Routes, apiJSON{route})
			}
			nodes, rows = append(nodes, known), append(rows, peerRow(book, peer))
		}
		if r.asJSON {
			return writeJSON(cmd.OutOrStdout(), struct {
				Nodes []knownNode `json:"nodes"`
			}{nodes})
		}
		r.table("ADDRESS, NAME, KNOWN AS, TREE, ROUTE, QUALITY, SIGNAL, HEARD", rows, "This node has no address yet, and knows of no other.")
		if len(rows) == 1 {
			r.note("No other node is known yet; 'larch monitor' shows whether the radio hears any.")
		}
		return nil
	})
	return cmd
}

func peerRow(book *client.Book, peer *client.Peer) []string {
	var way, quality, heard string
	if i := slices.IndexFunc(peer.Routes, func(route *larchv1.Route) bool { return !route.GetBackup() }); i >= 0 {
		route := peer.Routes[i]
		if way = "direct"; route.GetNextHop() != peer.Address {
			way = "via " + book.Label(route.GetNextHop())
		}
		if route.GetHops() > 1 {
			way += ", " + display.Count(route.GetHops(), "hop")
		}
		if route.GetQuality() > 0 {
			quality = display.Percent(route.GetQuality())
		}
	}
	if neighbor := peer.Neighbor; neighbor != nil {
		quality, heard = display.Percent(neighbor.GetQuality()), display.Duration(neighbor.GetLastHeard().AsDuration())+" ago"
	}
	return []string{peer.Address, book.Name(peer.Address), knownAs(peer), peer.TreeAddress, way, quality, signalText(peer.Neighbor.GetSignal()), heard}
}

// knownAs gives the nearest way in which a peer is known.
func knownAs(peer *client.Peer) string {
	way := string(peer.Sources[0])
	switch neighbor := peer.Neighbor; {
	case peer.Sources[0] == client.FromSelf:
		way = "this node"
	case neighbor.GetRole() != larchv1.NeighborRole_NEIGHBOR_ROLE_UNSPECIFIED:
		way = enumWord(neighbor.GetRole(), "NEIGHBOR_ROLE_")
	case neighbor.GetUsable():
		way = "neighbour"
	case neighbor != nil:
		way = "heard only"
	}
	if slices.Index(peer.Sources, client.FromRoot) > 0 {
		way += ", root"
	}
	return way
}
