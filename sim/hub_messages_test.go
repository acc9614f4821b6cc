package sim_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
)

// hubFork is a hub with the branches 1, 2 and 3, 4.
func hubFork(t *testing.T) *hubMesh {
	m := hubStart(t, scenario.FromEdges(5, [2]int{0, 1}, [2]int{1, 2}, [2]int{0, 3}, [2]int{3, 4}), 1)
	m.form(5 * time.Minute)
	return m
}

func hubWantRefusal(t *testing.T, err error, cause core.Cause, text string) {
	t.Helper()
	if refusal, ok := errors.AsType[*core.Refusal](err); !ok || refusal.Cause != cause || !strings.Contains(refusal.Reason, text) {
		t.Errorf("got %v, want a refusal of cause %d with %q", err, cause, text)
	}
}

func TestHubCarriesEveryKindOfBodyWithOneTrace(t *testing.T) {
	t.Parallel()
	m := hubFork(t)
	to := m.address(4)
	ported := hubData(to, 6396)
	ported.Port = 65535
	readings := &larchv1.SendMessageRequest{To: to, Port: 7, Body: &larchv1.SendMessageRequest_Readings{
		Readings: &larchv1.Readings{Values: []*larchv1.Reading{{Name: "tank", Value: 0.5}}},
	}}
	for i, request := range []*larchv1.SendMessageRequest{hubText(to, "gate öpen"), hubData(to, 0), hubData(to, 23), readings, ported} {
		id := m.send(2, request)
		m.await(2, id, 10*time.Minute)
		sent, got := m.Node(2).Message(id), m.Node(4).Inbox()[i]
		if !proto.Equal(&larchv1.Message{Body: got.Body}, &larchv1.Message{Body: sent.Body}) ||
			got.GetPort() != sent.GetPort() || got.GetFrom() != m.address(2) || got.GetTo() != to || got.GetTraceId() != sent.GetTraceId() {
			t.Errorf("message %d arrived as %.200v", i, got)
		}
		for node := range m.Nodes() {
			if !slices.ContainsFunc(m.spans[node], func(s core.Span) bool { return s.Trace.String() == sent.GetTraceId() }) {
				t.Errorf("node %d has no span of message %d", node, i)
			}
		}
	}
	ported = hubData(to, 6397)
	ported.Port = 1
	_, err := m.Node(2).Send(ported)
	hubWantRefusal(t, err, core.Invalid, "shorten the body by 1")
}

func TestHubKeepsOutARepeatAcrossRestartsOfBothEnds(t *testing.T) {
	t.Parallel()
	for _, size := range []int{10, 100, 2000} {
		m := hubStart(t, hubLine(3), 1)
		m.form(5 * time.Minute)
		id := m.send(0, hubData("2", size))
		m.onFrame = func(sim.FrameRecord) {
			if len(m.Node(2).Inbox()) > 0 {
				m.SetCut(0, 1, true)
			}
		}
		m.run(10 * time.Minute)
		if state := m.Node(0).Message(id).GetState(); len(m.Node(2).Inbox()) != 1 || state != larchv1.MessageState_MESSAGE_STATE_SENT {
			t.Fatalf("with its receipt cut off the message is %s, and in the inbox %d times", state, len(m.Node(2).Inbox()))
		}
		m.onFrame = nil
		m.SetCut(0, 1, false)
		m.restart(0)
		m.restart(2)
		m.await(0, id, 20*time.Minute)
		if got := len(m.Node(2).Inbox()); got != 1 {
			t.Errorf("%d bytes: %d copies in the inbox", size, got)
		}
	}
}

func TestHubSendsNothingTwiceAfterLosingItsID(t *testing.T) {
	t.Parallel()
	m := hubStart(t, scenario.FromEdges(3, [2]int{0, 1}, [2]int{0, 2}), 1)
	m.Node(2).Stop()
	m.form(5 * time.Minute)
	m.onFrame = func(sim.FrameRecord) { m.SetCut(0, 1, len(m.Node(0).Inbox()) > 0) }
	arrived := m.send(1, hubText("0", "arrived"))
	m.until(time.Minute, "the first copy", func() bool { return m.copies(0, "arrived") == 1 })
	m.onFrame = nil
	m.SetCut(0, 1, true)
	m.restart(1)
	unsent := m.send(1, hubText("0", "unsent"))

	m.static[2] = m.Node(1).Address()
	m.Node(2).Start()
	m.until(30*time.Minute, "the id to pass on", func() bool { return m.Node(2).Topology().GetJoined() })
	m.SetCut(0, 1, false)
	m.await(1, unsent, 30*time.Minute)
	m.run(30 * time.Minute)
	if m.address(1) != "2" || m.copies(0, "arrived") != 1 || m.copies(0, "unsent") != 1 {
		t.Errorf("the sender has id %s, and the hub's inbox has %v", m.address(1), m.Node(0).Inbox())
	}
	if got := m.Node(1).Message(arrived); got.GetState() != larchv1.MessageState_MESSAGE_STATE_FAILED || !strings.Contains(got.GetReason(), "may have arrived") {
		t.Errorf("the unconfirmed message is %s: %s", got.GetState(), got.GetReason())
	}
}

func TestHubLetsAShortMessagePassALargeOne(t *testing.T) {
	t.Parallel()
	m := hubStart(t, hubLine(4), 1)
	m.form(5 * time.Minute)
	large := m.send(0, hubData("3", 6398))
	m.run(5 * time.Second)
	m.await(0, m.send(0, hubText("3", "urgent")), 30*time.Second)
	if state := m.Node(0).Message(large).GetState(); state != larchv1.MessageState_MESSAGE_STATE_SENT {
		t.Errorf("the large message is %s, want it still under way", state)
	}
}

func TestHubSendsAnErrorBackForAnUnknownDestination(t *testing.T) {
	t.Parallel()
	m := hubFork(t)
	id := m.send(2, hubText("99", "anyone?"))
	m.until(time.Minute, "the error", func() bool { return m.Node(2).Message(id).GetReason() == "no route leads to node 99" })
	if !m.warned(0, "no route leads to node 99") {
		t.Errorf("the hub warned of %q", m.warnings[0])
	}
	_, err := m.Node(2).Call(&larchv1.PingRequest{To: "98"}, time.Minute)
	hubWantRefusal(t, err, core.NoAnswer, "no route leads to node 98")
}

func TestHubGroups(t *testing.T) {
	t.Parallel()
	m := hubFork(t)
	_, err := m.Node(1).Call(&larchv1.CreateGroupRequest{Name: "pumps"}, time.Second)
	hubWantRefusal(t, err, core.Precondition, "only the hub")
	m.call(0, &larchv1.CreateGroupRequest{Name: "pumps", Address: "4"})
	for _, test := range []struct {
		request proto.Message
		cause   core.Cause
		text    string
	}{
		{&larchv1.CreateGroupRequest{Name: "pumps"}, core.Exists, "already"},
		{&larchv1.CreateGroupRequest{Name: "other", Address: "4"}, core.Exists, "number 4"},
		{&larchv1.CreateGroupRequest{Name: strings.Repeat("a", 27)}, core.Invalid, "up to 26"},
		{&larchv1.SetGroupMemberRequest{Name: "pumps", Member: "77"}, core.NotFound, "node 77"},
		{&larchv1.SetGroupMemberRequest{Name: "pump", Member: "1"}, core.NotFound, "no group"},
		{&larchv1.JoinGroupRequest{Name: "pumps", Secret: "x"}, core.Unsupported, "no secret"},
	} {
		_, err := m.Node(0).Call(test.request, time.Second)
		hubWantRefusal(t, err, test.cause, test.text)
	}

	// Node 4 is added while it is away, and the hub restarts before it is back.
	m.Node(4).Stop()
	for _, node := range []int{2, 3, 4} {
		m.call(0, &larchv1.SetGroupMemberRequest{Name: "pumps", Member: m.address(node)})
	}
	m.run(time.Minute)
	m.restart(0)
	m.restart(2)
	m.Node(4).Start()
	m.form(5 * time.Minute)
	m.run(time.Minute)
	if groups := m.call(4, &larchv1.ListGroupsRequest{}).(*larchv1.ListGroupsResponse).GetGroups(); len(groups) != 1 || groups[0].GetName() != "pumps" {
		t.Fatalf("node 4 is in %v", groups)
	}
	reaches := func(from int, to, shown string, want ...int) {
		t.Helper()
		text := strings.Repeat(m.Now().String(), 60)
		id := m.send(from, hubText(to, text))
		m.run(2 * time.Minute)
		var got []int
		for node, n := range m.Nodes() {
			for _, message := range n.Inbox() {
				if message.GetText() == text && message.GetTo() == shown {
					got = append(got, node)
				}
			}
		}
		if state := m.Node(from).Message(id).GetState(); !slices.Equal(got, want) || state != larchv1.MessageState_MESSAGE_STATE_SENT {
			t.Errorf("from %d to %s: it is %s and reached %v, want %v", from, to, state, got, want)
		}
	}
	reaches(0, "group:pumps", "group:pumps", 2, 3, 4)
	reaches(2, "group:pumps", "group:pumps", 0, 3, 4)
	reaches(1, "group:4", "group:pumps", 0, 2, 3, 4)
	reaches(2, "broadcast", "broadcast", 0, 1, 3, 4)
	m.call(0, &larchv1.SetGroupMemberRequest{Name: "pumps", Member: m.address(3), Remove: true})
	m.call(0, &larchv1.LeaveGroupRequest{Name: "pumps"})
	reaches(2, "group:pumps", "group:pumps", 4)
	_, err = m.Node(3).Send(hubText("group:pumps", "hello"))
	hubWantRefusal(t, err, core.NotFound, "in no group")
}

func TestHubPingAndTraceroute(t *testing.T) {
	t.Parallel()
	const nodes = 15 // more hops than one trace packet lists
	m := hubStart(t, hubLine(nodes), 1)
	m.form(20 * time.Minute)
	for _, far := range []int{1, 12, 13, nodes - 1} {
		pong := m.call(0, &larchv1.PingRequest{To: m.address(far)}).(*larchv1.PingResponse)
		if pong.GetFrom() != m.address(far) || int(pong.GetHops()) != far || pong.GetRoundTrip().AsDuration() <= 0 || pong.GetSignal().GetSnr() != 7 {
			t.Errorf("ping of node %d: %v", far, pong)
		}
		route := m.call(far, &larchv1.TracerouteRequest{To: "0"}).(*larchv1.TracerouteResponse)
		want := &larchv1.TracerouteResponse{RoundTrip: route.GetRoundTrip()}
		for i := range far {
			want.Outward = append(want.Outward, &larchv1.Hop{Address: m.address(far - 1 - i), Snr: new(7.0)})
			want.Back = append(want.Back, &larchv1.Hop{Address: m.address(i + 1), Snr: new(7.0)})
		}
		if !proto.Equal(route, want) {
			t.Errorf("traceroute from node %d: %v", far, route)
		}
	}
	m.Node(2).Stop()
	_, err := m.Node(0).Call(&larchv1.PingRequest{To: "3"}, 5*time.Minute)
	hubWantRefusal(t, err, core.NoAnswer, "node 3")
}

// hubChurn is an hour of traffic on a lossy field whose nodes, the hub included,
// keep losing power, and then two hours of calm.
func hubChurn(seed uint64) *scenario.Scenario {
	const nodes = 16
	s, random := hubField(nodes, 1.5), rand.New(rand.NewPCG(seed, 0))
	s.Loss, s.DriftPPM, s.DurationS = 0.1, 50, 3*3600
	for i := range 60 {
		from := random.IntN(nodes)
		s.Messages = append(s.Messages, scenario.Message{
			AtS: float64(600 + 60*i + 50), From: from, To: (from + 1 + random.IntN(nodes-1)) % nodes, Bytes: 10 + random.IntN(300), Ack: true,
		})
		if i%3 == 0 {
			// Each is back before the next message, so no sender is ever off.
			node, at := random.IntN(nodes), float64(600+60*i+51)
			s.Events = append(s.Events, scenario.Event{AtS: at, Op: scenario.Stop, Node: node}, scenario.Event{AtS: at + 58*random.Float64(), Op: scenario.Start, Node: node})
		}
	}
	return s
}

func TestHubDeliversEachMessageOnceThroughChurn(t *testing.T) {
	t.Parallel()
	for seed := range uint64(5) {
		m := hubStart(t, hubChurn(seed), seed)
		m.run(3 * time.Hour)
		m.form(time.Minute)
		if r := m.Result(); r.Delivered != r.Messages || r.Confirmed != r.Messages || r.Duplicates+r.FalseConfirmations != 0 {
			t.Errorf("seed %d: of %d messages %d delivered, %d confirmed, %d duplicates, %d falsely confirmed",
				seed, r.Messages, r.Delivered, r.Confirmed, r.Duplicates, r.FalseConfirmations)
		}
	}
}

func TestHubGivesTheSameBytesForTheSameSeed(t *testing.T) {
	t.Parallel()
	var logs [2]bytes.Buffer
	for i := range logs {
		result, err := sim.Run(hubChurn(1), sim.Options{Protocol: "hub", Seed: 1, Log: &logs[i]})
		if err != nil {
			t.Fatal(err)
		}
		fmt.Fprint(&logs[i], result.AirtimeS)
	}
	if !bytes.Equal(logs[0].Bytes(), logs[1].Bytes()) {
		t.Error("two runs differ")
	}
}

func TestHubFinishesLargeCommandsThatOutlastTheDutyAllowance(t *testing.T) {
	t.Parallel()
	s := hubLine(4)
	s.Duty, s.Loss = 0.01, 0.1
	m := hubStart(t, s, 1)
	m.form(time.Hour)
	first, second := m.send(0, hubData("3", 6398)), m.send(0, hubData("3", 6397))
	m.until(2*time.Hour, "the duty limit to be named", func() bool {
		return strings.Contains(m.Node(0).Message(first).GetReason()+m.Node(0).Message(second).GetReason(), "duty limit")
	})
	m.await(0, first, 8*time.Hour)
	m.await(0, second, 8*time.Hour)
	if got := len(m.Node(3).Inbox()); got != 2 {
		t.Errorf("%d messages arrived, want 2", got)
	}
}
