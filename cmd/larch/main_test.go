package main

import (
	"bytes"
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func TestMain(m *testing.M) { nodetest.Main(m) }

const stateDelivered = larchv1.MessageState_MESSAGE_STATE_DELIVERED

// checkDelivery sends from the first node to the last over REST and over gRPC,
// and looks for the texts in every node's captured frames.
func checkDelivery(t *testing.T, nodes []*nodetest.Client) {
	t.Helper()
	const overREST, overGRPC = "the gate is open", "the tank is full"
	first, last := nodes[0], nodes[len(nodes)-1]
	events, err := larchv1.NewMessageServiceClient(first.Conn).StreamEvents(patient(t), &larchv1.StreamEventsRequest{Cursor: "0"})
	nodetest.Must(t, err)

	first.WaitDelivered(first.Send(last.Address(), overREST).GetId())
	sent, err := larchv1.NewMessageServiceClient(first.Conn).SendMessage(patient(t),
		&larchv1.SendMessageRequest{To: last.Address(), Body: &larchv1.SendMessageRequest_Text{Text: overGRPC}})
	nodetest.Must(t, err)
	for message := sent; message.GetId() != sent.GetId() || message.GetState() != stateDelivered; {
		event, err := events.Recv()
		nodetest.Must(t, err)
		message = event.GetMessage()
	}

	for i, n := range nodes {
		want := 0
		if n == last {
			want = 1
		}
		if inbox := n.Inbox(); inbox[overREST] != want || inbox[overGRPC] != want {
			t.Errorf("node %d has %v, want each text %d times", i, inbox, want)
		}
		capture := &larchv1.ListFramesResponse{}
		n.Get("/v1/radio/frames", capture)
		kinds := map[string]int{}
		for _, frame := range capture.GetFrames() {
			kinds[frame.GetKind()]++
			if bytes.Contains(frame.GetData(), []byte(overREST[4:12])) || bytes.Contains(frame.GetData(), []byte(overGRPC[4:12])) {
				t.Errorf("node %d captured the text in clear: %x", i, frame.GetData())
			}
		}
		// Without the message's own frames, the search above would prove nothing.
		if kinds["data"] < 2 || kinds[""] > 0 {
			t.Errorf("node %d captured %v: want both messages, and every frame decoded", i, kinds)
		}
	}
}

// checkAbsence sends to a node while it is off.
func checkAbsence(t *testing.T, sender, receiver *nodetest.Client, off, on func()) {
	t.Helper()
	const text = "while you were out"
	address := receiver.Address()
	off()
	id := sender.Send(address, text).GetId()
	// Long enough for many round trips, counted from when it left.
	nodetest.Eventually(t, func() error {
		if message := sender.Message(id); message.GetState() == larchv1.MessageState_MESSAGE_STATE_QUEUED && message.GetAttempts() < 2 {
			return fmt.Errorf("not tried yet: %v", message)
		}
		return nil
	})
	time.Sleep(4 * time.Second)
	if message := sender.Message(id); message.GetState() == stateDelivered || message.GetReason() == "" {
		t.Fatalf("with its destination off, want it waiting with a reason: %v", message)
	}
	on()
	sender.WaitDelivered(id)
	if inbox := receiver.Inbox(); inbox[text] != 1 || receiver.Address() != address {
		t.Errorf("back as %s, which was %s, it has %v", receiver.Address(), address, inbox)
	}
}

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), nodetest.Patience)
	t.Cleanup(cancel)
	return ctx
}
