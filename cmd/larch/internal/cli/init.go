package cli

import (
	"bytes"
	"cmp"
	_ "embed"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"text/template"

	"github.com/spf13/cobra"

	"github.com/larchmesh/larch/cmd/larch/internal/display"
	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/region"
	"github.com/larchmesh/larch/radiod/board"
	"github.com/larchmesh/larch/radiod/units"
	"github.com/larchmesh/larch/routed/protocols"
	"github.com/larchmesh/larch/services/config"
)

const (
	systemConfig = "/etc/larch/larch.yaml"
	// dipoleGain is what radiod assumes of an antenna, in dBi.
	dipoleGain = 2.15
)

//go:embed init.yaml.tmpl
var initTemplate string

func init() { register(groupNode, newInitCommand) }

// The flags of init are not settings: it must not read the file that it writes.
type initCommand struct {
	board                       board.Settings
	boardFlags                  *flag.FlagSet
	region, protocol, frequency string
	path                        string
	asJSON                      bool
}

// initValues fill the template.
type initValues struct {
	Board                                            []string // lines
	Region, Protocol, Protocols, Address, Duty, Data string
	Modem                                            mesh.Modem
	FrequencyGiven                                   bool
	MHz, KHz, AntennaGain                            float64
	LeastPower, MostPower                            int
	Warnings                                         []string
}

func newInitCommand() *cobra.Command {
	c := &initCommand{boardFlags: flag.NewFlagSet("board", flag.ContinueOnError)}
	cmd := &cobra.Command{
		Use:   "init --board BOARD --region REGION [FILE]",
		Short: "Write a commented configuration for a board and region",
		Long: "Writes a configuration where the other commands look for it: " + systemConfig + " for root,\n" +
			"else ~/.config/larch/larch.yaml; or to FILE, or to standard output for \"-\".\n" +
			"It never overwrites a file, and touches no hardware.",
		Example: "  larch init --board meshadv-mini --region EU868\n  larch init --board adafruit-rfm9x --region US915 --protocol flood node.yaml",
		Args:    takes(0, 1),
		RunE:    func(cmd *cobra.Command, args []string) error { return exitFor(c.run(cmd, strings.Join(args, ""))) },
	}
	c.board.Bind(c.boardFlags)
	cmd.Flags().AddGoFlagSet(c.boardFlags)
	cmd.Flags().StringVar(&c.region, "region", "", "whose radio rules apply: "+strings.Join(region.Names(), ", "))
	cmd.Flags().StringVar(&c.protocol, "protocol", protocols.Default, "the mesh protocol: "+strings.Join(protocolNames(), ", "))
	cmd.Flags().StringVar(&c.frequency, "frequency", "", "the centre `frequency`, as in 869.525MHz (default: the protocol's or the region's)")
	cmd.Flags().StringVar(&c.path, configFlag, "", "the `file` to write, in place of FILE")
	cmd.Flags().BoolVar(&c.asJSON, "json", false, "print the file's path and size as JSON")
	completeWords(cmd, "board", board.Names())
	completeWords(cmd, "region", region.Names())
	completeWords(cmd, "protocol", protocolNames())
	return cmd
}

func protocolNames() (names []string) {
	for _, protocol := range protocols.All() {
		names = append(names, protocol.Name)
	}
	return names
}

func (c *initCommand) run(cmd *cobra.Command, path string) error {
	if path != "" && c.path != "" {
		return badInput("give FILE or --config, not both")
	}
	path = cmp.Or(path, c.path)
	values, err := c.values()
	if err != nil {
		return badInput("%v", err)
	}
	var text bytes.Buffer
	if err := template.Must(template.New("init").Parse(initTemplate)).Execute(&text, values); err != nil {
		return err
	}
	if path == "-" {
		_, err := text.WriteTo(cmd.OutOrStdout())
		return err
	}
	if path, err = writeConfig(path, text.Bytes()); err != nil {
		return err
	}
	if c.asJSON {
		return writeJSON(cmd.OutOrStdout(), savedFile{path, text.Len()})
	}
	naming := ""
	if path != cmp.Or(os.Getenv(config.Variable(configFlag)), config.Find()) {
		naming = fmt.Sprintf(" --config %q", path)
	}
	out := display.NewPrinter(cmd.OutOrStdout())
	out.Line("Wrote %s: %s on a %s board in %s, at %s.", path, values.Protocol, c.board.Name(), values.Region, values.Modem)
	for _, warning := range values.Warnings {
		out.Line("Note: %s", warning)
	}
	out.Line("Attach the antenna, then:")
	out.Line("  larch doctor%s    # checks the radio", naming)
	out.Line("  larch up%s        # starts the node", naming)
	return out.Err()
}

// writeConfig returns where it wrote, which for no path is where commands will look.
func writeConfig(path string, text []byte) (string, error) {
	// A second file could hide the one that is in use.
	path = cmp.Or(path, os.Getenv(config.Variable(configFlag)), config.Find())
	if folder, err := os.UserConfigDir(); path == "" && err == nil && os.Geteuid() != 0 {
		path = filepath.Join(folder, "larch", filepath.Base(systemConfig))
	}
	path = cmp.Or(path, systemConfig)
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return "", err
	}
	// The node's user and the clients' users all read it.
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if errors.Is(err, fs.ErrExist) {
		return "", fmt.Errorf("%s exists already, and stays as it is: edit it, name another file, or give - to print the new one", path)
	} else if err != nil {
		return "", err
	}
	_, err = file.Write(text)
	if err := errors.Join(err, file.Close()); err != nil {
		return "", errors.Join(err, os.Remove(path))
	}
	return path, nil
}

func (c *initCommand) values() (v initValues, err error) {
	if !c.board.Chosen() || c.region == "" {
		return v, fmt.Errorf("give both --board and --region, as in --board meshadv-mini --region EU868.\nBoards: %s, custom\nRegions: %s",
			strings.Join(board.Names(), ", "), strings.Join(region.Names(), ", "))
	}
	rules, err := region.Find(c.region)
	if err != nil {
		return v, err
	}
	protocol, err := protocols.Find(c.protocol)
	if err != nil {
		return v, err
	}
	v = initValues{Region: rules.Name, Protocol: protocol.Name, Protocols: strings.Join(protocolNames(), ", "), AntennaGain: dipoleGain}
	v.Data, _ = node.Home{}.Dir() // only shown in a comment
	if protocol.ExampleAddress != nil {
		v.Address = string(protocol.ExampleAddress(0))
	}
	v.Board = []string{"board: " + c.board.Name()}
	c.boardFlags.VisitAll(func(f *flag.Flag) {
		if f.Name != "board" && f.Value.String() != "" {
			v.Board = append(v.Board, fmt.Sprintf("%s: %q", f.Name, f.Value))
		}
	})
	err = c.chooseChannel(&v, rules, protocol)
	return v, err
}

// chooseChannel works out what radiod will, so that a file which it would
// refuse is never written.
func (c *initCommand) chooseChannel(v *initValues, rules region.Region, protocol core.Protocol) error {
	modulation, err := c.board.Modulation()
	if err != nil {
		return err
	}
	if v.LeastPower, v.MostPower, err = c.board.PowerRange(); err != nil {
		return err
	}
	hint := ""
	if v.Modem = rules.DefaultModem(modulation); protocol.Modem != nil && protocol.Modem.Modulation == modulation {
		v.Modem, hint = *protocol.Modem, fmt.Sprintf(" (the %s protocol's default is %s: set --frequency to that of the nodes you join)", protocol.Name, protocol.Modem)
	}
	if v.FrequencyGiven = c.frequency != ""; v.FrequencyGiven {
		hz, err := units.Frequency(c.frequency)
		if err != nil {
			return fmt.Errorf("--frequency is %q: %w", c.frequency, err)
		}
		v.Modem.FrequencyHz, hint = hz, ""
	}
	if legal, ok := rules.MaxPower(v.Modem, dipoleGain); ok {
		v.MostPower = min(v.MostPower, legal)
	}
	v.Modem.PowerDBm = max(min(v.Modem.PowerDBm, v.MostPower), v.LeastPower)
	permit, err := rules.Check(v.Modem, dipoleGain)
	if refusal, ok := errors.AsType[*core.Refusal](err); ok {
		return errors.New(refusal.Reason + hint)
	}
	duty := 1.0
	for _, band := range permit.Bands {
		duty = min(duty, band.Duty)
	}
	v.Duty, v.Warnings = display.Percent(duty), permit.Warnings
	v.MHz, v.KHz = float64(v.Modem.FrequencyHz)/1e6, float64(v.Modem.BandwidthHz)/1e3
	return err
}
