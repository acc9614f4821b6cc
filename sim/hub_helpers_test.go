package sim_test

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
)

// A hubMesh is a simulated hub network whose node 0 is the hub.
type hubMesh struct {
	*sim.World
	t        testing.TB
	static   map[int]mesh.Address // read at each boot
	warnings map[int][]string
	spans    map[int][]core.Span
	onFrame  func(sim.FrameRecord)
}

type hubSpy struct {
	core.Router
	mesh *hubMesh
	node int
}

func (s hubSpy) Step(now mesh.Instant, event core.Event) core.Output {
	out := s.Router.Step(now, event)
	if len(out.Warnings)+len(out.Spans) > 0 {
		s.mesh.warnings[s.node] = append(s.mesh.warnings[s.node], out.Warnings...)
		s.mesh.spans[s.node] = append(s.mesh.spans[s.node], out.Spans...)
	}
	return out
}

func hubStart(t testing.TB, s *scenario.Scenario, seed uint64, settings ...string) *hubMesh {
	t.Helper()
	m := &hubMesh{t: t, static: map[int]mesh.Address{}, warnings: map[int][]string{}, spans: map[int][]core.Span{}}
	var err error
	m.World, err = sim.New(s, sim.Options{
		Protocol: "hub", Seed: seed, Settings: settings,
		OnFrame: func(f sim.FrameRecord) {
			if m.onFrame != nil {
				m.onFrame(f)
			}
		},
		NewRouter: func(node int, config core.RouterConfig, build func(core.RouterConfig) (core.Router, error)) (core.Router, error) {
			if address, ok := m.static[node]; ok {
				config.Address = address
			}
			router, err := build(config)
			return hubSpy{router, m, node}, err
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func hubLine(nodes int) *scenario.Scenario {
	return scenario.FromEdges(nodes, scenario.Chain(nodes)...)
}

// hubField is a square grid with the hub in its middle, where each node hears
// those within reach grid steps.
func hubField(nodes int, reach float64) *scenario.Scenario {
	side := 1
	for side*side < nodes {
		side++
	}
	middle := side/2*side + side/2
	place := func(i int) int {
		switch i {
		case 0:
			return middle
		case middle:
			return 0
		}
		return i
	}
	var edges [][2]int
	for a := range nodes {
		for b := range a {
			dx, dy := float64(place(a)%side-place(b)%side), float64(place(a)/side-place(b)/side)
			if dx*dx+dy*dy <= reach*reach {
				edges = append(edges, [2]int{a, b})
			}
		}
	}
	return scenario.FromEdges(nodes, edges...)
}

func (m *hubMesh) run(d time.Duration) {
	m.t.Helper()
	if err := m.RunFor(d); err != nil {
		m.t.Fatal(err)
	}
}

// until runs the mesh until something holds, and returns how long that took.
func (m *hubMesh) until(limit time.Duration, what string, holds func() bool) time.Duration {
	m.t.Helper()
	start := m.Now()
	for !holds() {
		if m.Now()-start > limit {
			m.t.Fatalf("waited %s for %s; the hub warned of %q", limit, what, m.warnings[0])
		}
		m.run(max(limit/1000, 100*time.Millisecond))
	}
	return m.Now() - start
}

// form runs until the hub has a route to every running node, and each has joined.
func (m *hubMesh) form(limit time.Duration) time.Duration {
	m.t.Helper()
	return m.until(limit, "the tree to form", func() bool {
		return m.Converged() && !slices.ContainsFunc(m.Nodes()[1:], m.unrouted(m.Node(0).Topology()))
	})
}

func (m *hubMesh) unrouted(hub *larchv1.Topology) func(*sim.Node) bool {
	return func(n *sim.Node) bool {
		return n.Running() && !slices.ContainsFunc(hub.GetRoutes(), func(r *larchv1.Route) bool { return r.GetDestination() == string(n.Address()) })
	}
}

func (m *hubMesh) address(node int) string { return string(m.Node(node).Address()) }

func (m *hubMesh) parentIs(node, parent int) bool {
	return m.Node(node).Topology().GetTree().GetParent() == m.address(parent)
}

func (m *hubMesh) route(from, to int) *larchv1.Route {
	for _, route := range m.Node(from).Topology().GetRoutes() {
		if route.GetDestination() == m.address(to) {
			return route
		}
	}
	return nil
}

func (m *hubMesh) counter(node int, name string) uint64 {
	m.t.Helper()
	for _, counter := range m.Node(node).Topology().GetCounters() {
		if counter.GetName() == name {
			return counter.GetValue()
		}
	}
	m.t.Fatalf("no counter %q", name)
	return 0
}

func (m *hubMesh) warned(node int, text string) bool {
	return slices.ContainsFunc(m.warnings[node], func(w string) bool { return strings.Contains(w, text) })
}

func (m *hubMesh) restart(node int) {
	m.Node(node).Stop()
	m.Node(node).Start()
}

func (m *hubMesh) send(from int, request *larchv1.SendMessageRequest) string {
	m.t.Helper()
	id, err := m.Node(from).Send(request)
	if err != nil {
		m.t.Fatal(err)
	}
	return id
}

func (m *hubMesh) await(from int, id string, limit time.Duration) time.Duration {
	m.t.Helper()
	defer func() {
		if m.t.Failed() {
			m.t.Logf("the message is %s: %s", m.Node(from).Message(id).GetState(), m.Node(from).Message(id).GetReason())
		}
	}()
	return m.until(limit, "a receipt", func() bool {
		return m.Node(from).Message(id).GetState() == larchv1.MessageState_MESSAGE_STATE_DELIVERED
	})
}

// exchange has two nodes each deliver a text to the other.
func (m *hubMesh) exchange(a, b int) {
	m.t.Helper()
	for _, pair := range [][2]int{{a, b}, {b, a}} {
		text := "sent at " + m.Now().String()
		m.await(pair[0], m.send(pair[0], hubText(m.address(pair[1]), text)), 5*time.Minute)
		if got := m.copies(pair[1], text); got != 1 {
			m.t.Fatalf("node %d has %d copies of a confirmed message", pair[1], got)
		}
	}
}

func (m *hubMesh) copies(node int, text string) (count int) {
	for _, message := range m.Node(node).Inbox() {
		if message.GetText() == text {
			count++
		}
	}
	return count
}

func (m *hubMesh) call(node int, request proto.Message) proto.Message {
	m.t.Helper()
	response, err := m.Node(node).Call(request, 5*time.Minute)
	if err != nil {
		m.t.Fatalf("%T: %v", request, err)
	}
	return response
}

func hubText(to, text string) *larchv1.SendMessageRequest {
	return &larchv1.SendMessageRequest{To: to, Body: &larchv1.SendMessageRequest_Text{Text: text}}
}

func hubData(to string, size int) *larchv1.SendMessageRequest {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data)
	return &larchv1.SendMessageRequest{To: to, Body: &larchv1.SendMessageRequest_Data{Data: data}}
}
