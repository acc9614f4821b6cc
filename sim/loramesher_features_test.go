package sim_test

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/sim"
)

func (m *tdmaMesh) call(node int, request proto.Message) proto.Message {
	m.t.Helper()
	response, err := m.Node(node).Call(request, 10*time.Minute)
	if err != nil {
		m.t.Fatal(err)
	}
	return response
}

func (m *tdmaMesh) inboxSizes() (sizes string) {
	for _, n := range m.Nodes() {
		sizes += fmt.Sprint(len(n.Inbox()))
	}
	return sizes
}

func TestLoramesherCarriesEveryKindOfBody(t *testing.T) {
	mesherCases(t, 1, func(t *testing.T, options sim.Options) {
		m := tdmaStart(t, tdmaLine(3), options)
		readings := &larchv1.Readings{Values: []*larchv1.Reading{{Name: "tank.level", Value: 0.5}}}
		for i, request := range []*larchv1.SendMessageRequest{
			{Priority: larchv1.Priority_PRIORITY_HIGH, Body: &larchv1.SendMessageRequest_Text{Text: "grüß dich"}},
			{Port: 65535, Body: &larchv1.SendMessageRequest_Data{Data: bytes.Repeat([]byte{0xFF}, 232)}},
			{Priority: larchv1.Priority_PRIORITY_LOW, Body: &larchv1.SendMessageRequest_Readings{Readings: readings}},
		} {
			request.To = "1003"
			id := m.send(0, request, "")
			m.awaitReceipt(0, id, 10*time.Minute)
			gist := func(m *larchv1.Message) *larchv1.Message {
				return &larchv1.Message{From: m.GetFrom(), To: m.GetTo(), Body: m.GetBody(), Port: m.GetPort(), Priority: m.GetPriority(), TraceId: m.GetTraceId()}
			}
			if sent, got := gist(m.Node(0).Message(id)), gist(m.Node(2).Inbox()[i]); !proto.Equal(sent, got) || got.GetTraceId() == "" {
				t.Errorf("sent %v, got %v", sent, got)
			}
		}
	})
}

// Under CSMA a flood can miss a node, so only TDMA can be held to exact counts.
func TestLoramesherBroadcastAndGroups(t *testing.T) {
	tdmaSeeds(t, 2, func(t *testing.T, seed uint64) {
		m := tdmaStart(t, mesherGraph(6, "AB", "BC", "BD", "CD", "DE", "EF"), sim.Options{Seed: seed})
		m.converge(20 * time.Minute)
		m.run(5 * time.Minute)
		step := func(request *larchv1.SendMessageRequest, want string) {
			t.Helper()
			id := m.send(0, request, "hello")
			if m.run(3 * time.Minute); m.inboxSizes() != want || m.Node(0).Message(id).GetState() != larchv1.MessageState_MESSAGE_STATE_SENT {
				t.Fatalf("to %s: inboxes hold %s, want %s; it is %s", request.GetTo(), m.inboxSizes(), want, m.Node(0).Message(id).GetState())
			}
		}
		step(&larchv1.SendMessageRequest{To: mesh.Broadcast}, "011111")
		step(&larchv1.SendMessageRequest{To: "0xFFFF", HopLimit: new(uint32(1))}, "022211")

		group := m.call(0, &larchv1.CreateGroupRequest{Name: "crew"}).(*larchv1.Group)
		m.call(2, &larchv1.JoinGroupRequest{Name: "crew"})
		m.call(5, &larchv1.JoinGroupRequest{Name: "mates", Address: group.GetAddress()})
		m.Node(5).Stop()
		m.Node(5).Start()
		m.converge(20 * time.Minute)
		step(&larchv1.SendMessageRequest{To: "group:crew"}, "023212")
		if to := m.Node(5).Inbox()[1].GetTo(); to != "group:mates" {
			t.Errorf("the message is to %q, want the receiver's name for the group", to)
		}
		m.call(2, &larchv1.LeaveGroupRequest{Name: "crew"})
		step(&larchv1.SendMessageRequest{To: "group:crew"}, "023213")
	})
}

func TestLoramesherBroadcastOutlivesLoss(t *testing.T) {
	mesherCases(t, 1, func(t *testing.T, options sim.Options) {
		const broadcasts = 20
		s := tdmaLadder(5)
		s.Loss = 0.1
		m := tdmaStart(t, s, options)
		m.converge(time.Hour)
		for i := range broadcasts {
			m.send(i%10, &larchv1.SendMessageRequest{To: mesh.Broadcast}, fmt.Sprint(i))
			m.run(2 * time.Minute)
		}
		m.run(5 * time.Minute)
		arrivals := 0
		for _, n := range m.Nodes() {
			texts := map[string]bool{}
			for _, message := range n.Inbox() {
				texts[message.GetText()] = true
			}
			if arrivals += len(texts); len(texts) != len(n.Inbox()) {
				t.Errorf("%s has a broadcast twice", n.Address())
			}
		}
		if 100*arrivals < 95*9*broadcasts {
			t.Errorf("%d arrivals of %d", arrivals, 9*broadcasts)
		}
	})
}

func TestLoramesherHopLimit(t *testing.T) {
	m := tdmaStart(t, tdmaLine(4), sim.Options{})
	m.converge(10 * time.Minute)
	short := m.send(0, &larchv1.SendMessageRequest{To: "0x1004", HopLimit: new(uint32(1))}, "too far")
	m.run(time.Minute)
	if reason := m.Node(0).Message(short).GetReason(); !strings.Contains(reason, "passes 2 relays, and the hop limit is 1") {
		t.Errorf("the message waits because: %s", reason)
	}
	m.Node(0).Cancel(short)
	m.awaitReceipt(0, m.send(0, &larchv1.SendMessageRequest{To: "0x1004", HopLimit: new(uint32(2))}, "just enough"), 10*time.Minute)
}

func TestLoramesherPingAndTraceroute(t *testing.T) {
	mesherCases(t, 1, func(t *testing.T, options sim.Options) {
		s := tdmaLine(4)
		for i, l := range s.Links {
			s.Links[i].SNR = float64(l.From) - float64(l.To)/4
		}
		m := tdmaStart(t, s, options)
		m.converge(10 * time.Minute)
		if pong := m.call(0, &larchv1.PingRequest{To: "1004"}).(*larchv1.PingResponse); pong.GetFrom() != "0x1004" || pong.GetHops() != 3 || pong.GetRoundTrip().AsDuration() < 600*time.Millisecond {
			t.Errorf("ping gave %v", pong)
		}
		trace, got := m.call(0, &larchv1.TracerouteRequest{To: "0x1004"}).(*larchv1.TracerouteResponse), ""
		for _, way := range [][]*larchv1.Hop{trace.GetOutward(), trace.GetBack()} {
			for _, hop := range way {
				got += fmt.Sprint(mesherLetter(hop.GetAddress()), hop.GetSnr(), " ")
			}
			got += "| "
		}
		if want := "B-0.25 C0.5 D1.25 | C2.5 B1.75 A1 | "; got != want {
			t.Errorf("traced %s, want %s", got, want)
		}
		m.Node(3).Stop()
		_, err := m.Node(0).Call(&larchv1.PingRequest{To: "0x1004"}, time.Hour)
		if refusal, ok := errors.AsType[*core.Refusal](err); !ok || refusal.Cause != core.NoAnswer {
			t.Errorf("ping to a dead node: %v", err)
		}
	})
}
