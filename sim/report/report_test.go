package report

import (
	"slices"
	"strings"
	"testing"

	"github.com/larchmesh/larch/routed/protocols"
	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
)

func render(t *testing.T, s *scenario.Scenario) (text, page string) {
	t.Helper()
	options := sim.Options{Protocol: protocols.All()[0].Name}
	r := New(s, options)
	options.OnFrame = r.Observe
	world, err := sim.New(s, options)
	if err != nil {
		t.Fatal(err)
	}
	var html strings.Builder
	if err := world.RunUntil(sim.Seconds(s.DurationS)); err != nil {
		t.Fatal(err)
	}
	if err := r.WriteHTML(&html, world); err != nil {
		t.Fatal(err)
	}
	return r.Text(world.Result()), html.String()
}

func TestNamesStayText(t *testing.T) {
	const name = "<script>\"\x1b[2J\u202e"
	s := scenario.FromEdges(3, [2]int{0, 1})
	s.Name, s.Nodes[0].Name, s.Nodes[2].Name = name, name, name
	s.Messages = []scenario.Message{{AtS: 1800, From: 0, To: 1, Bytes: 10, Ack: true}, {AtS: 1900, From: 0, To: 2, Bytes: 10, Ack: true}}
	text, page := render(t, s)
	if strings.ContainsAny(text+page, "\x1b\u202e") {
		t.Error("a control character got through")
	}
	for _, unwanted := range []string{"<script", "://", "src=", "href=", "url(", "ZgotmplZ", "NaN"} {
		if strings.Contains(page, unwanted) {
			t.Errorf("the page contains %s", unwanted)
		}
	}
	for _, want := range []string{"1 of 2 messages", "Out of range: ", `\x1b[2J\u202e. The gap is 1 km`} {
		if !strings.Contains(text, want) || !strings.Contains(page, want) {
			t.Errorf("the page or the text lacks %q:\n%s", want, text)
		}
	}
}

func TestNothingToShow(t *testing.T) {
	unplaced := scenario.FromEdges(2, [2]int{0, 1})
	unplaced.Nodes[1].X, unplaced.DurationS = 0, 1
	for _, s := range []*scenario.Scenario{scenario.FromEdges(1), unplaced} {
		text, page := render(t, s)
		if strings.Contains(text+page, "NaN") || strings.Contains(text+page, "Inf") || !strings.Contains(text, "no messages") {
			t.Errorf("%s\n%s", text, page)
		}
	}
}

func TestAProtocolWithoutReceiptsMissesNone(t *testing.T) {
	s := scenario.FromEdges(2, [2]int{0, 1})
	s.Messages = []scenario.Message{{To: 1, Bytes: 10, Ack: true}}
	result := &sim.Result{Messages: 1, Delivered: 1, Outcomes: []sim.Outcome{{Delivered: true}}}
	for protocol, want := range map[string]figure{
		"ll2":  {"Confirmed", "–", "ll2 has no receipts", false},
		"tree": {"Confirmed", "0%", "0 of 1 receipts asked for", true},
	} {
		if got := New(s, sim.Options{Protocol: protocol}).figures(result); !slices.Contains(got, want) {
			t.Errorf("%s: %v, want %v among them", protocol, got, want)
		}
	}
}

func TestTreeLayoutSurvivesLoops(t *testing.T) {
	r := New(scenario.FromEdges(6), sim.Options{})
	dots := r.drawTree(make([]dot, 6), []int{-1, 0, 0, 4, 3, 5}, nil).Dots
	if dots[0].X != (dots[1].X+dots[2].X)/2 || dots[0].Y >= dots[1].Y {
		t.Errorf("the root is not above its children: %v", dots)
	}
	for i, d := range dots {
		if d.X == 0 || slices.Contains(dots[:i], d) {
			t.Errorf("node %d has no place of its own: %v", i, dots)
		}
	}
}

func TestPercentNeverRoundsUpToAll(t *testing.T) {
	if got := percent(0.9996) + " " + percent(1); got != "99.9% 100%" {
		t.Error(got)
	}
}
