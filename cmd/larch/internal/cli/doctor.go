package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/larchmesh/larch/radiod/board"
)

func init() { register(groupNode, func() *cobra.Command { return newDoctorCommand(board.Options{}) }) }

// A doctorReport is what "larch doctor --json" prints.
type doctorReport struct {
	OK       bool            `json:"ok"`
	Findings []board.Finding `json:"findings"`
}

func newDoctorCommand(options board.Options) *cobra.Command {
	var settings board.Settings
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check the radio's devices, permissions, pins and chip, and name the remedy",
		Long: "Checks all that a node needs to open its radio, with the node's own board settings.\n" +
			"Run it as the node's user, while the node is stopped. It never transmits, and leaves\n" +
			"a radio that is in use alone. It exits with 1 if a check fails.",
		Example: "  larch doctor --board meshadv-mini\n  larch doctor --config /etc/larch/larch.yaml --json",
		Args:    onlyFlags,
		RunE: func(cmd *cobra.Command, _ []string) error {
			report := doctorReport{Findings: board.Diagnose(settings, options)}
			report.OK = !slices.ContainsFunc(report.Findings, func(f board.Finding) bool { return f.Verdict == board.Failed })
			if err := report.write(cmd.OutOrStdout(), asJSON); err != nil || report.OK {
				return err
			}
			return withExitCode(exitFailure, nil)
		},
	}
	declare(cmd, settings.Bind)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the findings as JSON")
	return cmd
}

func (r doctorReport) write(out io.Writer, asJSON bool) error {
	if asJSON {
		encoder := json.NewEncoder(out)
		encoder.SetIndent("", "  ")
		return encoder.Encode(r)
	}
	var text strings.Builder
	for _, f := range r.Findings {
		fmt.Fprintf(&text, "%-8s %-10s %s\n", f.Verdict, f.Check, f.Detail)
		if f.Remedy != "" {
			fmt.Fprintf(&text, "%19s remedy: %s\n", "", f.Remedy)
		}
	}
	_, err := io.WriteString(out, text.String())
	return err
}
