package cli

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"math"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/radiod/ether"
	"github.com/larchmesh/larch/routed/protocols"
	"github.com/larchmesh/larch/sim/scenario"
)

const (
	demoNodes    = 5
	maxDemoNodes = 300
	demoGRPCPort = 9090
)

func init() { register(groupNode, newDemoCommand) }

type demo struct {
	config   node.Config
	logs     logging
	nodes    int
	scenario string
	flags    *flag.FlagSet
}

func newDemoCommand() *cobra.Command {
	d := &demo{config: node.Config{Version: buildVersion()}, logs: logging{level: "warn"}}
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run a whole mesh on virtual air, with no hardware",
		Long: "Runs whole nodes on virtual air in real time, at SF7 and 500 kHz; by default a line in which\n" +
			"only adjacent nodes hear each other. Node i, from 0, serves on both ports plus i. The demo sends\n" +
			"one message end to end, shows its receipt, and runs until interrupted.\n" +
			"It reads a configuration file only if --config or LARCH_CONFIG names one.",
		Example:     "  larch demo\n  larch demo --nodes 8 --protocol flood\n  larch demo --scenario farm.json --data ./farm",
		Args:        onlyFlags,
		Annotations: map[string]string{ownConfigOnly: "true"},
		RunE:        func(cmd *cobra.Command, _ []string) error { return d.run(cmd) },
	}
	d.flags = declare(cmd, d.bind, d.logs.Bind)
	// Each node gets its own address, and none joins a fleet.
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		f.Hidden = f.Hidden || f.Name == "address" || f.Name == "backhaul" || strings.HasPrefix(f.Name, "fleet-")
	})
	return cmd
}

func (d *demo) bind(flags *flag.FlagSet) {
	flags.IntVar(&d.nodes, "nodes", demoNodes, "how many nodes the demo's line has")
	flags.StringVar(&d.scenario, "scenario", "", scenarioUsage)
	flags.StringVar(&d.config.DataDir, "data", "", "keep the nodes' state in this `folder` (default: a temporary one)")
	d.config.BindProtocol(flags)
	d.config.Syncd.Bind(flags)
	d.config.Routed.Bind(flags)
	d.config.Gateway.Bind(flags)
	d.config.Gateway.GRPCPort = demoGRPCPort
	flags.Lookup("port").Usage = "the first node's REST port; 0 takes free ones"
	flags.Lookup("grpc-port").Usage = "the first node's gRPC port"

	// Of the radio's settings only this one applies: the demo has its own modem.
	radio := flag.NewFlagSet("radiod", flag.ContinueOnError)
	d.config.Radiod.Bind(radio)
	duty := radio.Lookup("duty")
	flags.Var(duty.Value, duty.Name, duty.Usage)
}

func (d *demo) given(name string) (given bool) {
	d.flags.Visit(func(f *flag.Flag) { given = given || f.Name == name })
	return given
}

func (d *demo) run(cmd *cobra.Command) (err error) {
	if d.config.Log, err = d.logs.open(cmd); err != nil {
		return err
	}
	protocol, err := protocols.Find(d.config.Protocol)
	if err != nil {
		return withExitCode(exitUsage, err)
	}
	layout, shape, err := d.layout(cmd)
	if err != nil {
		return err
	}
	if err := d.checkPorts(len(layout.Stations)); err != nil {
		return withExitCode(exitUsage, err)
	}
	if d.config.DataDir == "" {
		if d.config.DataDir, err = os.MkdirTemp("", "larch-demo-"); err != nil {
			return err
		}
		defer os.RemoveAll(d.config.DataDir)
	}
	show := newTour(cmd.OutOrStdout())
	mesh, err := node.StartMesh(cmd.Context(), node.MeshConfig{Node: d.config, Layout: layout})
	if err != nil {
		return unlessInterrupted(cmd.Context(), err)
	}
	defer func() { err = errors.Join(err, mesh.Stop()) }()
	fmt.Fprintf(cmd.OutOrStdout(), "Larch demo: %d %s nodes %s, on virtual air at %s.\nThe first serves at %s.\n\n",
		mesh.Len(), protocol.Name, shape, node.FastModem(protocol), mesh.Node(0).API.URL)

	ctx, cancel := context.WithCancel(cmd.Context())
	defer cancel()
	go func() {
		<-mesh.Done()
		cancel()
	}()
	if err := show.run(ctx, mesh); err != nil && ctx.Err() == nil {
		return err
	}
	<-ctx.Done()
	return nil
}

func (d *demo) layout(cmd *cobra.Command) (layout ether.Layout, shape string, err error) {
	if d.scenario == "" {
		if d.nodes < 2 || d.nodes > maxDemoNodes {
			return layout, "", withExitCode(exitUsage, fmt.Errorf("--nodes is %d: want 2 to %d", d.nodes, maxDemoNodes))
		}
		return node.Line(d.nodes), "in a line", nil
	}
	s, err := scenario.Load(d.scenario)
	switch {
	case err != nil:
		return layout, "", err
	case cmd.Flags().Changed("nodes") && d.nodes != len(s.Nodes):
		return layout, "", withExitCode(exitUsage, fmt.Errorf("%s has %d nodes: leave out --nodes", d.scenario, len(s.Nodes)))
	case len(s.Nodes) < 2 || len(s.Nodes) > maxDemoNodes:
		return layout, "", fmt.Errorf("%s has %d nodes, and a demo takes 2 to %d: try 'larch sim'", d.scenario, len(s.Nodes), maxDemoNodes)
	}
	d.config.Radiod.Duty = cmp.Or(d.config.Radiod.Duty, s.Duty)
	return node.LayoutOf(s), fmt.Sprintf("laid out as in %q", d.scenario), nil
}

func (d *demo) checkPorts(nodes int) error {
	api := &d.config.Gateway
	if api.Port == 0 && !d.given("grpc-port") {
		api.GRPCPort = 0
	}
	if last := math.MaxUint16 - nodes + 1; max(api.Port, api.GRPCPort) > last {
		return fmt.Errorf("port %d is too high: each node takes the next, so the most is %d", max(api.Port, api.GRPCPort), last)
	}
	if api.Port != 0 && api.GRPCPort != 0 && max(api.Port-api.GRPCPort, api.GRPCPort-api.Port) < nodes {
		return fmt.Errorf("--port %d and --grpc-port %d are too close: each node takes the next of both, so they must be %d apart", api.Port, api.GRPCPort, nodes)
	}
	return nil
}
