package sim_test

import (
	"crypto/subtle"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/routed/protocols"
	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
)

// FuzzStoredState restarts a node with one of its router's saves changed. The router
// may refuse to start. If it starts, it must neither crash nor spin.
func FuzzStoredState(f *testing.F) {
	all := protocols.All()
	for protocol := range all {
		for which := range 4 {
			f.Add(uint8(protocol), uint8(which), uint8(which), int8(0), []byte{0, 1, 0, 0, 0, 0, 0, 0x80})
		}
	}
	f.Fuzz(func(t *testing.T, protocol, node, which uint8, grow int8, flips []byte) {
		s := scenario.FromEdges(3, scenario.Chain(3)...)
		s.Modem.SF = 7
		var refusal error
		w, err := sim.New(s, sim.Options{
			Protocol: all[int(protocol)%len(all)].Name, Seed: 1,
			NewRouter: func(_ int, config core.RouterConfig, build func(core.RouterConfig) (core.Router, error)) (router core.Router, _ error) {
				if len(config.Saved) > 0 {
					save := &config.Saved[int(which)%len(config.Saved)]
					save.Value = slices.Concat(save.Value, make([]byte, 128))[:max(len(save.Value)+int(grow), 0)]
					subtle.XORBytes(save.Value, save.Value, flips)
				}
				router, refusal = build(config)
				return router, refusal
			},
		})
		if err != nil {
			t.Fatal(err)
		}
		live := func() {
			for i, n := range w.Nodes() {
				// Some protocols refuse these, and a damaged node may refuse anything.
				_, _ = n.Call(&larchv1.CreateGroupRequest{Name: "farm"}, time.Second)
				_, _ = n.Send(&larchv1.SendMessageRequest{To: string(w.Node((i + 1) % 3).Address()), Body: &larchv1.SendMessageRequest_Text{Text: "hello"}})
			}
			if err := w.RunFor(2 * time.Minute); err != nil {
				t.Fatal(err)
			}
		}
		live()
		live()
		damaged := w.Node(int(node) % 3)
		damaged.Stop()
		if damaged.Start(); refusal != nil {
			return
		}
		live()
		if _, err := proto.Marshal(damaged.Topology()); err != nil {
			t.Error(err)
		}
	})
}
