package cli

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/larchmesh/larch/cmd/larch/internal/display"
	"github.com/larchmesh/larch/gateway"
	"github.com/larchmesh/larch/services/textfile"
)

// clientUsage is cobra's usage with a command's own flags apart from those
// that all client commands share.
func clientUsage(cmd *cobra.Command) error {
	own, shared := pflag.NewFlagSet("own", pflag.ContinueOnError), pflag.NewFlagSet("shared", pflag.ContinueOnError)
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if _, ok := f.Value.(setting); ok || f.Name == configFlag {
			shared.AddFlag(f)
		} else {
			own.AddFlag(f)
		}
	})
	text := "Usage:\n  " + cmd.UseLine() + "\n"
	if cmd.HasAvailableSubCommands() {
		text += "\nCommands:\n"
		for _, sub := range cmd.Commands() {
			text += fmt.Sprintf("  %-9s %s\n", sub.Name(), sub.Short)
		}
	}
	const width = 110
	_, err := fmt.Fprintf(cmd.OutOrStderr(), "%s\nExamples:\n%s\n\nFlags:\n%s\nWhich node (also as LARCH_* variables and configuration keys):\n%s\n"+
		"Exit codes: 1 failed, 2 bad input, 3 node unreachable, 4 access denied, 5 refused,\n6 not delivered or no answer, 7 still waiting, 8 node busy, 130 interrupted.\n",
		text, cmd.Example, own.FlagUsagesWrapped(width), shared.FlagUsagesWrapped(width))
	return err
}

// explainNodeFlag helps whoever gives a client a flag of "larch up".
func explainNodeFlag(cmd *cobra.Command, err error) error {
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok {
		switch unknown.GetSpecifiedName() {
		case "port", "grpc-port", "host", "url", "server", "node", "addr":
			return fmt.Errorf("%w; choose a node by its gRPC address, as in --gateway 127.0.0.1:9091", err)
		case "protocol":
			return fmt.Errorf("%w; the protocol is a setting of the node, as in 'larch up --protocol'", err)
		}
		if cmd.Name() == "send" && unknown.GetSpecifiedShortnames() != "" {
			return fmt.Errorf("%w; put -- before a text that has a word starting with a dash", err)
		}
	}
	return err
}

// noteAppPort helps whoever gives --port to choose a node, as for "larch up".
func (r *remote) noteAppPort(port uint32) {
	const nearby = 20
	for _, first := range []uint32{gateway.DefaultPort, demoGRPCPort} {
		if first <= port && port < first+nearby {
			r.notes.Line("Note: --port %d is a message's application port; to choose a node, give --gateway %d.", port, demoGRPCPort+port-first)
		}
	}
}

// onlyFlags refuses arguments, and names the flag that one was likely meant for.
func onlyFlags(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	hint := ""
	for extension, flag := range map[string]string{".yaml": configFlag, ".yml": configFlag, ".json": "scenario"} {
		if filepath.Ext(args[0]) == extension && cmd.Flags().Lookup(flag) != nil {
			hint = fmt.Sprintf(": did you mean --%s %s?", flag, args[0])
		}
	}
	return fmt.Errorf("'%s' takes only flags, and %q is none%s", cmd.CommandPath(), args[0], hint)
}

// takes checks the number of arguments, and shows the usage if it is wrong.
func takes(fewest, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		usage := cmd.Parent().CommandPath() + " " + cmd.Use
		switch {
		case len(args) < fewest:
			return fmt.Errorf("something is missing: want '%s'", usage)
		case len(args) > most && cmd.HasSubCommands():
			var names []string
			for _, sub := range cmd.Commands() {
				names = append(names, sub.Name())
			}
			return fmt.Errorf("'%s' has no command %q, only %s", cmd.CommandPath(), args[0], strings.Join(names, ", "))
		case len(args) > most:
			return fmt.Errorf("%q is one argument too many: want '%s', with quotes around a name that has spaces", args[most], usage)
		}
		return nil
	}
}

// A parsedFlag hands its text to a function.
type parsedFlag struct {
	text string
	set  func(string) error
}

func (f *parsedFlag) Type() string   { return "value" }
func (f *parsedFlag) String() string { return f.text }

func (f *parsedFlag) Set(text string) error {
	f.text = text
	return f.set(text)
}

// durationFlag declares a flag that also takes days, and bare seconds.
func durationFlag(cmd *cobra.Command, target *time.Duration, name, usage string) {
	const year = 365 * 24 * time.Hour
	value := &parsedFlag{set: func(text string) error {
		seconds, err := textfile.Seconds().Parse(text)
		if err != nil || seconds <= 0 || seconds > year.Seconds() {
			return errors.New("want a duration of up to a year, such as 30s, 10m, 2h or 7d")
		}
		*target = time.Duration(seconds * float64(time.Second))
		return nil
	}}
	if *target != 0 {
		value.text = display.Duration(*target)
	}
	cmd.Flags().Var(value, name, usage)
}

// numberFlag declares a flag that leaves its target nil until it is given.
func numberFlag(cmd *cobra.Command, target **uint32, name string, most uint32, usage string) {
	cmd.Flags().Var(&parsedFlag{set: func(text string) error {
		number, err := textfile.Number(text)
		if err != nil || number < 0 || number > float64(most) || number != float64(uint32(number)) {
			return fmt.Errorf("want a whole number from 0 to %d", most)
		}
		*target = new(uint32(number))
		return nil
	}}, name, usage)
}

// choiceFlag declares a flag that takes one of a few words, and completes them.
func choiceFlag[T any](cmd *cobra.Command, target *T, name string, choices map[string]T, usage string) {
	words := slices.Sorted(maps.Keys(choices))
	cmd.Flags().Var(&parsedFlag{set: func(text string) error {
		choice, ok := choices[strings.ToLower(strings.TrimSpace(text))]
		if !ok {
			return fmt.Errorf("want one of %s", strings.Join(words, ", "))
		}
		*target = choice
		return nil
	}}, name, usage+": "+strings.Join(words, ", "))
	completeWords(cmd, name, words)
}
