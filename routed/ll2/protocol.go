// Package ll2 speaks LoRaLayer2, the distance-vector protocol of disaster.radio
// nodes, so that a Larch node can work among them unmodified. docs/ll2.md
// describes the frames and what Larch adds.
package ll2

import (
	"flag"
	"fmt"
	"math"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const name = "ll2"

// Protocol describes ll2 to the services, the CLI and the simulator.
func Protocol() core.Protocol {
	return core.Protocol{
		Name: name, Addresses: mesh.Hex32, MACs: []string{"csma"}, KeepsRoutes: true,
		Capabilities: func() *larchv1.Capabilities {
			return &larchv1.Capabilities{
				MaxBytes: maxMessage, MaxGroupBytes: maxMessage,
				Data: true, Broadcast: true, Groups: true, Readings: true, Ports: true, HopLimit: true,
			}
		},
		Modem: &mesh.Modem{
			FrequencyHz: 915_000_000, PowerDBm: 17,
			SpreadingFactor: 9, BandwidthHz: 125_000, CodingRate: 5, Preamble: 8, SyncWord: 0x12, NoCRC: true,
		},
		ExampleAddress: func(i int) mesh.Address { return address(i + 1).spelled() },
		Bind:           bind,
		Decode:         decode,
	}
}

type settings struct {
	tables        bool
	tableInterval time.Duration
	helloInterval time.Duration
	quietLife     time.Duration
	threshold     int
	pacing        float64
	chatPrefix    bool
}

func bind(flags *flag.FlagSet) func(core.RouterConfig) (core.Router, error) {
	var s settings
	flags.BoolVar(&s.tables, "ll2-tables", true, "send routing tables; if false, only hellos, and routes are learned from traffic")
	flags.DurationVar(&s.tableInterval, "ll2-table-interval", 15*time.Second, "time between routing tables")
	flags.DurationVar(&s.helloInterval, "ll2-hello-interval", time.Minute, "without tables, the silence after which a hello is sent")
	flags.DurationVar(&s.quietLife, "ll2-quiet-life", time.Hour, "how long a route lasts that only traffic has taught")
	flags.IntVar(&s.threshold, "ll2-quality-threshold", 64, "the link metric (0 to 255) below which a route one hop longer is preferred; 0 means never")
	flags.Float64Var(&s.pacing, "ll2-pacing", 10, "the pause after each frame, in multiples of its time on air")
	flags.BoolVar(&s.chatPrefix, "ll2-chat-prefix", false, "start each text with "+chatPrefix+", which the devices' web page needs to show it")
	return func(config core.RouterConfig) (core.Router, error) {
		if err := s.check(); err != nil {
			return nil, err
		}
		return newRouter(config, s)
	}
}

func (s settings) check() error {
	const longest = 30 * 24 * time.Hour
	for _, d := range []struct {
		flag  string
		value time.Duration
	}{{"table-interval", s.tableInterval}, {"hello-interval", s.helloInterval}, {"quiet-life", s.quietLife}} {
		if d.value < time.Second || d.value > longest {
			return fmt.Errorf("--ll2-%s: %s is outside 1s to %s", d.flag, d.value, longest)
		}
	}
	switch {
	case s.threshold < 0 || s.threshold > math.MaxUint8:
		return fmt.Errorf("--ll2-quality-threshold: %d is outside 0 to 255", s.threshold)
	case math.IsNaN(s.pacing) || s.pacing < 0 || s.pacing > 1000:
		return fmt.Errorf("--ll2-pacing: %g is outside 0 to 1000", s.pacing)
	}
	return nil
}
