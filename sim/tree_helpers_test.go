package sim_test

import (
	"cmp"
	"crypto/ed25519"
	"encoding/binary"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
)

// A treeMesh is a simulation of the tree protocol that fails its test on an error.
type treeMesh struct {
	*sim.World
	t      *testing.T
	frames []sim.FrameRecord // kept only while recording
	record bool
}

func treeStart(t *testing.T, s *scenario.Scenario, options sim.Options) *treeMesh {
	t.Helper()
	m := &treeMesh{t: t}
	options.OnFrame = func(frame sim.FrameRecord) {
		if m.record {
			frame.Receptions = nil
			m.frames = append(m.frames, frame)
		}
	}
	var err error
	if m.World, err = sim.New(s, options); err != nil {
		t.Fatal(err)
	}
	return m
}

// treeLine returns a settled line of nodes.
func treeLine(t *testing.T, nodes int, settings ...string) *treeMesh {
	t.Helper()
	m := treeStart(t, scenario.FromEdges(nodes, scenario.Chain(nodes)...), sim.Options{Seed: 1, Settings: settings})
	m.run(10 * time.Minute)
	return m
}

func treeRandom(t *testing.T, nodes int, seed uint64, change func(*scenario.Plan)) *scenario.Scenario {
	t.Helper()
	plan := scenario.DefaultPlan()
	if plan.Seed = seed; change != nil {
		change(&plan)
	}
	s, err := scenario.Random(nodes, plan)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func treeIdle(plan *scenario.Plan) { plan.Traffic = scenario.Idle }

// treeThorough reports whether "make bench-faults" is running, which wants every
// seed and the full sizes.
func treeThorough() bool { return os.Getenv("LARCH_THOROUGH") != "" }

// treeSeeds runs a test on quick seeds, or on thorough ones under "make bench-faults".
func treeSeeds(t *testing.T, quick, thorough uint64, test func(t *testing.T, seed uint64)) {
	t.Parallel()
	if treeThorough() {
		quick = thorough
	}
	for seed := range quick {
		t.Run(fmt.Sprint("seed", seed+1), func(t *testing.T) {
			t.Parallel()
			test(t, seed+1)
		})
	}
}

func (m *treeMesh) run(d time.Duration) {
	m.t.Helper()
	if err := m.RunFor(d); err != nil {
		m.t.Fatal(err)
	}
}

// until runs until done, and returns how long that took.
func (m *treeMesh) until(limit time.Duration, what string, done func() bool) time.Duration {
	m.t.Helper()
	start := m.Now()
	for !done() {
		if m.Now()-start > limit {
			m.t.Fatalf("%s: not within %s", what, limit)
		}
		m.run(time.Second)
	}
	return m.Now() - start
}

// capture runs do, and returns the frames sent meanwhile.
func (m *treeMesh) capture(do func()) []sim.FrameRecord {
	m.frames, m.record = nil, true
	do()
	m.record = false
	return m.frames
}

func treeAirtime(frames []sim.FrameRecord, kinds ...string) (total time.Duration) {
	for _, frame := range frames {
		if len(kinds) == 0 || slices.Contains(kinds, frame.Frame.Kind) {
			total += frame.End - frame.Start
		}
	}
	return total
}

func treeText(text string) *larchv1.SendMessageRequest {
	return &larchv1.SendMessageRequest{Body: &larchv1.SendMessageRequest_Text{Text: text}}
}

func treeData(size int) *larchv1.SendMessageRequest {
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(i*7 + i>>8)
	}
	return &larchv1.SendMessageRequest{Body: &larchv1.SendMessageRequest_Data{Data: data}}
}

// send returns a function that gives the message as it stands. to is a node, or
// negative to keep the request's own destination.
func (m *treeMesh) send(from, to int, request *larchv1.SendMessageRequest) func() *larchv1.Message {
	m.t.Helper()
	if request = proto.CloneOf(request); to >= 0 {
		request.To = string(m.Node(to).Address())
	}
	id, err := m.Node(from).Send(request)
	if err != nil {
		m.t.Fatal(err)
	}
	return func() *larchv1.Message { return m.Node(from).Message(id) }
}

func (m *treeMesh) await(message func() *larchv1.Message, state larchv1.MessageState, limit time.Duration) time.Duration {
	m.t.Helper()
	start := m.Now()
	for message().GetState() != state {
		if m.Now()-start > limit {
			m.t.Fatalf("after %s the message is %s (%s), want %s", limit, message().GetState(), message().GetReason(), state)
		}
		m.run(time.Second)
	}
	return m.Now() - start
}

func (m *treeMesh) deliver(from, to int, request *larchv1.SendMessageRequest, limit time.Duration) time.Duration {
	m.t.Helper()
	return m.await(m.send(from, to, request), larchv1.MessageState_MESSAGE_STATE_DELIVERED, limit)
}

func (m *treeMesh) wantInbox(node int, want ...string) {
	m.t.Helper()
	var got []string
	for _, message := range m.Node(node).Inbox() {
		got = append(got, message.GetText())
	}
	if !slices.Equal(got, want) {
		m.t.Fatalf("node %d's inbox holds %q, want %q", node, got, want)
	}
}

func (m *treeMesh) call(node int, request proto.Message) proto.Message {
	m.t.Helper()
	response, err := m.Node(node).Call(request, 10*time.Minute)
	if err != nil {
		m.t.Fatal(err)
	}
	return response
}

func (m *treeMesh) counter(node int, name string) uint64 {
	m.t.Helper()
	counters := m.Node(node).Topology().GetCounters()
	i := slices.IndexFunc(counters, func(c *larchv1.Counter) bool { return c.GetName() == name })
	if i < 0 {
		m.t.Fatalf("there is no counter %s", name)
	}
	return counters[i].GetValue()
}

// addresses returns each running node's root and tree address.
func (m *treeMesh) addresses() map[int]string {
	addresses := make(map[int]string)
	for _, n := range m.Nodes() {
		if tree := n.Topology().GetTree(); tree != nil {
			addresses[n.ID()] = tree.GetRoot()[:8] + tree.GetTreeAddress()
		}
	}
	return addresses
}

func (m *treeMesh) root() *sim.Node {
	return m.Nodes()[slices.IndexFunc(m.Nodes(), func(n *sim.Node) bool { return n.Running() && n.Topology().GetTree().GetParent() == "" })]
}

// fault returns the first way in which a connected part is not one loop-free tree
// whose nodes' own keys tile the keyspace.
func (m *treeMesh) fault() error {
	for _, part := range m.Parts() {
		places := make(map[string]*larchv1.TreePlace)
		var owned []*larchv1.KeyRange
		for _, n := range part {
			places[string(n.Address())] = n.Topology().GetTree()
		}
		for _, n := range part {
			place := places[string(n.Address())]
			if place.GetTreeAddress() == "" {
				return fmt.Errorf("node %d has no tree address", n.ID())
			}
			owned = append(owned, place.GetOwnKeys())
			for steps := 0; place.GetParent() != ""; steps++ {
				if place = places[place.GetParent()]; place == nil || steps > len(part) {
					return fmt.Errorf("node %d's parents leave its part, or loop", n.ID())
				}
			}
			if first := part[0].Topology().GetTree(); place.GetRoot()[:8] != first.GetRoot()[:8] || places[string(n.Address())].GetRoot()[:8] != first.GetRoot()[:8] {
				return fmt.Errorf("nodes %d and %d are connected but have different roots", n.ID(), part[0].ID())
			}
		}
		slices.SortFunc(owned, func(a, b *larchv1.KeyRange) int {
			return cmp.Or(cmp.Compare(a.GetStart(), b.GetStart()), cmp.Compare(a.GetEnd(), b.GetEnd()))
		})
		var end uint64
		for _, keys := range owned {
			if keys.GetStart() != end && keys.GetStart() != keys.GetEnd() {
				return fmt.Errorf("keys end at %d and go on at %d", end, keys.GetStart())
			}
			end = max(end, keys.GetEnd())
		}
		if end != 1<<32 {
			return fmt.Errorf("keys end at %d", end)
		}
	}
	return nil
}

func (m *treeMesh) wantSound() {
	m.t.Helper()
	if err := m.fault(); err != nil {
		m.t.Fatalf("at %s: %v", m.Now(), err)
	}
}

// finish checks what must always hold, and returns the result.
func (m *treeMesh) finish(duty float64) *sim.Result {
	m.t.Helper()
	r := m.Result()
	if r.Duplicates > 0 || r.FalseConfirmations > 0 || r.MaxDuty > duty {
		m.t.Errorf("%d duplicates, %d false confirmations and a duty of %.4f against %g", r.Duplicates, r.FalseConfirmations, r.MaxDuty, duty)
	}
	return r
}

// treeInflate multiplies the size that a Pulse claims, and signs it again. It
// follows docs/tree.md rather than the encoder.
func treeInflate(pulse []byte, identity ed25519.PrivateKey, factor uint64) []byte {
	const hasKey, hasTree = 1, 2
	if pulse[1]&hasTree == 0 {
		return pulse
	}
	skipVarint := func(at int) int { _, n := binary.Uvarint(pulse[at:]); return at + n }
	at := skipVarint(4) + 1
	if pulse[1]&hasKey != 0 {
		at += ed25519.PublicKeySize
	}
	at = skipVarint(at + 4)
	size, n := binary.Uvarint(pulse[at:])
	forged := append(binary.AppendUvarint(slices.Clone(pulse[:at]), size*factor), pulse[at+n:len(pulse)-ed25519.SignatureSize]...)
	return append(forged, ed25519.Sign(identity, append([]byte("larch tree pulse 1"), forged...))...)
}
