package sim_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
)

const (
	treeSent      = larchv1.MessageState_MESSAGE_STATE_SENT
	treeDelivered = larchv1.MessageState_MESSAGE_STATE_DELIVERED
	treeFailed    = larchv1.MessageState_MESSAGE_STATE_FAILED
)

func treeOfKind(frames []sim.FrameRecord, kind string) []sim.FrameRecord {
	return slices.DeleteFunc(slices.Clone(frames), func(f sim.FrameRecord) bool { return f.Frame.Kind != kind })
}

func TestTreeCarriesAnEncryptedMessageAndItsReceipt(t *testing.T) {
	t.Parallel()
	const text = "the north gate is open, forty bytes long"
	m := treeLine(t, 5)
	first := m.capture(func() { m.deliver(0, 4, treeText(text), time.Minute) })
	again := m.capture(func() { m.deliver(0, 4, treeText(text), time.Minute) })
	reply := m.capture(func() { m.deliver(4, 0, treeText("thanks"), time.Minute) })
	m.wantInbox(4, text, text)
	got := m.Node(4).Inbox()[0]
	if got.GetFrom() != string(m.Node(0).Address()) || got.GetHops() != 4 {
		t.Errorf("it came from %s in %d hops, want %s and 4", got.GetFrom(), got.GetHops(), m.Node(0).Address())
	}
	for _, frame := range slices.Concat(first, again) {
		if bytes.Contains(frame.Frame.Data, []byte("north")) {
			t.Errorf("a %s frame shows the text", frame.Frame.Kind)
		}
		if frame.Frame.Kind == "receipt" && frame.Start < again[0].Start && frame.Frame.Trace.String() != got.GetTraceId() {
			t.Errorf("node %d puts the receipt in trace %s, want %s", frame.Node, frame.Frame.Trace, got.GetTraceId())
		}
	}
	data := treeOfKind(again, "data")
	if overhead := len(data[0].Frame.Data) - len(text); len(data) != 4 || len(treeOfKind(again, "ack")) > 0 || overhead > 32 {
		t.Errorf("between acquaintances it took %d data frames with %d bytes of overhead, want 4, at most 32 and no acks", len(data), overhead)
	}
	if len(treeOfKind(reply, "lookup")) > 0 {
		t.Error("the reply needed a lookup")
	}
}

func TestTreeWaitsForADestinationThatIsOff(t *testing.T) {
	t.Parallel()
	m := treeLine(t, 5)
	m.Node(4).Stop()
	message := m.send(0, 4, treeText("when you are back"))
	m.run(time.Hour)
	if message().GetState() == treeDelivered || message().GetReason() == "" {
		t.Fatalf("with the destination off it is %s (%q)", message().GetState(), message().GetReason())
	}
	m.Node(0).Stop()
	m.Node(0).Start()
	m.Node(4).Start()
	m.await(message, treeDelivered, 20*time.Minute)
	m.wantInbox(4, "when you are back")
}

func TestTreeCorrectsAFailureOnALateReceipt(t *testing.T) {
	t.Parallel()
	m := treeLine(t, 8)
	m.deliver(0, 7, treeText("hello"), time.Minute)
	request := treeText("in a hurry")
	request.Deadline = durationpb.New(time.Second)
	message := m.send(0, 7, request)
	m.await(message, treeFailed, 2*time.Second)
	m.await(message, treeDelivered, time.Minute)
}

func TestTreeRestartChangesNoAddress(t *testing.T) {
	t.Parallel()
	m := treeStart(t, treeRandom(t, 20, 1, treeIdle), sim.Options{Seed: 1})
	m.run(time.Hour)
	before := m.addresses()
	for _, n := range m.Nodes() {
		n.Stop()
		m.run(5 * time.Second)
		n.Start()
		m.run(10 * time.Minute)
		for id, address := range m.addresses() {
			if address != before[id] {
				t.Fatalf("restarting node %d moved node %d from %s to %s", n.ID(), id, before[id], address)
			}
		}
	}
	m.wantSound()
}

func TestTreeWorksBothWaysAfterRestoringAnOldBackup(t *testing.T) {
	t.Parallel()
	m := treeLine(t, 4)
	m.deliver(0, 3, treeText("ok"), time.Minute)
	restore := m.Node(0).Backup()
	for range 300 {
		m.deliver(0, 3, treeText("ok"), 5*time.Minute)
		m.run(20 * time.Second)
	}
	// It also moves and publishes again, so that the backup's record is outdated.
	m.SetCut(0, 1, true)
	m.run(2 * time.Hour)
	m.SetCut(0, 1, false)
	m.run(time.Hour)
	m.Node(0).Stop()
	restore()
	m.Node(0).Start()
	m.deliver(0, 3, treeText("ok"), 10*time.Minute)
	m.deliver(2, 0, treeText("welcome back"), 10*time.Minute)
	if got := len(m.Node(3).Inbox()); got != 302 {
		t.Errorf("%d messages arrived, want 302", got)
	}
}

func TestTreeRenumbersWhenOnlyThePeerRemembers(t *testing.T) {
	t.Parallel()
	m := treeLine(t, 3)
	restore := m.Node(0).Backup()
	for range 400 {
		m.deliver(0, 2, treeText("ok"), 5*time.Minute)
		m.run(20 * time.Second)
	}
	// With its only neighbour restarted too, nobody can echo its last Pulse.
	m.Node(0).Stop()
	m.Node(1).Stop()
	restore()
	m.Node(0).Start()
	m.Node(1).Start()
	m.deliver(0, 2, treeText("after"), 10*time.Minute)
	if inbox := m.Node(2).Inbox(); len(inbox) != 401 || m.counter(2, "replayed_frames") == 0 {
		t.Errorf("%d messages arrived and %d were taken for replays, want 401 and some", len(inbox), m.counter(2, "replayed_frames"))
	}
}

func TestTreeReachesMoreLeavesThanAParentHasSlots(t *testing.T) {
	t.Parallel()
	var edges [][2]int
	for leaf := 1; leaf <= 24; leaf++ {
		edges = append(edges, [2]int{0, leaf})
	}
	m := treeStart(t, scenario.FromEdges(28, append(edges, [2]int{22, 25}, [2]int{23, 26}, [2]int{24, 27})...), sim.Options{Seed: 1})
	m.run(time.Hour)
	for id := range 28 {
		m.deliver(id, (id+5)%28, treeText("round"), 2*time.Minute)
	}
}

func TestTreeMovesLargePayloads(t *testing.T) {
	treeSeeds(t, 2, 20, func(t *testing.T, seed uint64) {
		transfer := func(loss float64) time.Duration {
			s := scenario.FromEdges(5, scenario.Chain(5)...)
			s.Loss = loss
			m := treeStart(t, s, sim.Options{Seed: seed})
			m.run(30 * time.Minute)
			frames := m.capture(func() { m.deliver(0, 4, treeData(6<<10), 30*time.Minute) })
			if inbox := m.Node(4).Inbox(); len(inbox) != 1 || !bytes.Equal(inbox[0].GetData(), treeData(6<<10).GetData()) {
				t.Fatal("it did not arrive once and intact")
			}
			return treeAirtime(frames) - treeAirtime(frames, "pulse")
		}
		clean, lossy := transfer(0), transfer(0.1)
		if t.Logf("6 KiB over 4 hops: %.0f s of airtime, and %.0f s at 10%% loss", clean.Seconds(), lossy.Seconds()); lossy > 2*clean {
			t.Error("want at most twice the loss-free airtime")
		}
	})
}

func TestTreeLargePayloadYieldsAndSurvivesRestarts(t *testing.T) {
	t.Parallel()
	m := treeLine(t, 4)
	large := m.send(0, 3, treeData(64<<10))
	m.until(10*time.Minute, "progress", func() bool { return large().GetConfirmedBytes() > 8<<10 })
	if took := m.deliver(0, 3, treeText("meanwhile"), time.Minute); took > 15*time.Second || large().GetState() == treeDelivered {
		t.Errorf("a short message took %s beside the large one, which is %s", took, large().GetState())
	}
	for _, id := range []int{3, 0} {
		m.Node(id).Stop()
		m.Node(id).Start()
		m.run(3 * time.Minute)
	}
	m.await(large, treeDelivered, 3*time.Hour)
	if inbox := m.Node(3).Inbox(); len(inbox) != 2 || !bytes.Equal(inbox[1].GetData(), treeData(64<<10).GetData()) {
		t.Error("it did not arrive once and intact")
	}
	m.finish(0.1)
}

func TestTreeEverySizeAroundOneFrameArrives(t *testing.T) {
	t.Parallel()
	for size := 180; size < 240; size += 3 {
		m := treeLine(t, 3)
		for range 2 { // as a stranger, then as an acquaintance
			m.deliver(0, 2, treeData(size), 2*time.Minute)
		}
	}
}

func TestTreeNamesTheWaitForTheDutyLimit(t *testing.T) {
	t.Parallel()
	s := scenario.FromEdges(2, scenario.Chain(2)...)
	s.Duty = 0.01
	m := treeStart(t, s, sim.Options{Seed: 1})
	m.run(10 * time.Minute)
	message := m.send(0, 1, treeData(16<<10))
	m.until(20*time.Minute, "the reason", func() bool { return strings.Contains(message().GetReason(), "for the duty limit") })
	m.await(message, treeDelivered, 3*time.Hour)
	m.finish(0.01)
}

func TestTreeWithoutAReceiptEndsAtSent(t *testing.T) {
	t.Parallel()
	m := treeLine(t, 3)
	request := treeText("no need to answer")
	request.Receipt, request.Port = proto.Bool(false), 7
	m.send(0, 2, request)
	m.run(5 * time.Minute)
	var message func() *larchv1.Message
	frames := m.capture(func() { message = m.send(0, 2, request); m.run(10 * time.Minute) })
	if inbox := m.Node(2).Inbox(); len(inbox) != 2 || inbox[1].GetPort() != 7 || message().GetState() != treeSent || len(treeOfKind(frames, "receipt")) > 0 {
		t.Errorf("the inbox is %v, the message %s, and %d receipts were sent", inbox, message().GetState(), len(treeOfKind(frames, "receipt")))
	}
}

func TestTreePingsAndTraces(t *testing.T) {
	t.Parallel()
	s := scenario.FromEdges(4, scenario.Chain(4)...)
	for i := range s.Links {
		s.Links[i].SNR = float64(s.Links[i].From) + float64(s.Links[i].To)/4
	}
	m := treeStart(t, s, sim.Options{Seed: 1})
	m.run(10 * time.Minute)
	far := string(m.Node(3).Address())
	if pong := m.call(0, &larchv1.PingRequest{To: far}).(*larchv1.PingResponse); pong.GetHops() != 3 || pong.GetRoundTrip().AsDuration() < time.Second {
		t.Errorf("the ping says %v", pong)
	}
	route := m.call(0, &larchv1.TracerouteRequest{To: far}).(*larchv1.TracerouteResponse)
	var got, want []string
	for _, hop := range slices.Concat(route.GetOutward(), route.GetBack()) {
		got = append(got, fmt.Sprint(hop.GetAddress()[:8], " ", hop.GetSnr()))
	}
	for _, hop := range [][2]int{{0, 1}, {1, 2}, {2, 3}, {3, 2}, {2, 1}, {1, 0}} {
		want = append(want, fmt.Sprint(m.Node(hop[1]).Address()[:8], " ", float64(hop[0])+float64(hop[1])/4))
	}
	if !slices.Equal(got, want) {
		t.Errorf("the route is %q, want %q", got, want)
	}
	m.Node(3).Stop()
	_, err := m.Node(0).Call(&larchv1.PingRequest{To: far}, 10*time.Minute)
	if refusal, ok := errors.AsType[*core.Refusal](err); !ok || refusal.Cause != core.NoAnswer {
		t.Errorf("pinging a stopped node gives %v", err)
	}
}

func TestTreeGroupsReachTheirMembersOnce(t *testing.T) {
	treeSeeds(t, 1, 5, func(t *testing.T, seed uint64) {
		const rounds, text = 10, "water the lower field at six this evening"
		m := treeStart(t, treeRandom(t, 100, 100*seed, treeIdle), sim.Options{Seed: seed})
		m.run(30 * time.Minute)
		secret := m.call(0, &larchv1.CreateGroupRequest{Name: "farm"}).(*larchv1.Group).GetSecret()
		for id := 2; id < 100; id += 2 {
			m.call(id, &larchv1.JoinGroupRequest{Name: "farm", Secret: secret})
		}
		for _, to := range []string{"group:farm", mesh.Broadcast} {
			frames := m.capture(func() {
				for round := range rounds {
					request := treeText(fmt.Sprint(text, round))
					request.To = to
					message := m.send(10*round, -1, request)
					if m.run(10 * time.Minute); message().GetState() != treeSent {
						t.Errorf("the message is %s", message().GetState())
					}
				}
			})
			var members, arrived int
			for _, n := range m.Nodes() {
				seen := make(map[string]bool)
				for _, message := range n.Inbox() {
					if message.GetTo() != to {
						continue
					}
					author := m.Node(10 * int(message.GetText()[len(text)]-'0'))
					if seen[message.GetText()] || message.GetFrom() != string(author.Address()) || to != mesh.Broadcast && n.ID()%2 == 1 {
						t.Errorf("node %d got %v twice, misattributed, or without being a member", n.ID(), message)
					}
					seen[message.GetText()], arrived = true, arrived+1
				}
				if to == mesh.Broadcast || n.ID()%2 == 0 {
					members++
				}
			}
			casts := treeOfKind(frames, "cast")
			if shown := bytes.Contains(casts[0].Frame.Data, []byte(text)); shown != (to == mesh.Broadcast) {
				t.Errorf("text to %s in clear: %t", to, shown)
			}
			share, airtime, flooded := float64(arrived)/float64(rounds*(members-1)), treeAirtime(frames, "cast", "have")/rounds, 100*treeAirtime(casts[:1])
			t.Logf("%s: %.1f%% of members, %d copies and %.1f s of airtime against %.1f s for flooding the frame", to, 100*share, len(casts)/rounds, airtime.Seconds(), flooded.Seconds())
			if share < 0.98 || airtime > flooded {
				t.Error("want 98% for no more than flooding")
			}
		}
	})
}

func TestTreeGroupsSurviveARestartAndEndOnLeaving(t *testing.T) {
	t.Parallel()
	m := treeLine(t, 3)
	secret := m.call(0, &larchv1.CreateGroupRequest{Name: "crew"}).(*larchv1.Group).GetSecret()
	m.call(2, &larchv1.JoinGroupRequest{Name: "team", Secret: " " + secret + "\n"})
	if _, err := m.Node(1).Call(&larchv1.JoinGroupRequest{Name: "crew", Secret: "guessable"}, time.Second); err == nil {
		t.Error("a short secret was accepted")
	}
	m.Node(2).Stop()
	m.Node(2).Start()
	say := func(text string) {
		request := treeText(text)
		request.To = "group:crew"
		m.run(5 * time.Minute)
		m.send(0, -1, request)
		m.run(5 * time.Minute)
	}
	say("before")
	m.call(2, &larchv1.LeaveGroupRequest{Name: "team"})
	say("after")
	m.wantInbox(1)
	if m.wantInbox(2, "before"); m.Node(2).Inbox()[0].GetTo() != "group:team" {
		t.Errorf("it is filed under %s", m.Node(2).Inbox()[0].GetTo())
	}
}

func TestTreeMeetsItsTargetsOnSmallMeshes(t *testing.T) {
	treeSeeds(t, 2, 10, func(t *testing.T, seed uint64) {
		for _, traffic := range []scenario.Traffic{scenario.Pairs, scenario.Sink} {
			s := treeRandom(t, 30, 10*seed, func(plan *scenario.Plan) { plan.Traffic = traffic })
			m := treeStart(t, s, sim.Options{Seed: seed})
			m.run(sim.Seconds(s.DurationS))
			// Flooding takes 3.7 s of airtime for each message on such a mesh.
			if r := m.finish(0.1); r.Confirmed < r.Messages*99/100 || r.AirtimeS/float64(r.Delivered) > 4 || r.LatencyMedianS > 4 || r.LatencyP95S > 30 {
				t.Errorf("%s: confirmed %d of %d with %.0f s of airtime, latency %.1f s and %.1f s", traffic, r.Confirmed, r.Messages, r.AirtimeS, r.LatencyMedianS, r.LatencyP95S)
			}
		}
	})
}
