package cli

import (
	"cmp"
	"flag"
	"maps"
	"os"
	"reflect"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/larchmesh/larch/services/config"
)

const (
	configFlag = "config"
	// ownConfigOnly is the annotation of a command that must not pick up the
	// configuration of the host's real node from the usual places.
	ownConfigOnly = "own-config-only"
)

// declare gives a command settings: flags that are also LARCH_* variables and
// keys of the configuration file. All three are read before the command runs.
// A flag that makes sense only on the command line goes on cmd.Flags instead.
func declare(cmd *cobra.Command, binds ...func(*flag.FlagSet)) *flag.FlagSet {
	flags := flag.NewFlagSet(cmd.Name(), flag.ContinueOnError)
	for _, bind := range binds {
		bind(flags)
	}
	flags.VisitAll(func(f *flag.Flag) {
		value := setting{flags, f}
		added := cmd.Flags().VarPF(value, f.Name, "", f.Usage)
		if value.Type() == "bool" {
			added.NoOptDefVal = "true"
		}
		if added.DefValue == "0s" || added.DefValue == "false" {
			added.DefValue = "" // not worth showing
		}
	})
	if cmd.Flags().Lookup(configFlag) == nil {
		cmd.Flags().String(configFlag, "", "the configuration `file` (or LARCH_CONFIG)")
	}
	return flags
}

// A setting shows one flag of a standard set to cobra.
type setting struct {
	flags *flag.FlagSet
	flag  *flag.Flag
}

func (s setting) Set(text string) error { return config.Set(s.flags, s.flag.Name, text) }
func (s setting) String() string        { return s.flag.Value.String() }

func (s setting) Type() string {
	if value, ok := s.flag.Value.(interface{ IsBoolFlag() bool }); ok && value.IsBoolFlag() {
		return "bool"
	}
	getter, ok := s.flag.Value.(flag.Getter)
	if !ok || getter.Get() == nil {
		return "value"
	}
	if _, ok := getter.Get().(time.Duration); ok {
		return "duration"
	}
	return reflect.TypeOf(getter.Get()).Kind().String()
}

func settingsOf(cmd *cobra.Command) (settings []setting) {
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if s, ok := f.Value.(setting); ok {
			settings = append(settings, s)
		}
	})
	return settings
}

// eachCommand visits cmd and all below it.
func eachCommand(cmd *cobra.Command, visit func(*cobra.Command)) {
	visit(cmd)
	for _, child := range cmd.Commands() {
		eachCommand(child, visit)
	}
}

// fillSettings reads the variables and the file for what the flags left unset.
func fillSettings(cmd *cobra.Command) error {
	settings := settingsOf(cmd)
	if len(settings) == 0 {
		return nil
	}
	file, err := loadConfig(cmd)
	if err != nil {
		return err
	}
	filled := map[*flag.FlagSet]bool{}
	for _, s := range settings {
		if !filled[s.flags] {
			filled[s.flags] = true
			if err := config.Fill(s.flags, os.Getenv, file); err != nil {
				return err
			}
		}
	}
	return nil
}

func loadConfig(cmd *cobra.Command) (*config.File, error) {
	path := cmp.Or(cmd.Flags().Lookup(configFlag).Value.String(), os.Getenv(config.Variable(configFlag)))
	if path == "" && cmd.Annotations[ownConfigOnly] == "" {
		path = config.Find()
	}
	if path == "" {
		return nil, nil
	}
	known := map[string]bool{}
	eachCommand(cmd.Root(), func(other *cobra.Command) {
		for _, s := range settingsOf(other) {
			known[s.flag.Name] = true
		}
	})
	return config.Load(path, slices.Sorted(maps.Keys(known)))
}
