package sim_test

import (
	"testing"
	"time"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
)

// ll2Mesh returns a scenario on the devices' modem.
func ll2Mesh(nodes int, edges ...[2]int) *scenario.Scenario {
	s := scenario.FromEdges(nodes, edges...)
	s.Modem.SF, s.Modem.Preamble = 9, 8
	return s
}

func ll2World(t *testing.T, s *scenario.Scenario, seed uint64, d time.Duration, settings ...string) *sim.World {
	t.Helper()
	w, err := sim.New(s, sim.Options{Protocol: "ll2", Seed: seed, Settings: settings})
	if err != nil {
		t.Fatal(err)
	}
	ll2Run(t, w, d)
	return w
}

func ll2Run(t *testing.T, w *sim.World, d time.Duration) {
	t.Helper()
	if err := w.RunFor(d); err != nil {
		t.Fatal(err)
	}
}

func ll2Send(t *testing.T, n *sim.Node, to string) *larchv1.Message {
	t.Helper()
	id, err := n.Send(&larchv1.SendMessageRequest{To: to, Body: &larchv1.SendMessageRequest_Text{Text: "gate open"}})
	if err != nil {
		t.Fatal(err)
	}
	return n.Message(id)
}

// ll2Hops returns the length of a's route to b, or 0.
func ll2Hops(w *sim.World, a, b int) uint32 {
	for _, route := range w.Node(a).Topology().GetRoutes() {
		if route.GetDestination() == string(w.Node(b).Address()) {
			return route.GetHops()
		}
	}
	return 0
}

func TestLL2FifteenNodesSevenHopsConvergeIn143Seconds(t *testing.T) {
	var ring, strip [][2]int
	comb := scenario.Chain(8)
	for i := range 15 {
		ring = append(ring, [2]int{i, (i + 1) % 15})
		for j := i + 1; j < min(i+3, 15); j++ {
			strip = append(strip, [2]int{i, j})
		}
		if i >= 8 {
			comb = append(comb, [2]int{i, 1 + i%6})
		}
	}
	for name, edges := range map[string][][2]int{"ring": ring, "strip": strip, "comb": comb} {
		slowest := 0.0
		for seed := range uint64(10) {
			w := ll2World(t, ll2Mesh(15, edges...), seed, 143*time.Second)
			if w.Result().ConvergedS == nil || ll2Hops(w, 0, map[string]int{"ring": 7, "strip": 14, "comb": 7}[name]) < 7 {
				t.Fatalf("%s, seed %d: not converged: %v", name, seed, w.Node(0).Topology())
			}
			slowest = max(slowest, *w.Result().ConvergedS)
		}
		t.Logf("%s: the slowest of 10 seeds took %.0f s", name, slowest)
	}
}

func TestLL2MessageWaitsForItsRoute(t *testing.T) {
	w := ll2World(t, ll2Mesh(4, scenario.Chain(4)...), 1, 0)
	w.Node(3).Stop()
	m := ll2Send(t, w.Node(0), "00000004")
	if ll2Run(t, w, time.Hour); m.GetState() != larchv1.MessageState_MESSAGE_STATE_QUEUED || m.GetReason() != "no route to 00000004" {
		t.Fatalf("while the destination is away: %v", m)
	}
	w.Node(3).Start()
	ll2Run(t, w, time.Minute)
	inbox := w.Node(3).Inbox()
	if m.GetState() != larchv1.MessageState_MESSAGE_STATE_SENT || len(inbox) != 1 || inbox[0].GetHops() != 3 || inbox[0].GetTraceId() != m.GetTraceId() {
		t.Errorf("sent %v, inbox %v", m, inbox)
	}
}

func TestLL2ForgetsADeadNodeAndRoutesRoundIt(t *testing.T) {
	for seed := range uint64(5) {
		w := ll2World(t, ll2Mesh(7, append(scenario.Chain(7), [2]int{6, 0})...), seed, 5*time.Minute)
		w.Node(1).Stop()
		ll2Run(t, w, 5*time.Minute)
		for _, node := range []int{0, 2, 3, 4, 5, 6} {
			if hops := ll2Hops(w, node, 1); hops != 0 {
				t.Errorf("seed %d: node %d still has the dead node at %d hops", seed, node, hops)
			}
		}
		if hops := ll2Hops(w, 0, 2); hops != 5 {
			t.Errorf("seed %d: the way round has %d hops, want 5", seed, hops)
		}
	}
}

func TestLL2AvoidsAOneWayLink(t *testing.T) {
	s := ll2Mesh(4, scenario.Chain(4)...)
	s.Links = append(s.Links, scenario.Link{From: 3, To: 0, RSSI: -110, SNR: 7})
	w := ll2World(t, s, 1, 5*time.Minute)
	for range 20 {
		if ll2Run(t, w, time.Minute); ll2Hops(w, 0, 3) != 3 {
			t.Fatalf("at %s: %v", w.Now(), w.Node(0).Topology())
		}
	}
}

func TestLL2WithoutTablesLearnsFromTraffic(t *testing.T) {
	w := ll2World(t, ll2Mesh(3, scenario.Chain(3)...), 1, 2*time.Minute, "--ll2-tables=false")
	ll2Send(t, w.Node(0), "00000003")
	if ll2Run(t, w, time.Minute); len(w.Node(2).Inbox()) != 0 {
		t.Fatal("node 0 knew a route that nothing has taught it")
	}
	ll2Send(t, w.Node(1), "00000003")
	if ll2Run(t, w, time.Minute); len(w.Node(2).Inbox()) != 2 {
		t.Errorf("inbox %v", w.Node(2).Inbox())
	}
}

func TestLL2GroupsReachMembersAndBroadcastsNeighbors(t *testing.T) {
	w := ll2World(t, ll2Mesh(5, scenario.Chain(5)...), 1, time.Minute, "--ll2-table-interval=10m")
	for _, node := range []int{0, 2, 4} {
		if _, err := w.Node(node).Call(&larchv1.JoinGroupRequest{Name: "farm"}, time.Second); err != nil {
			t.Fatal(err)
		}
	}
	for _, to := range []string{"group:farm", "group:farm", "broadcast"} {
		ll2Send(t, w.Node(0), to)
	}
	ll2Run(t, w, 10*time.Minute)
	for node, want := range []int{0, 1, 2, 0, 2} {
		if inbox := w.Node(node).Inbox(); len(inbox) != want {
			t.Errorf("node %d has %v, want %d messages", node, inbox, want)
		}
	}
}
