package main

import (
	"context"
	"slices"
	"testing"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
	"github.com/larchmesh/larch/mesh"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/radiod/board"
	"github.com/larchmesh/larch/radiod/board/boardtest"
	"github.com/larchmesh/larch/radiod/radio"
)

func TestMessageCrossesSX1262AndSX1276Nodes(t *testing.T) {
	t.Parallel()
	nodes := startOnModels(t, []string{"meshadv-mini", "adafruit-rfm9x", "meshadv-pi-m30s", "elecrow-rfm95"},
		"--region", "US915", "--spreading-factor", "7", "--bandwidth", "500kHz")
	exchangeBetweenEnds(t, nodes, "through both families")
	wantSoundChips(t, nodes, "SX1262", "SX1276", "SX1262", "SX1276")
}

func TestHubProtocolRunsOnNRF24Nodes(t *testing.T) {
	t.Parallel()
	nodes := startOnModels(t, []string{"nrf24", "nrf24", "nrf24"}, "--protocol", "hub", "--region", "ISM2400", "--hub-test-pings", "10")
	exchangeBetweenEnds(t, nodes, "a text that takes several frames of 32 bytes, through the node between")
	wantSoundChips(t, nodes, "nRF24L01+", "nRF24L01+", "nRF24L01+")
}

// startOnModels starts whole nodes whose real drivers run against models of
// their boards. Only adjacent ones hear each other.
func startOnModels(t *testing.T, presets []string, args ...string) []*nodetest.Client {
	air := boardtest.NewAir()
	var boards []boardtest.Board
	for i, preset := range presets {
		added, err := air.Add(preset)
		nodetest.Must(t, err)
		if boards = append(boards, added); i > 0 {
			air.Link(boards[i-1], added, mesh.Signal{RSSI: -62, SNR: 8})
		}
		t.Cleanup(func() {
			if violations := added.Violations(); len(violations) > 0 {
				t.Errorf("the model of node %d objects: %q", i, violations)
			}
		})
	}
	return nodetest.StartMesh(t, node.Line(len(presets)), func(i int, c *node.Config) {
		settings := board.Settings{Board: presets[i]}
		c.Radiod.Board, c.Radiod.Ether, c.Radiod.Modem = settings, "", nil
		c.Radiod.Open = func(ctx context.Context) (radio.Radio, error) { return board.Open(ctx, settings, boards[i].Options()) }
	}, args...).Clients
}

func exchangeBetweenEnds(t *testing.T, nodes []*nodetest.Client, text string) {
	first, last := nodes[0], nodes[len(nodes)-1]
	for _, way := range [][2]*nodetest.Client{{last, first}, {first, last}} {
		from, to := way[0], way[1]
		from.Address()
		from.WaitDelivered(from.Send(to.Address(), text).GetId())
		if inbox := to.Inbox(); len(inbox) != 1 || inbox[text] != 1 {
			t.Errorf("the inbox has %v", inbox)
		}
	}
}

// wantSoundChips checks each node's chip, and that none has needed a recovery.
func wantSoundChips(t *testing.T, nodes []*nodetest.Client, chips ...string) {
	for i, chip := range chips {
		status := &larchv1.Radio{}
		nodes[i].Get("/v1/radio", status)
		sound := slices.ContainsFunc(status.GetCounters(), func(c *larchv1.Counter) bool { return c.GetName() == "recoveries" && c.GetValue() == 0 })
		if status.GetChip() != chip || status.GetProblem() != "" || !sound {
			t.Errorf("node %d has %v; want a sound %s", i, status, chip)
		}
	}
}
