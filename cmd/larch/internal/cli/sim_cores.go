package cli

import (
	"cmp"
	"flag"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/larchmesh/larch/routed/protocols"
	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/syncd/macs"
)

// simCores chooses the protocol and the MAC, and collects their settings.
type simCores struct {
	protocol, mac string
	settings      []*simSetting
}

// A simSetting keeps what was typed, since a value's String may not read back.
type simSetting struct {
	flag.Value
	name, owner string
	typed       []string
}

func (s *simSetting) Set(text string) error {
	if err := s.Value.Set(text); err != nil {
		return err
	}
	s.typed = append(s.typed, "--"+s.name+"="+text)
	return nil
}

func (s *simSetting) Get() any {
	if getter, ok := s.Value.(flag.Getter); ok {
		return getter.Get()
	}
	return nil
}

func (s *simSetting) IsBoolFlag() bool {
	value, ok := s.Value.(interface{ IsBoolFlag() bool })
	return ok && value.IsBoolFlag()
}

func (c *simCores) bind(flags *flag.FlagSet) {
	adopt := func(owner string, bind func(*flag.FlagSet)) string {
		own := flag.NewFlagSet(owner, flag.ContinueOnError)
		bind(own)
		own.VisitAll(func(f *flag.Flag) {
			setting := &simSetting{Value: f.Value, name: f.Name, owner: owner}
			flags.Var(setting, f.Name, f.Usage)
			c.settings = append(c.settings, setting)
		})
		return owner
	}
	var protocolNames, macNames []string
	for _, protocol := range protocols.All() {
		protocolNames = append(protocolNames, adopt(protocol.Name, func(own *flag.FlagSet) { protocol.Bind(own) }))
	}
	for _, mac := range macs.All() {
		macNames = append(macNames, adopt(mac.Name, func(own *flag.FlagSet) { mac.Bind(own) }))
	}
	flags.StringVar(&c.protocol, "protocol", protocols.Default, "the mesh protocol: "+strings.Join(protocolNames, ", "))
	flags.StringVar(&c.mac, "mac", "", "how nodes share the channel: "+strings.Join(macNames, ", ")+" (default: the protocol's own)")
}

// options passes on the settings of the cores in use. Those of others are an
// error as flags, and left alone in a file, which may serve several commands.
func (c *simCores) options(cmd *cobra.Command) (sim.Options, error) {
	protocol, err := protocols.Find(c.protocol)
	if err != nil {
		return sim.Options{}, err
	}
	mac, err := macs.Find(cmp.Or(c.mac, protocol.MACs[0]))
	if err != nil {
		return sim.Options{}, err
	}
	options := sim.Options{Protocol: protocol.Name, MAC: mac.Name}
	for _, s := range c.settings {
		if s.owner == protocol.Name || s.owner == mac.Name {
			options.Settings = append(options.Settings, s.typed...)
		} else if cmd.Flags().Changed(s.name) {
			return sim.Options{}, fmt.Errorf("--%s is a setting of %s, but this run is %s over %s", s.name, s.owner, protocol.Name, mac.Name)
		}
	}
	return options, nil
}
