package sim_test

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
)

var tdmaMoreSeeds = flag.Int("tdma-seeds", 0, "seeds to add to each TDMA and loramesher test")

func tdmaSeeds(t *testing.T, seeds int, test func(t *testing.T, seed uint64)) {
	for seed := range uint64(seeds + *tdmaMoreSeeds) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) { test(t, seed) })
	}
}

func TestTDMAMeshesSettleAndDeliver(t *testing.T) {
	for _, c := range []struct{ nodes, seeds int }{{16, 3}, {50, 1}} {
		t.Run(fmt.Sprint(c.nodes, "nodes"), func(t *testing.T) {
			tdmaSeeds(t, c.seeds, func(t *testing.T, seed uint64) {
				plan := scenario.DefaultPlan()
				plan.Seed, plan.Duration = seed, 6000*time.Second
				m := tdmaStart(t, tdmaRandom(t, c.nodes, plan), sim.Options{Seed: seed})
				took := m.converge(time.Hour)
				m.run(4 * tdmaSuperframe(m.manager()))
				audit := m.audit()
				m.run(plan.Duration + 15*time.Minute - m.Now())
				audit.wantClean(t, m.manager().MACStatus().GetTdma().GetGuard().AsDuration())
				m.wantOwnSlots()
				r := m.Result()
				if 100*r.Confirmed < 99*r.Messages || r.Messages < 4*c.nodes || r.Duplicates > 0 || r.FalseConfirmations > 0 || r.MaxDuty > 0.05 {
					t.Errorf("%d of %d confirmed, %d duplicates, %d false receipts, duty %.3f", r.Confirmed, r.Messages, r.Duplicates, r.FalseConfirmations, r.MaxDuty)
				}
				t.Logf("formed in %s, worst clock error %s, %d of %d delivered, median %.0f s", took, audit.worstError, r.Delivered, r.Messages, r.LatencyMedianS)
			})
		})
	}
}

func TestTDMAReplacesALostManager(t *testing.T) {
	shapes := []struct {
		name string
		mesh func() *scenario.Scenario
	}{
		{"line", func() *scenario.Scenario { return tdmaLine(8) }},
		{"ring", func() *scenario.Scenario { return tdmaRing(8) }},
		{"ladder", func() *scenario.Scenario { return tdmaLadder(4) }},
		{"clique", func() *scenario.Scenario { return tdmaClique(8) }},
	}
	for _, shape := range shapes {
		t.Run(shape.name, func(t *testing.T) {
			tdmaSeeds(t, 3, func(t *testing.T, seed uint64) {
				m := tdmaStart(t, shape.mesh(), sim.Options{Seed: seed})
				m.converge(20 * time.Minute)
				m.run(10*time.Minute + time.Duration(seed)*3700*time.Millisecond)
				lost := m.manager()
				superframe, slots := tdmaSuperframe(lost), map[*sim.Node]uint32{}
				for _, n := range m.Nodes() {
					slots[n] = tdmaSlotsOf(n)[0]
				}
				lost.Stop()
				took := m.await("a new manager", 8*superframe, func() bool {
					return m.Converged() && m.Node(7).MACStatus().GetTdma().GetManager() != string(lost.Address())
				})
				t.Logf("replaced in %.1f superframes", float64(took)/float64(superframe))
				successor := m.manager()
				audit := m.audit()
				m.run(60 * superframe)
				audit.wantClean(t, 50*time.Millisecond)
				for _, n := range m.Nodes() {
					if n.Running() && !slices.Contains(tdmaSlotsOf(n), slots[n]) {
						t.Errorf("%s moved from slot %d to %v", n.Address(), slots[n], tdmaSlotsOf(n))
					}
				}
				lost.Start()
				m.converge(20 * time.Minute)
				m.run(10 * superframe)
				if m.wantOwnSlots(); m.manager() != successor {
					t.Errorf("the old manager's return unseated %s", successor.Address())
				}
			})
		})
	}
}

func TestTDMAHealsAPartition(t *testing.T) {
	// After a short cut the halves still share a schedule. After a long one each
	// has given the other's slots to newcomers, and their clocks have parted.
	for _, apart := range []time.Duration{time.Minute, 4 * time.Minute, 2 * time.Hour} {
		t.Run(apart.String(), func(t *testing.T) {
			tdmaSeeds(t, 2, func(t *testing.T, seed uint64) {
				m := tdmaStart(t, tdmaLadder(6), sim.Options{Seed: seed})
				newcomers := []*sim.Node{m.Node(1), m.Node(10), m.Node(11)}
				for _, n := range newcomers {
					n.Stop()
				}
				m.converge(20 * time.Minute)
				m.SetCut(4, 6, true)
				m.SetCut(5, 7, true)
				m.run(apart / 2)
				for _, n := range newcomers {
					n.Start()
				}
				m.run(apart / 2)
				if a, b := m.Node(0).MACStatus().GetTdma(), m.Node(9).MACStatus().GetTdma(); apart > time.Hour && (!m.Converged() || a.GetManager() == b.GetManager()) {
					t.Fatalf("the halves follow %s and %s, want a working network each", a.GetManager(), b.GetManager())
				}
				m.SetCut(4, 6, false)
				m.SetCut(5, 7, false)
				t.Logf("merged in %s", m.converge(30*time.Minute))
				m.run(10 * time.Minute)
				m.manager()
				m.wantOwnSlots()
				audit := m.audit()
				m.awaitReceipt(0, m.write(0, 11, "whole again"), 20*time.Minute)
				m.run(10 * time.Minute)
				audit.wantClean(t, 50*time.Millisecond)
			})
		})
	}
}

func TestTDMAMergesStrangersIntoTheLargerNetwork(t *testing.T) {
	tdmaSeeds(t, 3, func(t *testing.T, seed uint64) {
		m := tdmaStart(t, tdmaLine(8), sim.Options{Seed: seed})
		m.SetCut(2, 3, true)
		m.converge(20 * time.Minute)
		larger := m.Node(7).MACStatus().GetTdma().GetManager()
		m.SetCut(2, 3, false)
		m.converge(20 * time.Minute)
		if m.wantOwnSlots(); string(m.manager().Address()) != larger || m.macTotal("merges") == 0 {
			t.Errorf("manager %s after %d merges, want %s", m.manager().Address(), m.macTotal("merges"), larger)
		}
	})
}

func TestTDMAFollowsMembership(t *testing.T) {
	m := tdmaStart(t, tdmaClique(20), sim.Options{})
	for _, n := range m.Nodes()[3:] {
		n.Stop()
	}
	m.converge(5 * time.Minute)
	length := func() int { return len(m.manager().MACStatus().GetTdma().GetSlots()) }
	if length() != 8 {
		t.Fatalf("three nodes have %d slots, want 8", length())
	}
	for _, n := range m.Nodes()[3:] {
		n.Start()
	}
	m.converge(20 * time.Minute)
	if m.wantOwnSlots(); length() < 24 {
		t.Fatalf("20 nodes have %d slots", length())
	}
	// The superframe shrinks under the nodes that stay, and they never collide.
	audit := m.audit()
	for _, n := range m.Nodes()[3:] {
		n.Stop()
	}
	m.await("a short superframe", time.Hour, func() bool { return len(m.Node(2).MACStatus().GetTdma().GetSlots()) == 8 })
	m.run(time.Minute)
	if audit.wantClean(t, 50*time.Millisecond); m.macTotal("slots_reclaimed") < 17 || m.macTotal("fault_recoveries") > 0 {
		t.Errorf("%d slots reclaimed and %d recoveries, want 17 and none", m.macTotal("slots_reclaimed"), m.macTotal("fault_recoveries"))
	}
}

func TestTDMADeniesANodeUntilASlotIsFree(t *testing.T) {
	m := tdmaStart(t, tdmaClique(8), sim.Options{Settings: []string{"--tdma-max-slots=8"}})
	late := m.Node(7)
	late.Stop()
	m.converge(10 * time.Minute)
	late.Start()
	m.run(20 * time.Minute)
	if s := late.MACStatus(); tdmaCounter(s.GetCounters(), "joins_denied") == 0 || len(tdmaSlotsOf(late)) > 0 || tdmaCounter(s.GetCounters(), "networks_founded") > 0 {
		t.Fatalf("the eighth node of seven slots is in %s, want it denied and waiting", s.GetTdma().GetState())
	}
	m.Node(3).Stop()
	m.converge(20 * time.Minute)
	m.wantOwnSlots()
}

func TestTDMALendsSlotsUnderLoadAndKeepsTheDutyLimit(t *testing.T) {
	m := tdmaStart(t, tdmaClique(3), sim.Options{})
	m.converge(5 * time.Minute)
	audit, busy, most := m.audit(), m.Node(1), 0
	var last string
	for i := range 600 {
		last = m.send(1, &larchv1.SendMessageRequest{To: []string{"0x1001", "0x1003"}[i%2], Receipt: new(false)}, strings.Repeat("x", 230))
	}
	m.await("the outbox to empty", 4*time.Hour, func() bool {
		most = max(most, len(tdmaSlotsOf(busy)))
		return busy.Message(last).GetState() == larchv1.MessageState_MESSAGE_STATE_SENT
	})
	m.run(20 * time.Minute)
	audit.wantClean(t, 50*time.Millisecond)
	if got := len(m.Node(0).Inbox()) + len(m.Node(2).Inbox()); got != 600 || most < 2 || len(tdmaSlotsOf(busy)) != 1 {
		t.Errorf("%d of 600 arrived; the sender had up to %d slots and keeps %v", got, most, tdmaSlotsOf(busy))
	}
	if duty := m.Result().MaxDuty; duty > 0.1 || duty < 0.07 || m.macTotal("elections")+m.macTotal("fault_recoveries") > 0 {
		t.Errorf("duty %.3f with %d elections, want most of the 0.1 used and the schedule undisturbed", duty, m.macTotal("elections"))
	}
}

func TestTDMADefaultsSuitEveryModem(t *testing.T) {
	for _, c := range []struct {
		sf, kHz int
		duty    float64
		limit   time.Duration
	}{{7, 500, 0.1, time.Minute}, {8, 125, 0.1, 10 * time.Minute}, {8, 125, 0.01, time.Hour}, {12, 125, 0.1, 2 * time.Hour}, {12, 125, 0.01, 24 * time.Hour}} {
		t.Run(fmt.Sprintf("SF%d %d kHz duty %g", c.sf, c.kHz, c.duty), func(t *testing.T) {
			tdmaSeeds(t, 2, func(t *testing.T, seed uint64) {
				s := tdmaLine(5)
				s.Modem.SF, s.Modem.BandwidthHz, s.Duty = c.sf, c.kHz*1000, c.duty
				m := tdmaStart(t, s, sim.Options{Seed: seed})
				took := m.awaitReceipt(0, m.write(0, 4, strings.Repeat("x", 232)), c.limit)
				audit := m.audit()
				m.run(c.limit)
				status := m.manager().MACStatus().GetTdma()
				if audit.wantClean(t, status.GetGuard().AsDuration()); m.Result().MaxDuty > c.duty {
					t.Errorf("duty %.4f is over the limit", m.Result().MaxDuty)
				}
				t.Logf("slot %s, guard %s, first receipt after %s", status.GetSlot().AsDuration(), status.GetGuard().AsDuration(), took)
			})
		})
	}
}

func TestTDMASendsFullFramesInATightSlot(t *testing.T) {
	m := tdmaStart(t, tdmaLine(3), sim.Options{Settings: []string{"--tdma-slot=780ms"}})
	for range 8 {
		m.write(0, 2, strings.Repeat("x", 232))
	}
	m.await("eight full frames", 20*time.Minute, func() bool { return len(m.Node(2).Inbox()) == 8 })
	if n := m.macTotal("elections"); n > 0 {
		t.Errorf("beacons that gave way caused %d elections", n)
	}
}

// tdmaRenamed gives a router's MAC another station.
type tdmaRenamed struct {
	core.Router
	station uint16
}

func (r tdmaRenamed) Station() uint16 { return r.station }

func TestTDMAGivesTwinStationsSlotsOfTheirOwn(t *testing.T) {
	tdmaSeeds(t, 3, func(t *testing.T, seed uint64) {
		m := tdmaStart(t, tdmaClique(5), sim.Options{Seed: seed, NewRouter: func(node int, config core.RouterConfig, build func(core.RouterConfig) (core.Router, error)) (core.Router, error) {
			router, err := build(config)
			return tdmaRenamed{router, uint16(1 + node/2)}, err
		}})
		m.converge(20 * time.Minute)
		m.run(5 * time.Minute)
		audit := m.audit()
		m.awaitReceipt(2, m.write(2, 3, "to my twin"), 5*time.Minute)
		m.run(5 * time.Minute)
		m.manager()
		audit.wantClean(t, 50*time.Millisecond)
	})
}

func TestTDMAJoinsPastAOneWayLink(t *testing.T) {
	tdmaSeeds(t, 3, func(t *testing.T, seed uint64) {
		s := tdmaLine(4)
		s.Links = append(s.Links, scenario.Link{From: 0, To: 3, RSSI: -100, SNR: 17})
		m := tdmaStart(t, s, sim.Options{Seed: seed})
		m.converge(20 * time.Minute)
		m.run(30 * time.Minute)
		if hops := m.Node(3).MACStatus().GetTdma().GetManagerHops(); hops != 3 || m.macTotal("slots_reclaimed") > 0 {
			t.Errorf("the last node is %d hops from a manager that cannot hear it, want 3", hops)
		}
		m.awaitReceipt(3, m.write(3, 0, "the long way"), 5*time.Minute)
	})
}

func TestTDMAHoldsTogetherUnderLoss(t *testing.T) {
	tdmaSeeds(t, 1, func(t *testing.T, seed uint64) {
		plan := scenario.DefaultPlan()
		plan.Seed = seed
		s := tdmaRandom(t, 16, plan)
		s.Loss = 0.1
		m := tdmaStart(t, s, sim.Options{Seed: seed})
		m.run(plan.Duration + 30*time.Minute)
		m.converge(10 * time.Minute)
		if r := m.Result(); 100*r.Confirmed < 99*r.Messages || r.Duplicates+r.FalseConfirmations > 0 {
			t.Errorf("%d of %d confirmed, %d duplicates, %d false receipts", r.Confirmed, r.Messages, r.Duplicates, r.FalseConfirmations)
		}
	})
}

func TestTDMAIsRepeatable(t *testing.T) {
	var logs [2]strings.Builder
	for i := range logs {
		m := tdmaStart(t, tdmaLadder(4), sim.Options{Seed: 7, Log: &logs[i]})
		m.send(0, &larchv1.SendMessageRequest{To: mesh.Broadcast}, "all")
		m.awaitReceipt(0, m.write(0, 7, "one"), 20*time.Minute)
	}
	if logs[0].String() != logs[1].String() {
		t.Error("one seed gave two logs")
	}
}

func TestTDMACarriesTree(t *testing.T) {
	tdmaSeeds(t, 1, func(t *testing.T, seed uint64) {
		m := tdmaStart(t, tdmaLadder(4), sim.Options{Protocol: "tree", MAC: "tdma", Seed: seed})
		m.converge(time.Hour)
		m.run(5 * time.Minute)
		audit, largest := m.audit(), 0
		m.onFrame = func(record sim.FrameRecord) {
			audit.judge(record)
			largest = max(largest, len(record.Frame.Data))
		}
		m.awaitReceipt(0, m.write(0, 7, strings.Repeat("x", 1000)), 2*time.Hour)
		if audit.wantClean(t, 50*time.Millisecond); largest < 200 {
			t.Errorf("the largest frame had %d bytes", largest)
		}
	})
}
