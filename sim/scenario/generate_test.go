package scenario

import (
	"bytes"
	"encoding/json"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larchmesh/larch/services/reference"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestRegularShapes(t *testing.T) {
	for _, c := range []struct {
		s        *Scenario
		degree   float64
		diameter int
	}{
		{must(Line(5, DefaultPlan())), 1.6, 4},
		{must(Grid(16, DefaultPlan())), 3, 6},
		{must(Star(20, DefaultPlan())), 1.9, 2},
	} {
		if g := c.s.Graph(); g.Degree() != c.degree || g.Diameter() != c.diameter {
			t.Errorf("%s: degree %g and diameter %d, want %g and %d", c.s.Name, g.Degree(), g.Diameter(), c.degree, c.diameter)
		}
	}
}

func TestTraffic(t *testing.T) {
	p := DefaultPlan()
	pairs := must(Line(9, p))
	peers := make(map[[2]int]bool)
	for i, m := range pairs.Messages {
		if peers[[2]int{m.From, m.To}] = true; int(m.AtS-1800)/900 != i/9 {
			t.Fatalf("message %d at %g s is outside its window", i, m.AtS)
		}
	}
	if len(pairs.Messages) != 72 || len(peers) > 27 || len(peers) < 19 {
		t.Errorf("%d messages between %d pairs", len(pairs.Messages), len(peers))
	}
	p.Traffic, p.Window = Sink, Heavy
	sink := must(Line(5, p))
	if len(sink.Messages) != 160 || slices.ContainsFunc(sink.Messages, func(m Message) bool { return m.To != 2 }) {
		t.Errorf("want 160 messages to the middle, got %v", sink.Messages)
	}
	if g := sink.Graph(); g.MeanHops() != 1.5 || g.Floor() != 211456*time.Microsecond*3/2 {
		t.Errorf("mean hops %g, floor %s", g.MeanHops(), g.Floor())
	}
	p.Duration = time.Minute
	if _, err := Line(5, p); err == nil || !strings.Contains(err.Error(), "at least 38m") {
		t.Errorf("a run without time for traffic: %v", err)
	}
}

// Each figure is of one mesh made by Meshtastic's simulator, so it should look
// like one more draw of ours.
func TestRandomResemblesMeshtasticsMeshes(t *testing.T) {
	for _, c := range []struct {
		nodes            int
		modem            Modem
		degree, diameter float64
	}{{10, DefaultModem(), 2.8, 6}, {30, DefaultModem(), 5.3, 11}, {30, LongFast(), 6.9, 7}, {100, DefaultModem(), 7.1, 13}, {300, DefaultModem(), 13.7, 16}} {
		var degrees, diameters []float64
		for seed := range uint64(3000 / c.nodes) {
			p := DefaultPlan()
			p.Seed, p.Modem = seed, c.modem
			g := must(Random(c.nodes, p)).Graph()
			degrees, diameters = append(degrees, g.Degree()), append(diameters, float64(g.Diameter()))
		}
		for want, sample := range map[float64][]float64{c.degree: degrees, c.diameter: diameters} {
			slices.Sort(sample)
			t.Logf("%d nodes, SF%d: %.1f, median %.1f, %.1f beside %g", c.nodes, c.modem.SF, sample[0], sample[len(sample)/2], slices.Max(sample), want)
			if want < sample[0] || want > slices.Max(sample) {
				t.Errorf("%d nodes: %g is outside %v", c.nodes, want, sample)
			}
		}
	}
}

func TestRandomGrowsItsArea(t *testing.T) {
	for _, nodes := range []int{1000, 3000} {
		g := must(Random(nodes, DefaultPlan())).Graph()
		t.Logf("%d nodes: degree %.1f", nodes, g.Degree())
		if len(g.Parts()) != 1 || math.Abs(g.Degree()-13.7) > 1.5 {
			t.Errorf("%d nodes: %d parts, degree %g", nodes, len(g.Parts()), g.Degree())
		}
	}
}

func TestWrittenScenarioReadsBack(t *testing.T) {
	s := must(Random(10, DefaultPlan()))
	if !reflect.DeepEqual(s, must(Random(10, DefaultPlan()))) {
		t.Error("one seed gave two meshes")
	}
	s.Nodes[0].Name, s.Events = `a "},{" \`, []Event{{AtS: 5, Op: Cut, A: 1, B: 2}}
	var file bytes.Buffer
	if err := s.Write(&file); err != nil || !reflect.DeepEqual(must(Parse(file.Bytes())), s) {
		t.Errorf("%v: %s", err, &file)
	}
	if lines := strings.Count(file.String(), "\n    {"); lines != len(s.Nodes)+len(s.Links)+len(s.Messages)+1 {
		t.Errorf("only %d items have a line", lines)
	}
}

func TestFactsAndPathLossMatchTheReference(t *testing.T) {
	var baseline struct {
		Scenarios []struct {
			Name  string
			Graph map[string]any `json:"two_way_graph"`
		}
	}
	if err := json.Unmarshal(reference.Read(t, "scenarios/baseline.json"), &baseline); err != nil {
		t.Fatal(err)
	}
	for _, want := range baseline.Scenarios {
		s := must(Load(reference.Path(t, "scenarios/"+want.Name+".json")))
		g := s.Graph()
		for key, got := range map[string]float64{
			"diameter": float64(g.Diameter()), "mean_degree": g.Degree(), "mean_message_hops": g.MeanHops(), "floor_per_message_s": g.Floor().Seconds(),
		} {
			if math.Abs(got-want.Graph[key].(float64)) > 0.006 {
				t.Errorf("%s: %s is %g, want %v", want.Name, key, got, want.Graph[key])
			}
		}
		var offset, count float64
		for _, l := range s.Links {
			a, b := s.Nodes[l.From], s.Nodes[l.To]
			if mean := 30 - pathLossDB(Site{X: a.X, Y: a.Y}, Site{X: b.X, Y: b.Y}); mean > s.SensitivityDBm+3 {
				offset, count = offset+l.RSSI-mean, count+1
			}
		}
		if math.Abs(offset/count) > 3*offsetSigmaDB/math.Sqrt(count) || s.SensitivityDBm != s.Modem.SensitivityDBm() {
			t.Errorf("%s: links are %.2f dB off the model, sensitivity %g", want.Name, offset/count, s.Modem.SensitivityDBm())
		}
	}
}
