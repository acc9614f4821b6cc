package sim_test

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"slices"

	"github.com/larchmesh/larch/sim/scenario"
)

// An engineAudit works out a run's result again from its log alone. It shares no
// code with the engine, the air or the airtime formula. Times are nanoseconds.
type engineAudit struct {
	s        *scenario.Scenario
	frames   []auditedFrame
	findings []string
}

type auditedFrame struct {
	node       int
	start, end int64
}

type auditedMoment struct {
	node int
	at   int64
}

// auditRun returns what is wrong with a run of a scenario without events.
func auditRun(s *scenario.Scenario, result, log []byte) []string {
	a := &engineAudit{s: s}
	times := a.readLog(log)
	decoded, collisions := a.replayChannel()
	var latencies []float64
	falseConfirmations := 0.0
	for i, m := range s.Messages {
		arrived, delivered := times["delivered"][i]
		if delivered {
			latencies = append(latencies, float64(arrived)/1e9-m.AtS)
			if !decoded[auditedMoment{m.To, arrived}] || float64(arrived)/1e9 <= m.AtS {
				a.find("the delivery of message %d follows no frame that node %d could decode", i, m.To)
			}
		}
		if at, confirmed := times["confirmed"][i]; confirmed && (!delivered || at <= arrived) {
			falseConfirmations++
		} else if confirmed && !decoded[auditedMoment{m.From, at}] {
			a.find("the confirmation of message %d follows no frame that node %d could decode", i, m.From)
		}
	}
	var claimed map[string]any
	if err := json.Unmarshal(result, &claimed); err != nil {
		return []string{err.Error()}
	}
	var byKind float64
	for _, airtime := range claimed["airtime_by_kind_s"].(map[string]any) {
		byKind += airtime.(float64)
	}
	claimed["airtime_by_kind_s"] = byKind
	airtime, longest, duty := a.occupancy()
	for key, want := range map[string]float64{
		"messages": float64(len(s.Messages)), "delivered": float64(len(times["delivered"])), "confirmed": float64(len(times["confirmed"])),
		"false_confirmations": falseConfirmations, "transmissions": float64(len(a.frames)), "collisions": collisions,
		"airtime_s": airtime, "airtime_by_kind_s": airtime, "latency_median_s": auditQuantile(latencies, 0.5), "latency_p95_s": auditQuantile(latencies, 0.95),
	} {
		if math.Abs(claimed[key].(float64)-want) > 1e-6 {
			a.find("%s is %v, and by the log %v", key, claimed[key], want)
		}
	}
	// The engine may count in full a frame that the hour cuts, but never less.
	if over := claimed["max_duty"].(float64) - duty; over < -1e-9 || over > longest/3600 {
		a.find("max_duty is %v, and by the log %v", claimed["max_duty"], duty)
	}
	if duty > cmp.Or(s.Duty, 0.1) {
		a.find("a duty of %v is over the limit", duty)
	}
	return a.findings
}

func (a *engineAudit) find(format string, args ...any) {
	a.findings = append(a.findings, fmt.Sprintf(format, args...))
}

// readLog collects the frames, and returns when each event befell each message.
func (a *engineAudit) readLog(log []byte) map[string]map[int]int64 {
	times := map[string]map[int]int64{"delivered": {}, "confirmed": {}}
	var last int64
	for text := range bytes.Lines(log) {
		var line struct {
			Event, Hex    string
			T             float64
			Node, Message int
		}
		err := json.Unmarshal(text, &line)
		at := int64(math.Round(line.T * 1e9))
		_, repeated := times[line.Event][line.Message]
		switch {
		case err != nil || at < last || repeated:
			a.find("malformed, out of order or repeated: %s", text)
		case line.Event == "tx":
			a.frames = append(a.frames, auditedFrame{line.Node, at, at + a.timeOnAir(len(line.Hex)/2)})
		default:
			times[line.Event][line.Message] = at
		}
		last = at
	}
	return times
}

// timeOnAir is Semtech's formula for SF7 and up, with explicit header and CRC.
func (a *engineAudit) timeOnAir(size int) int64 {
	m := a.s.Modem
	sf := float64(m.SF)
	symbol, bitsPerSymbol := math.Exp2(sf)/float64(m.BandwidthHz), sf
	if symbol >= 0.016 {
		bitsPerSymbol -= 2
	}
	payload := 8 + max(math.Ceil((8*float64(size)-4*sf+44)/(4*bitsPerSymbol)), 0)*float64(m.CodingRate)
	return int64(math.Round((float64(m.Preamble) + 4.25 + payload) * symbol * 1e9))
}

// occupancy returns all airtime, the longest frame, and the exact share of the
// busiest hour of any node.
func (a *engineAudit) occupancy() (airtime, longest, duty float64) {
	const hour = 3600e9
	earlier := make(map[int][]auditedFrame)
	for _, f := range a.frames {
		inHour := f.end - f.start
		for _, e := range earlier[f.node] {
			if inHour += max(e.end-max(e.start, f.end-hour), 0); e.end > f.start {
				a.find("node %d overlaps its own frame at %d ns", f.node, f.start)
			}
		}
		earlier[f.node] = append(earlier[f.node], f)
		length := float64(f.end-f.start) / 1e9
		airtime, longest, duty = airtime+length, max(longest, length), max(duty, float64(inHour)/hour)
	}
	return airtime, longest, duty
}

// replayChannel listens at each node in turn. It returns the ends of the frames
// that each could decode, and how many were lost to overlap.
func (a *engineAudit) replayChannel() (decoded map[auditedMoment]bool, collisions float64) {
	type arrival struct {
		end         int64
		rssi        float64
		fate        string
		lostAtStart bool
	}
	decoded = make(map[auditedMoment]bool)
	for _, listener := range a.s.Nodes {
		strength := make(map[int]float64)
		for _, l := range a.s.Links {
			if l.To == listener.ID && l.RSSI >= a.s.SensitivityDBm {
				strength[l.From] = l.RSSI
			}
		}
		var all, onAir []*arrival
		var sendsUntil int64
		for _, f := range a.frames {
			onAir = slices.DeleteFunc(onAir, func(other *arrival) bool { return other.end <= f.start })
			rssi, audible := strength[f.node]
			if f.node == listener.ID {
				sendsUntil = f.end
				for _, other := range onAir {
					other.fate = cmp.Or(other.fate, "deaf")
				}
			}
			if !audible || f.start < sendsUntil {
				continue
			}
			next := &arrival{end: f.end, rssi: rssi}
			for _, other := range onAir {
				if !other.lostAtStart && rssi-other.rssi < 6 {
					next.fate, next.lostAtStart = "collided", true
				}
				if other.rssi-rssi < 6 {
					other.fate = cmp.Or(other.fate, "collided")
				}
			}
			all, onAir = append(all, next), append(onAir, next)
		}
		for _, heard := range all {
			if heard.fate == "" {
				decoded[auditedMoment{listener.ID, heard.end}] = true
			} else if heard.fate == "collided" && float64(heard.end) <= a.s.DurationS*1e9 {
				collisions++
			}
		}
	}
	return decoded, collisions
}

func auditQuantile(values []float64, q float64) float64 {
	if len(values) == 0 {
		return 0
	}
	slices.Sort(values)
	whole, part := math.Modf(q * float64(len(values)-1))
	return values[int(whole)]*(1-part) + values[min(int(whole)+1, len(values)-1)]*part
}
