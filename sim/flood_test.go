package sim_test

import (
	"testing"
	"time"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
)

func floodWorld(t *testing.T, s *scenario.Scenario) *sim.World {
	t.Helper()
	w, err := sim.New(s, sim.Options{Protocol: "flood", Seed: 1})
	if err != nil {
		t.Fatal(err)
	}
	return w
}

func floodLine(nodes int) *scenario.Scenario {
	return scenario.FromEdges(nodes, scenario.Chain(nodes)...)
}

// floodSend sends from node 0, lets time pass and returns the message.
func floodSend(t *testing.T, w *sim.World, request *larchv1.SendMessageRequest, wait time.Duration) *larchv1.Message {
	t.Helper()
	if request.Body == nil {
		request.Body = &larchv1.SendMessageRequest_Text{Text: "gate open"}
	}
	id, err := w.Node(0).Send(request)
	if err != nil {
		t.Fatal(err)
	}
	floodRun(t, w, wait)
	return w.Node(0).Message(id)
}

func floodRun(t *testing.T, w *sim.World, d time.Duration) {
	t.Helper()
	if err := w.RunFor(d); err != nil {
		t.Fatal(err)
	}
}

func TestFloodConfirmsAcrossALine(t *testing.T) {
	w := floodWorld(t, floodLine(5))
	m := floodSend(t, w, &larchv1.SendMessageRequest{To: "5"}, time.Minute)
	inbox := w.Node(4).Inbox()
	if m.GetState() != larchv1.MessageState_MESSAGE_STATE_DELIVERED || m.GetProtocolState() != "ACK" || len(inbox) != 1 {
		t.Fatalf("sent %v, inbox %v", m, inbox)
	}
	if got := inbox[0]; got.GetText() != "gate open" || got.GetHops() != 4 || got.GetTraceId() != m.GetTraceId() || got.GetProtocolId() != m.GetProtocolId() {
		t.Errorf("sent %v, received %v", m, got)
	}
}

func TestFloodBroadcastKeepsItsHopLimit(t *testing.T) {
	w := floodWorld(t, floodLine(5))
	m := floodSend(t, w, &larchv1.SendMessageRequest{To: "broadcast", HopLimit: new(uint32(2))}, 10*time.Minute)
	for node, want := range []int{0, 1, 1, 1, 0} {
		if got := len(w.Node(node).Inbox()); got != want || m.GetProtocolState() != "DONE" {
			t.Errorf("node %d has %d copies of %v, want %d", node, got, m, want)
		}
	}
}

func TestFloodCarriesReadings(t *testing.T) {
	w := floodWorld(t, floodLine(3))
	readings := &larchv1.Readings{Values: []*larchv1.Reading{{Name: "tank.level", Value: -0.125}}}
	m := floodSend(t, w, &larchv1.SendMessageRequest{To: "3", Body: &larchv1.SendMessageRequest_Readings{Readings: readings}}, 10*time.Minute)
	if inbox := w.Node(2).Inbox(); len(inbox) != 1 || inbox[0].GetReadings().String() != readings.String() || m.GetState() != larchv1.MessageState_MESSAGE_STATE_SENT {
		t.Errorf("sent %v, inbox %v", m, inbox)
	}
}

func TestFloodWaitsForANodeThatIsAway(t *testing.T) {
	for _, away := range []int{1, 2} { // the only neighbour, or the destination
		w := floodWorld(t, floodLine(3))
		w.Node(away).Stop()
		m := floodSend(t, w, &larchv1.SendMessageRequest{To: "3"}, 2*time.Hour)
		w.Node(0).Stop()
		w.Node(0).Start()
		w.Node(away).Start()
		floodRun(t, w, 30*time.Minute)
		if m.GetState() != larchv1.MessageState_MESSAGE_STATE_DELIVERED || len(w.Node(2).Inbox()) != 1 {
			t.Errorf("node %d was away: %v, inbox %v", away, m, w.Node(2).Inbox())
		}
	}
}

func TestFloodRetryPassesARelayThatSilencesTheOnlyWay(t *testing.T) {
	// The dead end 1 hears 0 worse than 2 does, and so always relays first.
	s := scenario.FromEdges(4, [2]int{0, 1}, [2]int{0, 2}, [2]int{1, 2}, [2]int{2, 3})
	s.Links[0].SNR = 0
	w := floodWorld(t, s)
	m := floodSend(t, w, &larchv1.SendMessageRequest{To: "4"}, 5*time.Minute)
	if m.GetState() != larchv1.MessageState_MESSAGE_STATE_DELIVERED || m.GetAttempts() != 2 || len(w.Node(3).Inbox()) != 1 {
		t.Errorf("sent %v, inbox %v", m, w.Node(3).Inbox())
	}
}

func TestFloodUnconfirmedMessageDoesNotBlockTheNext(t *testing.T) {
	w := floodWorld(t, floodLine(4))
	stuck := floodSend(t, w, &larchv1.SendMessageRequest{To: "4", HopLimit: new(uint32(1))}, time.Hour)
	next := floodSend(t, w, &larchv1.SendMessageRequest{To: "4"}, time.Minute)
	if stuck.GetState() != larchv1.MessageState_MESSAGE_STATE_SENT || next.GetState() != larchv1.MessageState_MESSAGE_STATE_DELIVERED {
		t.Errorf("first %v, second %v", stuck, next)
	}
}

func TestFloodTracerouteAndPing(t *testing.T) {
	w := floodWorld(t, floodLine(4))
	response, err := w.Node(0).Call(&larchv1.TracerouteRequest{To: "4"}, 2*time.Minute)
	if err != nil {
		t.Fatal(err)
	}
	path := ""
	for _, hop := range response.(*larchv1.TracerouteResponse).GetBack() {
		path += hop.GetAddress() + " "
	}
	if path != "0x0003 0x0002 0x0001 " {
		t.Errorf("path back: %s", path)
	}
	response, err = w.Node(0).Call(&larchv1.PingRequest{To: "3"}, 2*time.Minute)
	if pong, _ := response.(*larchv1.PingResponse); err != nil || pong.GetHops() != 2 || pong.GetRoundTrip().AsDuration() < 2500*time.Millisecond {
		t.Errorf("ping: %v, %v", pong, err)
	}
}

func TestFloodDeliversOnceUnderLossAndRestarts(t *testing.T) {
	s := floodLine(4)
	s.Loss = 0.3
	for i := range 20 {
		at := float64(150 * i)
		s.Messages = append(s.Messages, scenario.Message{AtS: at, To: 3, Bytes: 40, Ack: true})
		s.Events = append(s.Events, scenario.Event{AtS: at + 10 + float64(i), Op: scenario.Stop, Node: i % 4}, scenario.Event{AtS: at + 35, Op: scenario.Start, Node: i % 4})
	}
	result, err := sim.Run(s, sim.Options{Protocol: "flood", Seed: 1})
	if err != nil || result.Confirmed < 19 || result.Duplicates+result.FalseConfirmations > 0 {
		t.Errorf("%+v, %v", result, err)
	}
}
