// Package flood speaks the managed flooding of Armachat-style chat and sensor
// nodes, so that a Larch node can work among them unmodified. docs/flood.md
// describes the frames and where Larch departs from the devices.
package flood

import (
	"flag"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const name = "flood"

// Protocol describes flood to the services, the CLI and the simulator.
func Protocol() core.Protocol {
	return core.Protocol{
		Name: name, Addresses: mesh.Hex16, MACs: []string{"csma"},
		Capabilities: func() *larchv1.Capabilities {
			return &larchv1.Capabilities{
				MaxBytes: maxText, MaxGroupBytes: maxText,
				Receipts: true, Broadcast: true, Readings: true, HopLimit: true, Ping: true, Traceroute: true,
			}
		},
		// The devices send at their module's full power; 14 dBm is what the band allows.
		Modem: &mesh.Modem{
			FrequencyHz: 868_000_000, PowerDBm: 14,
			SpreadingFactor: 9, BandwidthHz: 500_000, CodingRate: 6, Preamble: 8, SyncWord: 0x12,
		},
		ExampleAddress: func(i int) mesh.Address { return address(i + 1).spelled() },
		Bind: func(flags *flag.FlagSet) func(core.RouterConfig) (core.Router, error) {
			read := bindSettings(flags)
			return func(config core.RouterConfig) (core.Router, error) { return newRouter(config, read()) }
		},
		Decode: decode,
	}
}
