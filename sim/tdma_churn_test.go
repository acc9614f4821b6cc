package sim_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"

	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
)

var tdmaChurn = flag.Duration("tdma-churn", 4*time.Hour, "virtual time that the churn test lasts")

// Nodes, the manager among them, stop and start, and links break and heal.
func TestTDMASurvivesChurn(t *testing.T) {
	mesherCases(t, 1, func(t *testing.T, options sim.Options) {
		const nodes, step = 12, 10 * time.Minute
		random, plan := rand.New(rand.NewPCG(options.Seed, 0)), scenario.DefaultPlan()
		plan.Seed, plan.Traffic = options.Seed, scenario.Idle
		s := tdmaRandom(t, nodes, plan)
		s.Loss = 0.05
		m := tdmaStart(t, s, options)
		type letter struct {
			from, to int
			id, text string
		}
		var letters []letter
		var halfway uint64
		for m.Now() < *tdmaChurn {
			victim, link := m.Node(random.IntN(nodes)), s.Links[random.IntN(len(s.Links))]
			from := (victim.ID() + 1 + random.IntN(nodes-1)) % nodes
			l := letter{from: from, to: (from + 1 + random.IntN(nodes-1)) % nodes, text: fmt.Sprint(len(letters))}
			l.id = m.write(l.from, l.to, l.text)
			letters = append(letters, l)
			victim.Stop()
			m.SetCut(link.From, link.To, true)
			away := time.Duration(random.Int64N(int64(step)))
			m.run(away)
			victim.Start()
			m.SetCut(link.From, link.To, false)
			if m.run(step - away); halfway == 0 && m.Now() >= *tdmaChurn/2 {
				halfway = tdmaHeap()
			}
		}
		m.converge(time.Hour)
		m.run(time.Hour)
		for _, l := range letters {
			m.awaitReceipt(l.from, l.id, time.Hour)
			copies := 0
			for _, message := range m.Node(l.to).Inbox() {
				if message.GetText() == l.text {
					copies++
				}
			}
			if copies != 1 {
				t.Errorf("message %s arrived %d times", l.text, copies)
			}
		}
		if m.converge(time.Hour); options.MAC == "tdma" {
			m.wantOwnSlots()
			if slots := len(m.manager().MACStatus().GetTdma().GetSlots()); slots > 4*nodes {
				t.Errorf("%d nodes have a superframe of %d slots", nodes, slots)
			}
		}
		if duty := m.Result().MaxDuty; duty > 0.05 {
			t.Errorf("a node sent for %.3f of an hour", duty)
		}
		t.Logf("%d messages; heap %d KiB at half time and %d KiB at the end", len(letters), halfway>>10, tdmaHeap()>>10)
		runtime.KeepAlive(m)
	})
}

func tdmaHeap() uint64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return stats.HeapAlloc
}

// BenchmarkTDMAAgainstCSMA runs loramesher over each MAC. In the star, six
// nodes that cannot hear each other all write to the middle one.
func BenchmarkTDMAAgainstCSMA(b *testing.B) {
	for _, c := range []struct {
		shape string
		every time.Duration
		nodes int
		bytes int
	}{
		{shape: "star", nodes: 7, every: 60 * time.Second, bytes: 200},
		{shape: "star", nodes: 7, every: 20 * time.Second, bytes: 200},
		{shape: "star", nodes: 7, every: 10 * time.Second, bytes: 200},
		{shape: "mesh", nodes: 30, every: scenario.Light, bytes: 40},
		{shape: "mesh", nodes: 30, every: scenario.Heavy, bytes: 40},
	} {
		for _, mac := range []string{"tdma", "csma"} {
			b.Run(fmt.Sprintf("%s/every=%s/%s", c.shape, c.every, mac), func(b *testing.B) {
				plan := scenario.DefaultPlan()
				plan.Window, plan.Bytes, plan.Duration = c.every, c.bytes, 5700*time.Second
				s := tdmaRandom(b, 30, plan)
				if c.shape == "star" {
					s = mesherGraph(c.nodes, "AB", "AC", "AD", "AE", "AF", "AG")
					random := rand.New(rand.NewPCG(1, 1))
					for at := 1800.0; at < 5400; at += c.every.Seconds() {
						for from := 1; from < c.nodes; from++ {
							s.Messages = append(s.Messages, scenario.Message{AtS: at + random.Float64()*c.every.Seconds(), From: from, Bytes: c.bytes, Ack: true})
						}
					}
				}
				var r *sim.Result
				for b.Loop() {
					m := tdmaStart(b, s, sim.Options{MAC: mac, Seed: 1})
					m.run(plan.Duration)
					r = m.Result()
				}
				b.ReportMetric(100*float64(r.Delivered)/float64(r.Messages), "delivered-%")
				b.ReportMetric(r.LatencyMedianS, "median-s")
				b.ReportMetric(r.LatencyP95S, "p95-s")
				b.ReportMetric(r.AirtimeS, "airtime-s")
				b.ReportMetric(float64(r.Collisions), "collisions")
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}
