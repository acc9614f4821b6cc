package sim_test

import (
	"bytes"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larchmesh/larch/routed/protocols"
	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
)

// busyStar has hidden nodes that all write to node 0, which suits every
// protocol. It outlasts the hour over which duty is measured.
func busyStar(t *testing.T) *scenario.Scenario {
	t.Helper()
	p := scenario.DefaultPlan()
	p.Traffic, p.Window, p.Duration, p.Bytes = scenario.Sink, 2*time.Minute, 75*time.Minute, 16
	s, err := scenario.Star(5, p)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// replay returns the result as JSON, and the log.
func replay(t *testing.T, s *scenario.Scenario, options sim.Options) (result, log []byte) {
	t.Helper()
	var lines bytes.Buffer
	options.Log = &lines
	r, err := sim.Run(s, options)
	if err != nil {
		t.Fatal(err)
	}
	if result, err = json.Marshal(r); err != nil {
		t.Fatal(err)
	}
	return result, lines.Bytes()
}

func forEachPairOfCores(t *testing.T, test func(*testing.T, sim.Options)) {
	for _, protocol := range protocols.All() {
		for _, mac := range protocol.MACs {
			t.Run(protocol.Name+"/"+mac, func(t *testing.T) {
				t.Parallel()
				test(t, sim.Options{Protocol: protocol.Name, MAC: mac, Seed: 1})
			})
		}
	}
}

func TestEngineRepeatsItselfOnlyForOneSeed(t *testing.T) {
	forEachPairOfCores(t, func(t *testing.T, options sim.Options) {
		s := busyStar(t)
		s.Loss, s.DriftPPM = 0.1, 20
		s.Events = []scenario.Event{
			{AtS: 2000, Op: scenario.Stop, Node: 1}, {AtS: 2100, Op: scenario.Start, Node: 1},
			{AtS: 2500, Op: scenario.Cut, A: 0, B: 2}, {AtS: 2900, Op: scenario.Heal, A: 0, B: 2},
		}
		result, log := replay(t, s, options)
		if again, againLog := replay(t, s, options); !bytes.Equal(again, result) || !bytes.Equal(againLog, log) {
			t.Errorf("one seed gave two runs:\n%s\n%s", result, again)
		}
		options.Seed++
		if _, otherLog := replay(t, s, options); bytes.Equal(otherLog, log) {
			t.Error("two seeds gave one log")
		}
	})
}

func TestEngineWritesExactlyTheContractsKeys(t *testing.T) {
	keys := func(object []byte) string {
		var fields map[string]json.RawMessage
		if err := json.Unmarshal(object, &fields); err != nil {
			t.Fatalf("%s: %v", object, err)
		}
		return strings.Join(slices.Sorted(maps.Keys(fields)), " ")
	}
	const want = "airtime_by_kind_s airtime_s collisions confirmed converged_s delivered duplicates false_confirmations " +
		"latency_median_s latency_p95_s max_duty messages transmissions"
	for _, s := range []*scenario.Scenario{busyStar(t), scenario.FromEdges(1)} {
		result, log := replay(t, s, sim.Options{Protocol: protocols.All()[0].Name})
		if got := keys(result); got != want {
			t.Errorf("the result has %s", got)
		}
		for line := range bytes.Lines(log) {
			if got := keys(line); got != "event hex node t" && got != "event message t" {
				t.Fatalf("the log has %s", line)
			}
		}
	}
}

func TestEnginePassesTheAudit(t *testing.T) {
	forEachPairOfCores(t, func(t *testing.T, options sim.Options) {
		s := busyStar(t)
		result, log := replay(t, s, options)
		if !bytes.Contains(log, []byte(`"delivered"`)) {
			t.Error("nothing arrived, so there is little to audit")
		}
		for _, finding := range auditRun(s, result, log) {
			t.Error(finding)
		}
	})
}

// crowdedMesh has one-way and weak links, capture and many collisions.
func crowdedMesh(t *testing.T) (s *scenario.Scenario, result, log []byte) {
	t.Helper()
	p := scenario.DefaultPlan()
	p.Window, p.Duration = time.Minute, 50*time.Minute
	s, err := scenario.Random(12, p)
	if err != nil {
		t.Fatal(err)
	}
	result, log = replay(t, s, sim.Options{Protocol: protocols.All()[0].Name, Seed: 1})
	return s, result, log
}

func TestEngineAuditFindsWhatIsForged(t *testing.T) {
	t.Parallel()
	s, result, log := crowdedMesh(t)
	if findings := auditRun(s, result, log); findings != nil || bytes.Contains(result, []byte(`"collisions":0,`)) {
		t.Fatalf("want an honest run with collisions, got %s and %q", result, findings)
	}
	finds := func(want string, s *scenario.Scenario, result, log []byte) {
		t.Helper()
		if findings := strings.Join(auditRun(s, result, log), "\n"); !strings.Contains(findings, want) {
			t.Errorf("want a finding about %q, got %.300q", want, findings)
		}
	}
	for _, key := range []string{"messages", "delivered", "confirmed", "latency_median_s", "latency_p95_s", "transmissions", "airtime_s", "collisions", "max_duty"} {
		var fields map[string]any
		_ = json.Unmarshal(result, &fields)
		fields[key] = fields[key].(float64) * 0.99
		forged, _ := json.Marshal(fields)
		finds(key, s, forged, log)
	}
	firstFrame := log[:bytes.IndexByte(log, '\n')+1]
	finds("overlaps its own", s, result, slices.Concat(firstFrame, log))
	deaf, strict := *s, *s
	deaf.SensitivityDBm, strict.Duty = s.SensitivityDBm+6, 0.0001
	finds("follows no frame", &deaf, result, log)
	finds("over the limit", &strict, result, log)
}
