package sim_test

import (
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh/mesher"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/radiod/ether/air"
	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
)

// tdmaMesh is a world whose clocks are off by up to 40 ppm.
type tdmaMesh struct {
	*sim.World
	t       testing.TB
	onFrame func(sim.FrameRecord)
}

func tdmaStart(t testing.TB, s *scenario.Scenario, options sim.Options) *tdmaMesh {
	t.Helper()
	m := &tdmaMesh{t: t}
	s.DriftPPM = 40
	if options.Protocol == "" {
		options.Protocol = "loramesher"
	}
	options.OnFrame = func(record sim.FrameRecord) {
		if m.onFrame != nil {
			m.onFrame(record)
		}
	}
	var err error
	if m.World, err = sim.New(s, options); err != nil {
		t.Fatal(err)
	}
	return m
}

func (m *tdmaMesh) run(d time.Duration) {
	m.t.Helper()
	if err := m.RunFor(d); err != nil {
		m.t.Fatal(err)
	}
}

// await runs until done, and returns how long that took.
func (m *tdmaMesh) await(what string, limit time.Duration, done func() bool) time.Duration {
	m.t.Helper()
	start := m.Now()
	for !done() {
		if m.Now()-start > limit {
			for _, n := range m.Nodes() {
				s := n.MACStatus().GetTdma()
				m.t.Logf("%s: %s, manager %s, %d slots, %d routes", n.Address(), s.GetState(), s.GetManager(), len(s.GetSlots()), len(n.Topology().GetRoutes()))
			}
			m.t.Fatalf("at %s: waited over %s for %s", m.Now(), limit, what)
		}
		m.run(limit / 500)
	}
	return m.Now() - start
}

func (m *tdmaMesh) converge(limit time.Duration) time.Duration {
	m.t.Helper()
	return m.await("one network with all routes", limit, m.Converged)
}

// manager returns the only manager, which every running node must follow.
func (m *tdmaMesh) manager() *sim.Node {
	m.t.Helper()
	var managers []*sim.Node
	followed := map[string]bool{}
	for _, n := range m.Nodes() {
		s := n.MACStatus().GetTdma()
		if n.Running() {
			followed[s.GetManager()] = true
		}
		if s.GetState() == "NETWORK_MANAGER" {
			managers = append(managers, n)
		}
	}
	if len(managers) != 1 || len(followed) != 1 {
		m.t.Fatalf("at %s: %d managers, and nodes follow %v", m.Now(), len(managers), followed)
	}
	return managers[0]
}

func tdmaSuperframe(n *sim.Node) time.Duration {
	s := n.MACStatus().GetTdma()
	return time.Duration(len(s.GetSlots())) * s.GetSlot().AsDuration()
}

// tdmaSlotsOf returns the slots that a node takes for its own.
func tdmaSlotsOf(n *sim.Node) (slots []uint32) {
	s := n.MACStatus().GetTdma()
	for _, slot := range s.GetSlots() {
		if slot.GetOwner() == s.GetStation() {
			slots = append(slots, slot.GetIndex())
		}
	}
	return slots
}

func (m *tdmaMesh) wantOwnSlots() {
	m.t.Helper()
	owners := map[uint32]*sim.Node{}
	for _, n := range m.Nodes() {
		slots := tdmaSlotsOf(n)
		if n.Running() && len(slots) == 0 {
			m.t.Errorf("%s has no slot", n.Address())
		}
		for _, slot := range slots {
			if other := owners[slot]; other != nil {
				m.t.Errorf("%s and %s share slot %d", other.Address(), n.Address(), slot)
			}
			owners[slot] = n
		}
	}
}

func tdmaCounter(counters []*larchv1.Counter, name string) uint64 {
	for _, c := range counters {
		if c.GetName() == name {
			return c.GetValue()
		}
	}
	panic("no counter " + name)
}

func (m *tdmaMesh) macTotal(name string) (total uint64) {
	for _, n := range m.Nodes() {
		if n.Running() {
			total += tdmaCounter(n.MACStatus().GetCounters(), name)
		}
	}
	return total
}

// A tdmaAudit judges frames from outside, on virtual time, against the schedule
// that the manager's beacons give.
type tdmaAudit struct {
	beacon   *mesher.Beacon
	beaconAt time.Duration
	rate     float64 // of the manager's clock

	assigned   int // frames in assigned slots
	collisions int // of those
	strays     int // frames that cross the edge of a slot
	worstError time.Duration
}

func (m *tdmaMesh) audit() *tdmaAudit {
	a := new(tdmaAudit)
	m.onFrame = a.judge
	return a
}

func (a *tdmaAudit) judge(record sim.FrameRecord) {
	frame, _ := mesher.Parse(record.Frame.Data)
	beacon, _ := frame.(*mesher.Beacon)
	if beacon != nil && beacon.Hops == 0 {
		if a.beacon != nil {
			a.rate = float64(time.Duration(beacon.Time-a.beacon.Time)*time.Millisecond) / float64(record.Start-a.beaconAt)
		}
		a.beacon, a.beaconAt = beacon, record.Start
	}
	if a.rate == 0 {
		return
	}
	since := func(t time.Duration) time.Duration { return time.Duration(float64(t-a.beaconAt) * a.rate) }
	if beacon != nil {
		a.worstError = max(a.worstError, (time.Duration(int32(beacon.Time-a.beacon.Time))*time.Millisecond - since(record.Start)).Abs())
	}
	length := time.Duration(a.beacon.SlotLength) * 10 * time.Millisecond
	slotAt := func(t time.Duration) int {
		return int(a.beacon.In) + int((since(t)+time.Duration(a.beacon.Offset)*time.Millisecond)/length)
	}
	if slotAt(record.Start) != slotAt(record.End) {
		a.strays++
	}
	if !a.beacon.Active.Has(uint8(slotAt(record.Start) % int(a.beacon.Slots))) {
		return
	}
	a.assigned++
	for _, r := range record.Receptions {
		if r.Result == air.Collided || r.Result == air.HalfDuplex {
			a.collisions++
		}
	}
}

func (a *tdmaAudit) wantClean(t testing.TB, guard time.Duration) {
	t.Helper()
	if a.assigned == 0 || a.collisions > 0 || a.strays > 0 || a.worstError >= guard/2 {
		t.Errorf("%d frames in assigned slots met %d collisions, %d crossed a slot's edge, and clocks were off by up to %s with a guard of %s",
			a.assigned, a.collisions, a.strays, a.worstError, guard)
	}
}

// tdmaRandom returns the first random mesh from seed on that is 5 to 15 hops across.
func tdmaRandom(t testing.TB, nodes int, plan scenario.Plan) *scenario.Scenario {
	t.Helper()
	for ; ; plan.Seed += 1000 {
		s, err := scenario.Random(nodes, plan)
		if err != nil {
			t.Fatal(err)
		}
		if across := s.Graph().Diameter(); across >= 5 && across <= 15 {
			return s
		}
	}
}

func tdmaLine(nodes int) *scenario.Scenario {
	return scenario.FromEdges(nodes, scenario.Chain(nodes)...)
}

func tdmaRing(nodes int) *scenario.Scenario {
	return scenario.FromEdges(nodes, append(scenario.Chain(nodes), [2]int{0, nodes - 1})...)
}

func tdmaClique(nodes int) *scenario.Scenario {
	var edges [][2]int
	for a := range nodes {
		for b := range a {
			edges = append(edges, [2]int{a, b})
		}
	}
	return scenario.FromEdges(nodes, edges...)
}

// tdmaLadder is two rows of nodes with rungs between them.
func tdmaLadder(rungs int) *scenario.Scenario {
	var edges [][2]int
	for i := range rungs {
		if edges = append(edges, [2]int{2 * i, 2*i + 1}); i > 0 {
			edges = append(edges, [2]int{2*i - 2, 2 * i}, [2]int{2*i - 1, 2*i + 1})
		}
	}
	return scenario.FromEdges(2*rungs, edges...)
}

func (m *tdmaMesh) send(from int, request *larchv1.SendMessageRequest, text string) string {
	m.t.Helper()
	if request.GetBody() == nil {
		request.Body = &larchv1.SendMessageRequest_Text{Text: text}
	}
	id, err := m.Node(from).Send(request)
	if err != nil {
		m.t.Fatal(err)
	}
	return id
}

func (m *tdmaMesh) write(from, to int, text string) string {
	m.t.Helper()
	return m.send(from, &larchv1.SendMessageRequest{To: string(m.Node(to).Address())}, text)
}

func (m *tdmaMesh) awaitReceipt(from int, id string, limit time.Duration) time.Duration {
	m.t.Helper()
	return m.await("a receipt", limit, func() bool {
		return m.Node(from).Message(id).GetState() == larchv1.MessageState_MESSAGE_STATE_DELIVERED
	})
}
