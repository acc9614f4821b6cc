package sim_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
)

// hubFill switches on 254 endpoints at once, and leaves one more switched off.
func hubFill(t testing.TB, reach float64, seed uint64) (*hubMesh, time.Duration) {
	m := hubStart(t, hubField(256, reach), seed)
	m.Node(255).Stop()
	return m, m.form(2 * time.Hour)
}

func TestHubRegisters254EndpointsAndRefusesTheNext(t *testing.T) {
	t.Parallel()
	m, _ := hubFill(t, 2.3, 1)
	holders, children := map[mesh.Address]int{}, map[string]int{}
	for _, n := range m.Nodes()[:255] {
		if other, taken := holders[n.Address()]; taken || n.Address() == "" {
			t.Fatalf("nodes %d and %d both have the id %q", other, n.ID(), n.Address())
		}
		holders[n.Address()] = n.ID()
		parent := n.Topology().GetTree().GetParent()
		if children[parent]++; children[parent] > 5 {
			t.Errorf("node %s has more than five children", parent)
		}
	}
	m.exchange(0, 254)
	m.exchange(1, 240)

	last := m.Node(255)
	last.Start()
	const refusal = "all 254 ids are taken"
	m.until(20*time.Minute, "the refusal", func() bool { return m.warned(255, refusal) })
	if !m.warned(0, refusal) || last.Address() != "" || last.Topology().GetJoined() {
		t.Errorf("the refused node has the address %q, and the hub warned of %q", last.Address(), m.warnings[0])
	}
	if reason := last.Message(m.send(255, hubText("0", "hello"))).GetReason(); !strings.Contains(reason, refusal) {
		t.Errorf("its message waits because %q, want the hub's refusal", reason)
	}
}

func TestHubRecoversFromALostRelay(t *testing.T) {
	t.Parallel()
	for seed := range uint64(5) {
		// 3 and its child 4 hang on relay 1, and could reach relay 2.
		s := scenario.FromEdges(5, [2]int{0, 1}, [2]int{0, 2}, [2]int{1, 3}, [2]int{2, 3}, [2]int{3, 4})
		m := hubStart(t, s, seed)
		m.SetCut(2, 3, true)
		m.form(5 * time.Minute)
		m.SetCut(2, 3, false)
		before := m.address(4)

		m.Node(1).Stop()
		m.await(0, m.send(0, hubText(before, "still there?")), 5*time.Minute)
		if !m.parentIs(3, 2) || !m.parentIs(4, 3) || m.address(4) != before || m.copies(4, "still there?") != 1 {
			t.Fatalf("seed %d: node 3 is at %v and node 4 at %v", seed, m.Node(3).Topology().GetTree(), m.Node(4).Topology().GetTree())
		}
		m.exchange(4, 2)
		m.until(10*time.Minute, "the hub to forget the relay", func() bool { return m.route(0, 1) == nil })
	}
}

func TestHubTurnsABranchRoundWhenOnlyItsTipHasAWay(t *testing.T) {
	t.Parallel()
	m := hubStart(t, scenario.FromEdges(5, append(scenario.Chain(5), [2]int{0, 4})...), 1, "--hub-reconnect-interval=168h")
	m.SetCut(0, 4, true)
	m.form(5 * time.Minute)
	m.SetCut(0, 4, false)
	m.Node(1).Stop()
	m.until(15*time.Minute, "the branch to turn", func() bool { return m.parentIs(4, 0) && m.parentIs(3, 4) && m.parentIs(2, 3) })
	m.exchange(0, 2)
}

func TestHubDisconnectsASilentEndpointAllTheWayDown(t *testing.T) {
	t.Parallel()
	m := hubStart(t, hubLine(4), 1)
	m.form(5 * time.Minute)
	m.Node(3).Stop()
	m.until(10*time.Minute, "every route to go", func() bool { return m.route(0, 3) == nil && m.route(1, 3) == nil && m.route(2, 3) == nil })
	if !m.warned(0, "node 3 does not answer pings") {
		t.Errorf("the hub warned of %q", m.warnings[0])
	}
	id := m.send(0, hubText("3", "welcome back"))
	if reason := m.Node(0).Message(id).GetReason(); reason != "node 3 is not connected" {
		t.Errorf("the message waits because %q", reason)
	}
	m.run(3 * time.Hour)
	m.Node(3).Start()
	m.await(0, id, time.Minute)
}

// hubTransfer sends the largest command over four hops, and returns its time and airtime.
func hubTransfer(t testing.TB, loss float64, seed uint64, from, to int) (took time.Duration, airtimeS float64) {
	s := hubLine(5)
	s.Loss = loss
	m := hubStart(t, s, seed)
	m.form(10 * time.Minute)
	request, before := hubData(m.address(to), 6398), m.Result().AirtimeS
	id, steps := m.send(from, request), map[uint32]bool{}
	took = m.until(20*time.Minute, "the receipt", func() bool {
		message := m.Node(from).Message(id)
		steps[message.GetConfirmedBytes()] = true
		return message.GetState() == larchv1.MessageState_MESSAGE_STATE_DELIVERED
	})
	if inbox := m.Node(to).Inbox(); len(inbox) != 1 || !bytes.Equal(inbox[0].GetData(), request.GetData()) {
		t.Fatalf("seed %d: the inbox has %d messages, want the one that was sent", seed, len(inbox))
	}
	if len(steps) < 8 {
		t.Errorf("seed %d: progress went through %v, want a step for each window", seed, steps)
	}
	return took, m.Result().AirtimeS - before
}

func TestHubMovesTheLargestCommandOverFourLossyHops(t *testing.T) {
	t.Parallel()
	for seed := range uint64(4) {
		hubTransfer(t, 0.1, seed, 0, 4)
		hubTransfer(t, 0.1, seed, 4, 0)
	}
}

func TestHubRefusesAStolenID(t *testing.T) {
	t.Parallel()
	// The thief, node 3, is next to the owner's parent or next to the hub.
	for _, neighbor := range []int{1, 0} {
		m := hubStart(t, scenario.FromEdges(4, [2]int{0, 1}, [2]int{1, 2}, [2]int{neighbor, 3}), 1)
		m.Node(3).Stop()
		m.form(5 * time.Minute)
		m.static[3] = m.Node(2).Address()
		m.Node(3).Start()
		m.until(5*time.Minute, "the refusal", func() bool { return m.warned(3, "another node answers to id 2") })
		m.exchange(0, 2)
		if m.Node(3).Topology().GetJoined() || len(m.Node(3).Inbox()) != 0 || !m.warned(0, "claims id 2") {
			t.Fatalf("the thief has %v, and the hub warned of %q", m.Node(3).Topology().GetTree(), m.warnings[0])
		}

		// Once the owner is silent the id can pass on, and the owner gets a new one.
		m.Node(2).Stop()
		m.form(30 * time.Minute)
		m.exchange(0, 3)
		m.Node(2).Start()
		m.form(5 * time.Minute)
		if m.address(2) != "3" || m.address(3) != "2" {
			t.Errorf("the old owner has id %s and the new one %s, want 3 and 2", m.address(2), m.address(3))
		}
	}
}

func TestHubGivesAStaticIDToOnlyOneOfTwoClaimants(t *testing.T) {
	t.Parallel()
	for seed := range uint64(5) {
		m := hubStart(t, hubField(3, 9), seed)
		m.static[1], m.static[2] = "200", "200"
		m.restart(1)
		m.restart(2)
		m.run(10 * time.Minute)
		if a, b := m.Node(1).Topology().GetJoined(), m.Node(2).Topology().GetJoined(); a == b {
			t.Errorf("seed %d: joined %t and %t, want exactly one", seed, a, b)
		}
	}
}

func TestHubReconnectsToABetterParent(t *testing.T) {
	t.Parallel()
	m := hubStart(t, scenario.FromEdges(6, append(scenario.Chain(6), [2]int{1, 4})...), 1)
	m.SetCut(1, 4, true)
	m.form(5 * time.Minute)
	m.SetCut(1, 4, false)
	m.until(25*time.Minute, "the move", func() bool { return m.parentIs(4, 1) })
	m.run(30 * time.Second)
	if m.route(0, 5).GetHops() != 3 || m.Node(5).Topology().GetTree().GetDepth() != 3 || m.route(1, 5).GetNextHop() != m.address(4) {
		t.Errorf("the hub's route to the mover's child is %v", m.route(0, 5))
	}
	for _, old := range []int{2, 3} {
		if m.route(old, 4) != nil || m.route(old, 5) != nil {
			t.Errorf("node %d, on the old path, still has %v", old, m.Node(old).Topology().GetRoutes())
		}
	}
	if m.counter(4, "parents_lost") != 0 || m.counter(0, "registrations_accepted") != 5 {
		t.Error("the move went through a new registration, want a reconnect")
	}
	m.exchange(5, 3)
}

func TestHubRestarts(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		pause time.Duration
		wiped bool
		limit time.Duration
	}{
		"at once":           {limit: 30 * time.Second},
		"after two hours":   {pause: 2 * time.Hour, limit: 10 * time.Minute},
		"without its store": {wiped: true, limit: 20 * time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			m := hubStart(t, hubField(9, 1), 1)
			wipe := m.Node(0).Backup()
			m.form(10 * time.Minute)
			ids := func() (all []string) {
				for i := range m.Nodes() {
					all = append(all, m.address(i))
				}
				return all
			}
			before := fmt.Sprint(ids())
			m.Node(0).Stop()
			if test.wiped {
				wipe()
			}
			m.run(test.pause)
			m.Node(0).Start()
			m.form(test.limit)
			if after := fmt.Sprint(ids()); after != before {
				t.Errorf("the ids changed from %s to %s", before, after)
			}
			m.exchange(0, 8)
		})
	}
}

func TestHubEndpointsKeepTheirIDsAcrossRestarts(t *testing.T) {
	t.Parallel()
	m := hubStart(t, hubLine(4), 1)
	m.form(5 * time.Minute)
	for _, nodes := range [][]int{{3}, {1}, {0, 1, 2, 3}} {
		for _, node := range nodes {
			m.restart(node)
		}
		m.form(5 * time.Minute)
		if got := m.address(1) + m.address(2) + m.address(3); got != "123" {
			t.Fatalf("after a restart of %v the ids are %s", nodes, got)
		}
		m.exchange(0, 3)
	}
}

func TestHubFormsPromptlyOnALossyLine(t *testing.T) {
	t.Parallel()
	for seed := range uint64(100) {
		s := hubLine(5)
		s.Loss = 0.1
		hubStart(t, s, seed).form(5 * time.Minute)
	}
}

func TestHubPassesOverAParentThatFailsItsTest(t *testing.T) {
	t.Parallel()
	m := hubStart(t, scenario.FromEdges(3, [2]int{0, 1}, [2]int{1, 2}, [2]int{0, 2}), 1)
	m.Node(2).Stop()
	m.form(time.Minute)
	// The hub's offer gets through, and then nothing.
	m.onFrame = func(f sim.FrameRecord) {
		if f.Node == 0 && f.Frame.Kind == "offer" {
			m.SetCut(0, 2, true)
		}
	}
	m.Node(2).Start()
	m.form(time.Minute)
	if !m.parentIs(2, 1) || m.counter(2, "parent_tests_failed") != 1 {
		t.Errorf("node 2 is at %v after %d failed tests", m.Node(2).Topology().GetTree(), m.counter(2, "parent_tests_failed"))
	}
}

func TestHubFormsOnEveryModemWithinItsDuty(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		sf, bandwidthHz int
		duty            float64
	}{{7, 500_000, 1}, {8, 125_000, 0.01}, {12, 125_000, 0.1}} {
		s := hubLine(5)
		s.Modem.SF, s.Modem.BandwidthHz, s.Duty = test.sf, test.bandwidthHz, test.duty
		m := hubStart(t, s, 1)
		m.form(time.Hour)
		m.exchange(4, 0)
		m.run(2 * time.Hour)
		before := m.Result().AirtimeByNode
		m.run(10 * time.Hour)
		for node, total := range m.Result().AirtimeByNode {
			if share := (total - before[node]).Hours() / 10 / test.duty; share > 0.35 || m.counter(node, "parents_lost") != 0 {
				t.Errorf("%+v: idle node %d spends %.0f%% of its allowance, and warned of %q", test, node, 100*share, m.warnings[node])
			}
		}
	}
}

func BenchmarkHubRegistration(b *testing.B) {
	for _, reach := range []float64{1.5, 2.3, 99} {
		b.Run(fmt.Sprintf("reach=%g", reach), func(b *testing.B) {
			var seconds, airtime float64
			for seed := range b.N {
				m, took := hubFill(b, reach, uint64(seed))
				seconds, airtime = seconds+took.Seconds(), airtime+m.Result().AirtimeS
			}
			b.ReportMetric(seconds/float64(b.N), "formed-s")
			b.ReportMetric(airtime/float64(b.N), "airtime-s")
		})
	}
}

func BenchmarkHubLargestCommand(b *testing.B) {
	for _, loss := range []float64{0, 0.1} {
		b.Run(fmt.Sprintf("loss=%g", loss), func(b *testing.B) {
			var seconds, airtime float64
			for seed := range b.N {
				took, spent := hubTransfer(b, loss, uint64(seed), 0, 4)
				seconds, airtime = seconds+took.Seconds(), airtime+spent
			}
			b.ReportMetric(seconds/float64(b.N), "delivered-s")
			b.ReportMetric(airtime/float64(b.N), "airtime-s")
		})
	}
}
