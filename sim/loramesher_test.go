package sim_test

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh/mesher"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
)

// mesherCases runs a test over both MACs.
func mesherCases(t *testing.T, seeds int, test func(t *testing.T, options sim.Options)) {
	for _, mac := range []string{"tdma", "csma"} {
		t.Run(mac, func(t *testing.T) {
			tdmaSeeds(t, seeds, func(t *testing.T, seed uint64) { test(t, sim.Options{MAC: mac, Seed: seed}) })
		})
	}
}

// mesherGraph builds a mesh from edges such as "AB", node 0 being A.
func mesherGraph(nodes int, edges ...string) *scenario.Scenario {
	var pairs [][2]int
	for _, edge := range edges {
		pairs = append(pairs, [2]int{int(edge[0] - 'A'), int(edge[1] - 'A')})
	}
	return scenario.FromEdges(nodes, pairs...)
}

func mesherLetter(address string) string { return string(rune('A' + address[5] - '1')) }

// mesherRoutes gives a node's routes as in "D": "B2", for two hops by way of B.
func mesherRoutes(n *sim.Node, backup bool) map[string]string {
	routes := map[string]string{}
	for _, route := range n.Topology().GetRoutes() {
		if to := mesherLetter(route.GetDestination()); route.GetBackup() == backup && routes[to] == "" {
			routes[to] = fmt.Sprint(mesherLetter(route.GetNextHop()), route.GetHops())
		}
	}
	return routes
}

func (m *tdmaMesh) awaitRoutes(node int, want map[string]string) {
	m.t.Helper()
	settled := func() bool { return maps.Equal(mesherRoutes(m.Node(node), false), want) }
	m.await(fmt.Sprint("the routes ", want), 30*time.Minute, settled)
	if m.run(10 * time.Minute); !settled() {
		m.t.Fatalf("the routes became %v, want them to stay %v", mesherRoutes(m.Node(node), false), want)
	}
}

func (m *tdmaMesh) routerTotal(name string) (total uint64) {
	for _, n := range m.Nodes() {
		if n.Running() {
			total += tdmaCounter(n.Topology().GetCounters(), name)
		}
	}
	return total
}

// path sends a message, and returns the letters of the nodes that transmit it.
func (m *tdmaMesh) path(from, to int) (letters string) {
	m.t.Helper()
	m.onFrame = func(record sim.FrameRecord) {
		if letter := string(rune('A' + record.Node)); record.Frame.Kind == "data" && !slices.Contains([]byte(letters), letter[0]) {
			letters += letter
		}
	}
	m.awaitReceipt(from, m.write(from, to, "which way?"), 10*time.Minute)
	return letters
}

func TestLoramesherLineExample(t *testing.T) {
	mesherCases(t, 2, func(t *testing.T, options sim.Options) {
		m := tdmaStart(t, tdmaLine(5), options)
		m.awaitRoutes(0, map[string]string{"B": "B1", "C": "B2", "D": "B3", "E": "B4"})
		if path := m.path(0, 4); path != "ABCD" || m.Node(4).Inbox()[0].GetHops() != 4 {
			t.Errorf("it was sent by %s in %d hops", path, m.Node(4).Inbox()[0].GetHops())
		}
		if backups := mesherRoutes(m.Node(2), true); len(backups) > 0 {
			t.Errorf("split horizon let the middle node learn its own routes back: %v", backups)
		}
	})
}

func TestLoramesherMeshExample(t *testing.T) {
	mesherCases(t, 2, func(t *testing.T, options sim.Options) {
		s := mesherGraph(6, "AB", "AC", "BD", "CD", "BE", "CF", "DF", "EF")
		for i, l := range s.Links {
			if l.From+l.To == 2 && l.From != 1 { // as in the example, A hears C a little worse than B
				s.Links[i].SNR -= 2
			}
		}
		m := tdmaStart(t, s, options)
		m.awaitRoutes(0, map[string]string{"B": "B1", "C": "C1", "D": "B2", "E": "B2", "F": "C2"})
		if backups := mesherRoutes(m.Node(0), true); backups["D"] != "C2" || backups["E"] != "C3" || backups["F"] != "B3" {
			t.Errorf("backups %v, want D and E by C, and F by B", backups)
		}
		// The example's other backups appear once they are needed.
		m.SetCut(0, 1, true)
		m.awaitReceipt(0, m.write(0, 1, "round the back"), 20*time.Minute)
		m.awaitRoutes(0, map[string]string{"B": "C3", "C": "C1", "D": "C2", "E": "C3", "F": "C2"})
	})
}

func TestLoramesherStarExample(t *testing.T) {
	mesherCases(t, 2, func(t *testing.T, options sim.Options) {
		m := tdmaStart(t, mesherGraph(6, "FA", "FB", "FC", "FD", "FE"), options)
		m.awaitRoutes(0, map[string]string{"F": "F1", "B": "F2", "C": "F2", "D": "F2", "E": "F2"})
	})
}

func TestLoramesherPartitionExample(t *testing.T) {
	mesherCases(t, 2, func(t *testing.T, options sim.Options) {
		m := tdmaStart(t, mesherGraph(7, "AB", "BC", "CD", "DE", "EF", "AG", "GF"), options)
		m.Node(6).Stop()
		m.awaitRoutes(0, map[string]string{"B": "B1", "C": "B2", "D": "B3", "E": "B4", "F": "B5"})
		m.SetCut(2, 3, true)
		m.awaitRoutes(0, map[string]string{"B": "B1", "C": "B2"})
		id := m.write(0, 3, "when you can")
		if m.run(time.Minute); m.Node(0).Message(id).GetReason() != "no route to 0x1004" {
			t.Errorf("the message waits because: %s", m.Node(0).Message(id).GetReason())
		}
		m.Node(6).Start()
		m.awaitRoutes(0, map[string]string{"B": "B1", "C": "B2", "D": "G4", "E": "G3", "F": "G2", "G": "G1"})
		m.awaitReceipt(0, id, 5*time.Minute)
	})
}

func TestLoramesherLoadSharingExample(t *testing.T) {
	mesherCases(t, 2, func(t *testing.T, options sim.Options) {
		m := tdmaStart(t, mesherGraph(4, "AB", "AC", "BD", "CD"), options)
		m.converge(10 * time.Minute)
		m.run(10 * time.Minute)
		paths := map[string]int{}
		for range 20 {
			paths[m.path(0, 3)]++
		}
		if paths["AB"] < 7 || paths["AC"] < 7 {
			t.Errorf("20 messages went %v, want them shared between B and C", paths)
		}
	})
}

func TestLoramesherNeverCountsToInfinity(t *testing.T) {
	// Split horizon alone fails here: E's route can circle A, B, C and D.
	mesherCases(t, 3, func(t *testing.T, options sim.Options) {
		s := mesherGraph(5, "AB", "BC", "CD", "DA", "AC", "DE")
		s.Loss = 0.15
		options.Settings = []string{"--loramesher-max-hops=254"}
		m := tdmaStart(t, s, options)
		m.converge(time.Hour)
		m.run(20 * time.Minute)
		longest, poisoned := uint8(0), false
		m.onFrame = func(record sim.FrameRecord) {
			frame, _ := mesher.Parse(record.Frame.Data)
			if update, ok := frame.(*mesher.Update); ok {
				for _, route := range update.Routes {
					if route.Destination == 0x1005 && route.Hops == mesher.Unreachable {
						poisoned = true
					} else if route.Destination == 0x1005 {
						longest = max(longest, route.Hops)
					}
				}
			}
		}
		m.Node(4).Stop()
		m.run(time.Hour)
		for _, n := range m.Nodes()[:4] {
			if route := mesherRoutes(n, false)["E"] + mesherRoutes(n, true)["E"]; route != "" {
				t.Errorf("%s still reaches the dead node by %s", n.Address(), route)
			}
		}
		if longest > 4 || !poisoned {
			t.Errorf("routes of up to %d hops were announced, where the longest path has 4; poisoned: %t", longest, poisoned)
		}
	})
}

func TestLoramesherFindsALongerRouteOnDemand(t *testing.T) {
	mesherCases(t, 2, func(t *testing.T, options sim.Options) {
		options.Settings = []string{"--loramesher-update-interval=1h"}
		m := tdmaStart(t, tdmaRing(7), options)
		m.converge(3 * time.Hour)
		m.run(10 * time.Minute)
		m.SetCut(3, 4, true)
		m.awaitReceipt(3, m.write(3, 4, "the other way round"), 30*time.Minute)
		if hops := m.Node(4).Inbox()[0].GetHops(); hops != 6 || m.routerTotal("route_responses") == 0 {
			t.Errorf("it took %d hops after %d route responses, want 6 and some", hops, m.routerTotal("route_responses"))
		}
	})
}

func TestLoramesherKeepsRoutesWhileNothingChanges(t *testing.T) {
	mesherCases(t, 1, func(t *testing.T, options sim.Options) {
		m := tdmaStart(t, tdmaLadder(6), options)
		if m.run(time.Hour); !m.Converged() || m.routerTotal("routes_lost") > 0 {
			t.Errorf("%d routes were lost in a mesh that never changed", m.routerTotal("routes_lost"))
		}
	})
}

func TestLoramesherDeliversOnceAcrossRestarts(t *testing.T) {
	mesherCases(t, 2, func(t *testing.T, options sim.Options) {
		m := tdmaStart(t, tdmaLine(3), options)
		m.converge(10 * time.Minute)
		// Both ends lose power between the arrival and its receipt.
		m.onFrame = func(record sim.FrameRecord) {
			if record.Frame.Kind == "ack" {
				m.onFrame = nil
				m.Node(0).Stop()
				m.Node(2).Stop()
			}
		}
		id := m.write(0, 2, "once")
		m.run(30 * time.Minute)
		if state := m.Node(0).Message(id).GetState(); state != larchv1.MessageState_MESSAGE_STATE_SENT || len(m.Node(2).Inbox()) != 1 {
			t.Fatalf("%s with %d in the inbox, want SENT and 1", state, len(m.Node(2).Inbox()))
		}
		m.Node(0).Start()
		m.Node(2).Start()
		m.awaitReceipt(0, id, 30*time.Minute)
		m.awaitReceipt(0, m.write(0, 2, "once"), 10*time.Minute)
		if inbox := m.Node(2).Inbox(); len(inbox) != 2 || m.routerTotal("duplicate_messages") == 0 {
			t.Errorf("%d messages after %d duplicates, want the text twice as it was sent twice", len(inbox), m.routerTotal("duplicate_messages"))
		}
	})
}
