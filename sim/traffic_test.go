package sim_test

import (
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
)

func TestAMessageIsCountedUnderItsSendersNewAddress(t *testing.T) {
	t.Parallel()
	s := scenario.FromEdges(2, scenario.Chain(2)...)
	s.Messages = []scenario.Message{{AtS: 10, From: 0, To: 1, Bytes: 20, Ack: true}}
	renamed := false
	w, err := sim.New(s, sim.Options{
		Protocol: "flood", Seed: 1,
		NewRouter: func(_ int, config core.RouterConfig, build func(core.RouterConfig) (core.Router, error)) (core.Router, error) {
			if renamed {
				config.Address = "0x0777"
			}
			return build(config)
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	w.SetCut(0, 1, true)
	w.At(time.Minute, func() {
		renamed = true
		w.Node(0).Stop()
		w.Node(0).Start()
		w.SetCut(0, 1, false)
	})
	if err := w.RunFor(10 * time.Minute); err != nil {
		t.Fatal(err)
	}
	if got, inbox := w.Result(), w.Node(1).Inbox(); got.Delivered != 1 || got.FalseConfirmations != 0 || inbox[0].GetFrom() != "0x0777" {
		t.Errorf("%d delivered and %d falsely confirmed; the inbox has %v", got.Delivered, got.FalseConfirmations, inbox)
	}
}
