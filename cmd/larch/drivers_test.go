package main

import (
	"context"
	"os"
	"slices"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/mesh"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/radiod/board"
	"github.com/larchmesh/larch/radiod/board/boardtest"
	"github.com/larchmesh/larch/radiod/radio"
)

func TestMessageCrossesSX1262AndSX1276Nodes(t *testing.T) {
	t.Parallel()
	line := startModelLine(t, "tree", "US915", "meshadv-mini", "adafruit-rfm9x", "meshadv-pi-m30s", "elecrow-rfm95")
	line.deliver(0, 3, "through both families")
	line.deliver(3, 0, "and back")
	line.wantChips("SX1262", "SX1276", "SX1262", "SX1276")
}

func TestHubProtocolRunsOnNRF24Nodes(t *testing.T) {
	t.Parallel()
	line := startModelLine(t, "hub", "ISM2400", "nrf24", "nrf24", "nrf24")
	line.deliver(2, 0, "a text that takes several frames of 32 bytes, through the node between")
	line.deliver(0, 2, "and back")
	line.wantChips("nRF24L01+", "nRF24L01+", "nRF24L01+")
}

// A modelLine is whole nodes whose real drivers run against models of their
// boards. Only adjacent ones hear each other.
type modelLine struct {
	*testing.T
	nodes *node.Mesh
}

func startModelLine(t *testing.T, protocol, region string, presets ...string) modelLine {
	air := boardtest.NewAir()
	var boards []boardtest.Board
	for i, preset := range presets {
		added, err := air.Add(preset)
		if err != nil {
			t.Fatal(err)
		}
		if boards = append(boards, added); i > 0 {
			air.Link(boards[i-1], added, mesh.Signal{RSSI: -62, SNR: 8})
		}
	}
	dir, err := os.MkdirTemp("", "larch") // short enough for sockets
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	config, flags := node.Defaults()
	args := []string{"--protocol", protocol, "--region", region, "--data", dir, "--port", "0", "--grpc-port", "0", "--hub-test-pings", "10"}
	if protocol != "hub" {
		args = append(args, "--spreading-factor", "7", "--bandwidth", "500kHz")
	}
	if err := flags.Parse(args); err != nil {
		t.Fatal(err)
	}
	nodes, err := node.StartMesh(context.Background(), node.MeshConfig{
		Node: *config, Layout: node.Line(len(presets)),
		Adjust: func(i int, c *node.Config) {
			settings := board.Settings{Board: presets[i]}
			c.Radiod.Board, c.Radiod.Ether, c.Radiod.Modem = settings, "", nil
			c.Radiod.Open = func(ctx context.Context) (radio.Radio, error) { return board.Open(ctx, settings, boards[i].Options()) }
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := nodes.Stop(); err != nil {
			t.Error(err)
		}
		for i, b := range boards {
			if violations := b.Violations(); len(violations) > 0 {
				t.Errorf("the model of node %d objects: %q", i, violations)
			}
		}
	})
	return modelLine{t, nodes}
}

func (l modelLine) dial(i int, service node.Service) *grpc.ClientConn {
	conn, err := l.nodes.Node(i).Dial(service)
	if err != nil {
		l.Fatal(err)
	}
	l.Cleanup(func() { conn.Close() })
	return conn
}

// await repeats a step until it is done. The step says how things stand.
func (l modelLine) await(step func() (done bool, state any)) {
	l.Helper()
	for deadline := time.Now().Add(3 * time.Minute); ; time.Sleep(100 * time.Millisecond) {
		if done, state := step(); done {
			return
		} else if time.Now().After(deadline) {
			l.Fatalf("gave up at: %v", state)
		}
	}
}

func (l modelLine) deliver(from, to int, text string) {
	l.Helper()
	ctx, destination := l.Context(), l.dial(to, node.Routed)
	sender := larchv1.NewMessageServiceClient(l.dial(from, node.Routed))
	var message *larchv1.Message
	l.await(func() (bool, any) {
		status, err := larchv1.NewRoutedServiceClient(destination).GetNode(ctx, &larchv1.GetNodeRequest{})
		if err == nil {
			message, err = sender.SendMessage(ctx, &larchv1.SendMessageRequest{To: status.GetAddress(), Body: &larchv1.SendMessageRequest_Text{Text: text}})
		}
		return err == nil, err
	})
	l.await(func() (bool, any) {
		now, err := sender.GetMessage(ctx, &larchv1.GetMessageRequest{Id: message.GetId()})
		if err != nil || now.GetState() == larchv1.MessageState_MESSAGE_STATE_FAILED {
			l.Fatalf("%v, %v", now, err)
		}
		return now.GetState() == larchv1.MessageState_MESSAGE_STATE_DELIVERED, now
	})
	inbox, err := larchv1.NewMessageServiceClient(destination).ListMessages(ctx, &larchv1.ListMessagesRequest{Direction: larchv1.Direction_DIRECTION_IN})
	if got := inbox.GetMessages(); err != nil || len(got) != 1 || got[0].GetText() != text {
		l.Fatalf("the inbox of node %d is %v, %v", to, got, err)
	}
}

// wantChips checks each node's chip, and that none has needed a recovery.
func (l modelLine) wantChips(chips ...string) {
	for i, chip := range chips {
		status, err := larchv1.NewRadioServiceClient(l.dial(i, node.Radiod)).GetRadio(l.Context(), &larchv1.GetRadioRequest{})
		sound := slices.ContainsFunc(status.GetCounters(), func(c *larchv1.Counter) bool { return c.GetName() == "recoveries" && c.GetValue() == 0 })
		if err != nil || status.GetChip() != chip || status.GetProblem() != "" || !sound {
			l.Errorf("node %d has %v, %v; want a sound %s", i, status, err, chip)
		}
	}
}
