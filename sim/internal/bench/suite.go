package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
)

// baselineHopLimit is the highest that Meshtastic allows, and delivers most.
const baselineHopLimit = 7

// A target is what the tree protocol is to reach in one class of scenario.
type target struct {
	delivered, confirmed float64 // per cent, at least
	share                float64 // of the baseline's airtime, at most
	medianS, p95S        float64
}

type benchmark struct {
	nodes   int
	traffic scenario.Traffic
	variant string // "", "_heavy" or "_longfast"
	target  target
}

func suite() (all []benchmark) {
	for _, class := range []benchmark{
		{nodes: 10, target: target{99, 98, 1.5, 3, 20}},
		{nodes: 30, target: target{99, 98, 1.1, 4, 30}},
		{nodes: 30, variant: "_heavy", target: target{99, 97, 0.7, 4, 45}},
		{nodes: 30, variant: "_longfast", target: target{99, 98, 1.1, 12, 90}},
		{nodes: 100, target: target{99, 98, 0.55, 5, 45}},
		{nodes: 100, variant: "_heavy", target: target{95, 92, 0.45, 10, 180}},
		{nodes: 300, target: target{98, 96, 0.4, 8, 90}},
	} {
		for _, class.traffic = range []scenario.Traffic{scenario.Pairs, scenario.Sink} {
			all = append(all, class)
		}
	}
	return all
}

func (b benchmark) name() string { return fmt.Sprintf("n%d_%s%s", b.nodes, b.traffic, b.variant) }

// scenario loads the reference's, or makes one of its kind from the seed.
func (b benchmark) scenario(reference string, seed uint64) (*scenario.Scenario, error) {
	if reference != "" {
		return scenario.Load(filepath.Join(reference, "scenarios", b.name()+".json"))
	}
	p := scenario.DefaultPlan()
	p.Seed, p.Traffic = seed, b.traffic
	switch b.variant {
	case "_heavy":
		p.Window = scenario.Heavy
	case "_longfast":
		p.Modem = scenario.LongFast()
	}
	return scenario.Random(b.nodes, p)
}

// verdict names each target that a run misses. A baselineS of 0 means none.
func (t target) verdict(r *sim.Result, duty, baselineS float64) string {
	var missed []string
	for _, check := range []struct {
		name string
		met  bool
	}{
		{"delivered", 100*float64(r.Delivered) >= t.delivered*float64(r.Messages)},
		{"confirmed", 100*float64(r.Confirmed) >= t.confirmed*float64(r.Messages)},
		{"airtime", baselineS == 0 || r.AirtimeS <= t.share*baselineS*float64(r.Delivered)},
		{"median", r.LatencyMedianS <= t.medianS},
		{"p95", r.LatencyP95S <= t.p95S},
		{"duty", r.MaxDuty <= duty},
		{"duplicates", r.Duplicates == 0},
		{"false confirmations", r.FalseConfirmations == 0},
	} {
		if !check.met {
			missed = append(missed, check.name)
		}
	}
	if missed != nil {
		return "missed: " + strings.Join(missed, ", ")
	}
	return "met"
}

// loadBaseline returns managed flooding's airtime per delivered message, by scenario.
func loadBaseline(reference string) (map[string]float64, error) {
	var baseline struct {
		Scenarios []struct {
			Name string `json:"name"`
			Runs []struct {
				HopLimit int     `json:"hop_limit"`
				AirtimeS float64 `json:"airtime_per_delivered_s"`
			} `json:"runs"`
		} `json:"scenarios"`
	}
	file, err := os.ReadFile(filepath.Join(reference, "scenarios", "baseline.json"))
	if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(file, &baseline); err != nil {
		return nil, fmt.Errorf("baseline.json: %w", err)
	}
	airtime := make(map[string]float64)
	for _, s := range baseline.Scenarios {
		for _, run := range s.Runs {
			if run.HopLimit == baselineHopLimit {
				airtime[s.Name] = run.AirtimeS
			}
		}
	}
	return airtime, nil
}
