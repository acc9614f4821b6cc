package sim_test

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/radiod/ether/air"
	"github.com/larchmesh/larch/routed/delivery"
	"github.com/larchmesh/larch/routed/hub"
	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
	"github.com/larchmesh/larch/syncd/csma"
)

// hubChips runs the hub protocol and CSMA over a model of nRF24 chips: each hears
// only the addresses that it listens on, and acknowledges when asked. Frames
// collide as on the virtual air. Acknowledgements can be lost but take no time,
// and a chip does not repeat by itself.
type hubChips struct {
	t      testing.TB
	clock  *sim.World // of no nodes: only its agenda is used
	medium *air.Medium
	rand   *rand.Rand
	loss   float64
	nodes  []*hubChip
}

type hubChip struct {
	*hubChips
	station       air.Station
	router        core.Router
	engine        *delivery.Engine
	mac           core.MAC
	macWake, wake mesh.Instant
	off           bool
	pipes         []core.Pipe
	inbox         []*larchv1.Message
	states        map[string]larchv1.MessageState
	sent          map[string]int
	warnings      []string
	alarm         mesh.Instant
}

var hubChipLink = core.Link{Modem: mesh.Modem{Modulation: mesh.GFSK, FrequencyHz: 2_476_000_000, BitRate: 250_000}, Duty: 1, MaxFrame: 32}

func hubStartChips(t testing.TB, s *scenario.Scenario, seed uint64) *hubChips {
	clock, err := sim.New(scenario.FromEdges(0), sim.Options{Protocol: "hub"})
	if err != nil {
		t.Fatal(err)
	}
	c := &hubChips{t: t, clock: clock, rand: rand.New(rand.NewPCG(seed, 0)), loss: s.Loss}
	c.medium = air.New(air.Config{SensitivityDBm: s.SensitivityDBm, Loss: s.Loss, Rand: c.rand})
	for i := range s.Nodes {
		c.nodes = append(c.nodes, &hubChip{hubChips: c, station: c.medium.Add(hubChipLink.Modem)})
		c.nodes[i].boot(hub.Protocol().ExampleAddress(i))
	}
	for _, l := range s.Links {
		c.medium.SetLink(air.Station(l.From), air.Station(l.To), mesh.Signal{RSSI: l.RSSI})
	}
	return c
}

func (c *hubChips) now() mesh.Instant { return mesh.Instant(c.clock.Now()) }

func (c *hubChips) until(limit time.Duration, what string, holds func() bool) time.Duration {
	c.t.Helper()
	start := c.clock.Now()
	for !holds() {
		if err := c.clock.RunFor(limit / 600); err != nil || c.clock.Now()-start > limit {
			c.t.Fatalf("waited %s for %s (%v); the hub has %d routes and warned of %q", limit, what, err, len(c.nodes[0].topology().GetRoutes()), c.nodes[0].warnings)
		}
	}
	return c.clock.Now() - start
}

func (c *hubChips) form(limit time.Duration) time.Duration {
	c.t.Helper()
	return c.until(limit, "the tree to form", func() bool {
		return !slices.ContainsFunc(c.nodes, func(n *hubChip) bool { return !n.off && !n.topology().GetJoined() })
	})
}

// boot starts the node with nothing stored.
func (n *hubChip) boot(address mesh.Address) {
	protocol, flags := hub.Protocol(), flag.NewFlagSet("", flag.ContinueOnError)
	var err error
	n.router, err = protocol.Bind(flags)(core.RouterConfig{
		Identity: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), Address: address, Link: hubChipLink, Rand: n.rand,
	})
	if err != nil {
		n.t.Fatal(err)
	}
	if n.mac, err = csma.Kind().Bind(flags)(core.MACConfig{Link: hubChipLink, Rand: n.rand}); err != nil {
		n.t.Fatal(err)
	}
	n.engine = delivery.New(delivery.Config{Protocol: protocol, Router: n.router, Link: hubChipLink, Rand: n.rand})
	n.states, n.sent, n.alarm, n.off = map[string]larchv1.MessageState{}, map[string]int{}, mesh.Never, false
	n.toMAC(core.Wake{})
	n.toRouter(core.Wake{})
}

func (n *hubChip) topology() *larchv1.Topology { return n.router.Topology(n.now()) }

func (n *hubChip) toRouter(event core.Event) { n.apply(n.engine.Step(n.now(), event)) }

func (n *hubChip) apply(out delivery.Output) {
	n.wake, n.warnings = out.Wake, append(n.warnings, out.Warnings...)
	if out.Listen != nil {
		n.pipes = out.Listen
		if len(n.pipes) > 6 || slices.ContainsFunc(n.pipes, func(p core.Pipe) bool { return !bytes.Equal(p[1:], n.pipes[0][1:]) }) {
			n.t.Fatalf("no chip can listen on %x", n.pipes)
		}
	}
	for _, change := range out.Changes {
		n.states[change.ID] = change.State
	}
	for _, frame := range out.Send {
		n.clock.At(0, func() { n.toMAC(core.Enqueue{Frame: frame}) })
	}
	for _, id := range out.Withdraw {
		n.clock.At(0, func() { n.toMAC(core.Withdraw{ID: id}) })
	}
	if out.Received != nil {
		n.inbox = append(n.inbox, out.Received.GetMessage())
		n.toRouter(core.Stored{OK: true})
	}
	n.setAlarm()
}

func (n *hubChip) toMAC(event core.Event) {
	if n.off {
		return
	}
	out := n.mac.Step(n.now(), event)
	n.macWake = out.Wake
	for _, report := range out.Reports {
		n.toRouter(report)
	}
	for _, heard := range out.Heard {
		n.toRouter(heard)
	}
	if out.Transmit != nil {
		n.transmit(out.Transmit.Frame)
	}
	n.setAlarm()
}

func (n *hubChip) setAlarm() {
	at := max(min(n.wake, n.macWake), n.now())
	if at >= n.alarm {
		return
	}
	n.alarm = at
	n.clock.At(time.Duration(at), func() {
		if n.alarm == at && !n.off {
			n.alarm = mesh.Never
			n.toRouter(core.Wake{})
			n.toMAC(core.Wake{})
		}
	})
}

func (n *hubChip) transmit(frame core.Frame) {
	if len(frame.Data) != 32 || frame.Data[0] != 0 {
		n.t.Fatalf("sent %x, want a bare packet", frame.Data)
	}
	if n.medium.Busy(n.now(), n.station) {
		n.toMAC(core.TransmitResult{Outcome: core.OutcomeBusy})
		return
	}
	n.sent[frame.Kind]++
	transmission := n.medium.Start(n.now(), n.station, len(frame.Data))
	n.clock.At(time.Duration(transmission.End), func() {
		acks := 0
		for _, r := range n.medium.Finish(transmission) {
			if to := n.nodes[r.To]; r.Result == air.Received && !to.off && slices.Contains(to.pipes, frame.Pipe) {
				acks++
				to.toMAC(core.Heard{Data: frame.Data, Pipe: frame.Pipe})
			}
		}
		result := core.TransmitResult{Outcome: core.OutcomeSent}
		if frame.AutoAck && (acks != 1 || n.rand.Float64() < n.loss) {
			result.Outcome = core.OutcomeUnacknowledged
		}
		n.toMAC(result)
	})
}

// deliver sends data, and checks that it is confirmed and in the inbox once.
func (n *hubChip) deliver(to *hubChip, size int) time.Duration {
	n.t.Helper()
	request, before := hubData(string(to.router.Address()), size), len(to.inbox)
	stored, err := n.engine.Prepare(n.now(), request)
	if err != nil {
		n.t.Fatal(err)
	}
	n.apply(n.engine.Queue(n.now(), stored))
	took := n.until(3*time.Minute, "a receipt", func() bool {
		return n.states[stored.GetMessage().GetId()] == larchv1.MessageState_MESSAGE_STATE_DELIVERED
	})
	if len(to.inbox) != before+1 || !bytes.Equal(to.inbox[before].GetData(), request.GetData()) || to.inbox[before].GetSignal() != nil {
		n.t.Fatalf("the inbox gained %d messages, want the one sent, with no signal", len(to.inbox)-before)
	}
	return took
}

func TestHubOnPipesMovesTheLargestCommandOverFourLossyHops(t *testing.T) {
	t.Parallel()
	s := hubLine(5)
	s.Loss = 0.1
	c := hubStartChips(t, s, 1)
	c.form(2 * time.Minute)
	if pings := c.nodes[4].sent["ping"]; pings < 100 {
		t.Errorf("the last node tested its parent with %d pings, want 100", pings)
	}
	c.nodes[0].deliver(c.nodes[4], 6398)
	c.nodes[4].deliver(c.nodes[0], 6398)
}

func TestHubOnPipesFillsSixPipesAndRecoversFromALostRelay(t *testing.T) {
	t.Parallel()
	c := hubStartChips(t, hubField(32, 99), 1)
	c.form(10 * time.Minute)
	relay := slices.MaxFunc(c.nodes[1:], func(a, b *hubChip) int {
		return cmp.Compare(len(a.topology().GetRoutes()), len(b.topology().GetRoutes()))
	})
	if len(relay.pipes) != 6 || slices.ContainsFunc(relay.pipes, func(p core.Pipe) bool { return p[0] == 255 }) {
		t.Fatalf("the busiest relay listens on %x, want its parent and five children", relay.pipes)
	}
	relay.off = true
	for _, n := range c.nodes[1:] {
		if n.topology().GetTree().GetParent() == string(relay.router.Address()) {
			c.nodes[0].deliver(n, 40)
		}
	}
}

func TestHubOnPipesKeepsAThiefOffTheOwnersAddresses(t *testing.T) {
	t.Parallel()
	c := hubStartChips(t, hubField(3, 99), 1)
	owner, thief := c.nodes[1], c.nodes[2]
	thief.off = true
	c.form(time.Minute)
	thief.boot(owner.router.Address())
	c.until(time.Minute, "the refusal", func() bool {
		if slices.ContainsFunc(thief.pipes, func(p core.Pipe) bool { return slices.Contains(owner.pipes, p) }) {
			t.Fatalf("both listen on one of %x", thief.pipes)
		}
		return len(thief.warnings) > 0
	})
	c.nodes[0].deliver(owner, 5)
	if thief.topology().GetJoined() {
		t.Error("the thief joined")
	}
}

func TestHubOnPipesReconnectsToABetterParent(t *testing.T) {
	t.Parallel()
	c := hubStartChips(t, hubField(3, 99), 1)
	c.medium.SetCut(0, 2, true)
	c.form(time.Minute)
	c.medium.SetCut(0, 2, false)
	c.until(20*time.Minute, "the move", func() bool { return c.nodes[2].topology().GetTree().GetParent() == "0" })
	c.nodes[1].deliver(c.nodes[2], 5)
}

func BenchmarkHubLargestCommandOnPipes(b *testing.B) {
	var took time.Duration
	for seed := range b.N {
		s := hubLine(5)
		s.Loss = 0.1
		c := hubStartChips(b, s, uint64(seed))
		c.form(5 * time.Minute)
		took += c.nodes[0].deliver(c.nodes[4], 6398)
	}
	b.ReportMetric(took.Seconds()/float64(b.N), "delivered-s")
}

func BenchmarkHubRegistrationOnPipes(b *testing.B) {
	for _, field := range []struct {
		endpoints int
		reach     float64
	}{{254, 2.3}, {64, 99}} {
		b.Run(fmt.Sprintf("endpoints=%d,reach=%g", field.endpoints, field.reach), func(b *testing.B) {
			var took time.Duration
			for seed := range b.N {
				took += hubStartChips(b, hubField(1+field.endpoints, field.reach), uint64(seed)).form(30 * time.Minute)
			}
			b.ReportMetric(took.Seconds()/float64(b.N), "formed-s")
		})
	}
}
