package sim

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/radiod/ether/air"
)

// A Result sums up a run. Airtime covers every frame from time 0.
type Result struct {
	Messages           int `json:"messages"`
	Delivered          int `json:"delivered"`
	Confirmed          int `json:"confirmed"`
	Duplicates         int `json:"duplicates"`
	FalseConfirmations int `json:"false_confirmations"`
	// Latency runs from a message's time to its first arrival, over those delivered.
	LatencyMedianS float64            `json:"latency_median_s"`
	LatencyP95S    float64            `json:"latency_p95_s"`
	Transmissions  int                `json:"transmissions"`
	AirtimeS       float64            `json:"airtime_s"`
	AirtimeByKindS map[string]float64 `json:"airtime_by_kind_s"`
	// Collisions counts frames lost to overlap, once for each receiver.
	Collisions int `json:"collisions"`
	// MaxDuty is the largest share of any hour that any node spent sending.
	MaxDuty float64 `json:"max_duty"`
	// ConvergedS is when each connected part first stood as one network, with
	// every node joined. It is nil if that never happened.
	ConvergedS *float64 `json:"converged_s"`

	// Outcomes are in the order of the scenario's messages, and AirtimeByNode in
	// that of its nodes.
	Outcomes      []Outcome       `json:"-"`
	AirtimeByNode []time.Duration `json:"-"`
}

// An Outcome is what became of one of the scenario's messages.
type Outcome struct {
	Delivered, Confirmed bool
	Latency              time.Duration
	Hops                 int // 0 where the protocol does not tell
}

type measures struct {
	transmissions, collisions int
	airtimeByKind             map[string]time.Duration
	byNode                    []transmitter
	converged                 *float64
	parts                     [][]*Node // nil when out of date
}

// A transmitter measures a node's duty from outside, apart from its own ledger.
type transmitter struct {
	total, lastHour, busiestHour time.Duration
	bursts                       [][2]mesh.Instant
}

func (t *transmitter) add(start, end mesh.Instant) {
	t.bursts = append(t.bursts, [2]mesh.Instant{start, end})
	t.total += end.Sub(start)
	t.lastHour += end.Sub(start)
	// The busiest hour ends with a frame. One that it cuts counts in full.
	for t.bursts[0][1] <= end.Add(-time.Hour) {
		t.lastHour -= t.bursts[0][1].Sub(t.bursts[0][0])
		t.bursts = t.bursts[1:]
	}
	t.busiestHour = max(t.busiestHour, t.lastHour)
}

func (w *World) noteTransmission(n *Node, frame core.Frame, t *air.Transmission) {
	m := &w.measures
	if m.byNode == nil {
		m.byNode, m.airtimeByKind = make([]transmitter, len(w.nodes)), make(map[string]time.Duration)
	}
	m.transmissions++
	m.airtimeByKind[frame.Kind] += t.End.Sub(t.Start)
	m.byNode[n.station].add(t.Start, t.End)
	if w.options.Log != nil {
		w.log(fmt.Sprintf(`{"event":"tx","t":%.9f,"node":%d,"hex":"%x"}`, w.now.Seconds(), n.id, frame.Data))
	}
}

func (w *World) noteReceptions(n *Node, frame core.Frame, t *air.Transmission, receptions []air.Reception) {
	for _, r := range receptions {
		if r.Result == air.Collided {
			w.measures.collisions++
		}
	}
	if w.options.OnFrame != nil {
		w.options.OnFrame(FrameRecord{Node: n.id, Start: time.Duration(t.Start), End: time.Duration(t.End), Frame: frame, Receptions: receptions})
	}
}

func (w *World) logMessage(event string, index int) {
	if w.options.Log != nil {
		w.log(fmt.Sprintf(`{"event":%q,"t":%.9f,"message":%d}`, event, w.now.Seconds(), index))
	}
}

func (w *World) log(line string) {
	if _, err := fmt.Fprintln(w.options.Log, line); err != nil {
		w.fail(fmt.Errorf("write the log: %w", err))
	}
}

func (w *World) checkConverged() {
	if w.measures.converged == nil && w.Converged() {
		w.measures.converged = new(w.now.Seconds())
	}
}

// Converged reports whether each connected part stands as one network now.
func (w *World) Converged() bool {
	for _, part := range w.Parts() {
		first := part[0].run
		for _, n := range part {
			r := n.run
			if !r.standing.Joined || !r.macStanding.Joined || r.standing.Network != first.standing.Network ||
				r.macStanding.Network != first.macStanding.Network || w.protocol.KeepsRoutes && r.standing.Routes < len(part)-1 {
				return false
			}
		}
	}
	return true
}

// Result sums up the run so far.
func (w *World) Result() *Result {
	m := &w.measures
	r := &Result{
		Messages: len(w.traffic.outcomes), Duplicates: w.traffic.duplicates, FalseConfirmations: w.traffic.falseConfirmations,
		Transmissions: m.transmissions, Collisions: m.collisions, ConvergedS: m.converged,
		AirtimeByKindS: make(map[string]float64), AirtimeByNode: make([]time.Duration, len(w.nodes)),
		Outcomes: slices.Clone(w.traffic.outcomes),
	}
	var latencies []time.Duration
	for _, outcome := range r.Outcomes {
		if outcome.Delivered {
			latencies = append(latencies, outcome.Latency)
		}
		if outcome.Confirmed {
			r.Confirmed++
		}
	}
	slices.Sort(latencies)
	r.Delivered, r.LatencyMedianS, r.LatencyP95S = len(latencies), quantile(latencies, 0.5), quantile(latencies, 0.95)
	var airtime time.Duration
	for i, t := range m.byNode {
		airtime, r.AirtimeByNode[i] = airtime+t.total, t.total
		r.MaxDuty = max(r.MaxDuty, t.busiestHour.Hours())
	}
	r.AirtimeS = airtime.Seconds()
	for kind, d := range m.airtimeByKind {
		r.AirtimeByKindS[kind] = d.Seconds()
	}
	return r
}

// quantile interpolates between the sorted values, and returns seconds.
func quantile(sorted []time.Duration, q float64) float64 {
	if len(sorted) == 0 {
		return 0
	}
	below, share := math.Modf(q * float64(len(sorted)-1))
	low, high := sorted[int(below)], sorted[min(int(below)+1, len(sorted)-1)]
	return (low + time.Duration(share*float64(high-low))).Seconds()
}
