package sim_test

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/routed/tree"
	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
)

var treeLoud = mesh.Signal{RSSI: -60, SNR: 12}

// state is what no forged or replayed frame may change.
func (m *treeMesh) state() string {
	state := fmt.Sprint(m.addresses())
	for _, n := range m.Nodes() {
		state += fmt.Sprintln(n.Topology().GetTree().GetParent(), len(n.Inbox()))
		for _, entry := range n.DirectoryStatus().GetEntries() {
			if want := m.addresses()[slices.IndexFunc(m.Nodes(), func(n *sim.Node) bool { return string(n.Address()) == entry.GetAddress() })]; len(entry.GetReplicas()) > 0 && entry.GetTreeAddress() != want[8:] {
				state += fmt.Sprintln("wrong replica", entry)
			}
		}
	}
	return state
}

func TestTreeIgnoresAlteredAndReplayedFrames(t *testing.T) {
	t.Parallel()
	m := treeStart(t, scenario.FromEdges(4, scenario.Chain(4)...), sim.Options{Seed: 1})
	history := m.capture(func() {
		m.run(10 * time.Minute)
		m.deliver(0, 3, treeText("once"), time.Minute)
		m.deliver(3, 0, treeText("once"), time.Minute)
		broadcast := treeText("everyone")
		broadcast.To = mesh.Broadcast
		m.send(1, -1, broadcast)
		m.run(30 * time.Minute)
	})
	before := m.state()
	// Each node is played what its neighbours once sent.
	play := func(change func([]byte, int) []byte) {
		for i, frame := range history {
			for _, id := range []int{frame.Node - 1, frame.Node + 1} {
				if n := m.Node(id); n != nil {
					n.Hear(change(slices.Clone(frame.Frame.Data), i), treeLoud)
				}
			}
			m.run(2 * time.Second)
		}
		m.run(time.Hour)
		if after := m.state(); after != before {
			t.Fatalf("the mesh went from\n%s to\n%s", before, after)
		}
	}
	play(func(frame []byte, _ int) []byte { return frame })
	for round := range 12 {
		play(func(frame []byte, i int) []byte {
			frame[(7*i+11*round)%len(frame)] ^= 1 << (round % 8)
			return frame
		})
	}
	for _, n := range m.Nodes() {
		n.Stop()
		n.Start()
		m.run(5 * time.Minute)
	}
	play(func(frame []byte, _ int) []byte { return frame })
	if m.counter(1, "replayed_frames") == 0 {
		t.Error("no replay was counted")
	}
	m.deliver(0, 3, treeText("still"), time.Minute)
}

func TestTreeBelievesOnlyTheDestinationsReceipt(t *testing.T) {
	t.Parallel()
	m := treeLine(t, 3)
	genuine := treeOfKind(m.capture(func() { m.deliver(0, 2, treeText("same"), time.Minute) }), "receipt")[1].Frame.Data
	m.Node(2).Stop()
	var message func() *larchv1.Message
	data := treeOfKind(m.capture(func() { message = m.send(0, 2, treeText("same")); m.run(2 * time.Second) }), "data")[0].Frame.Data
	// The old receipt, with the attempt and flow of the new message.
	forged := slices.Concat([]byte{genuine[0]&^3 | data[0]&3, 1}, data[4:8], genuine[6:])
	m.Node(0).Hear(forged, treeLoud)
	if m.run(time.Minute); message().GetState() == treeDelivered || m.counter(0, "forged_frames") != 1 {
		t.Errorf("the message is %s, and %d forgeries were counted", message().GetState(), m.counter(0, "forged_frames"))
	}
}

func TestTreePrivateMeshKeepsStrangersOut(t *testing.T) {
	t.Parallel()
	// Members 0, 1 and 2 are a line. Strangers 3 and 4 have only member 1 between them.
	keys := []string{"a secret of the valley", "a secret of the valley", "a secret of the valley", "", "another valley's secret"}
	m := treeStart(t, scenario.FromEdges(6, [2]int{0, 1}, [2]int{1, 2}, [2]int{3, 1}, [2]int{1, 4}, [2]int{1, 5}), sim.Options{
		Seed: 1,
		NewRouter: func(node int, config core.RouterConfig, _ func(core.RouterConfig) (core.Router, error)) (core.Router, error) {
			settings := flag.NewFlagSet("", flag.ContinueOnError)
			build := tree.Protocol().Bind(settings)
			if err := settings.Set("tree-network-key", append(keys, "")[node]); err != nil {
				return nil, err
			}
			return build(config)
		},
	})
	m.run(10 * time.Minute)
	m.deliver(0, 2, treeText("among us"), time.Minute)
	m.send(3, 1, treeText("let me in"))
	m.send(4, 1, treeText("let me in"))
	m.send(3, 5, treeText("pass it on"))
	m.run(time.Hour)
	m.wantInbox(1)
	m.wantInbox(5)
	roots := slices.Compact(slices.Sorted(maps.Values(m.addresses())))
	if len(m.Node(1).Topology().GetNeighbors()) != 2 || m.counter(1, "foreign_frames") == 0 || len(roots) != 6 {
		t.Errorf("member 1 knows %v", m.Node(1).Topology().GetNeighbors())
	}
}
