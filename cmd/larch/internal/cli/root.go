// Package cli holds the commands of the larch binary. Each adds itself from a
// file of its own:
//
//	func init() { register(groupTools, newDecodeCommand) }
//
// A command writes to cmd.OutOrStdout, stops when cmd.Context ends, and returns
// its error without printing it.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"
)

// The headings under which commands appear in the help.
const (
	groupNode     = "node"
	groupClient   = "client"
	groupServices = "services"
	groupTools    = "tools"
)

// Exit codes. A command may add its own through withExitCode.
const (
	exitFailure = 1
	exitUsage   = 2
)

// version is set for a release, with -ldflags "-X <this package>.version=...".
var version string

type registration struct {
	group string
	build func() *cobra.Command
}

var registered []registration

// register adds a command. build is called afresh for each Run, so that one
// process can run many.
func register(group string, build func() *cobra.Command) {
	registered = append(registered, registration{group, build})
}

// Run carries out one command line and returns the exit code.
func Run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRoot()
	root.SetArgs(append([]string{}, args...)) // cobra reads os.Args in place of nil
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	started := false
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		started = true
		if err := fillSettings(cmd); err != nil {
			return withExitCode(exitUsage, err)
		}
		return nil
	}
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	code := exitFailure
	if !started {
		code = exitUsage
	}
	if exit, ok := errors.AsType[*exitError](err); ok {
		code = exit.code
	}
	if message := strings.TrimSpace(err.Error()); message != "" {
		fmt.Fprintln(stderr, "larch:", message)
	}
	if !started {
		fmt.Fprintf(stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
	}
	return code
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:           "larch",
		Short:         "Larch turns a Linux board with a LoRa radio into a mesh node with an API",
		Example:       "  larch demo    # five nodes on virtual air; needs no hardware",
		Version:       buildVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate("larch {{.Version}}\n")
	root.AddCommand(&cobra.Command{
		Use: "version", Short: "Print the version", Args: onlyFlags,
		Run: func(cmd *cobra.Command, _ []string) { fmt.Fprintln(cmd.OutOrStdout(), "larch", root.Version) },
	})
	for _, group := range []*cobra.Group{
		{ID: groupNode, Title: "Run a node:"}, {ID: groupClient, Title: "Talk to a node:"},
		{ID: groupServices, Title: "Run one service:"}, {ID: groupTools, Title: "Tools:"},
	} {
		for _, r := range registered {
			if r.group != group.ID {
				continue
			}
			if !root.ContainsGroup(group.ID) {
				root.AddGroup(group)
			}
			cmd := r.build()
			cmd.GroupID = group.ID
			root.AddCommand(cmd)
		}
	}
	return root
}

func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

type exitError struct {
	code int
	err  error
}

// withExitCode makes the process exit with code. A nil err prints nothing.
func withExitCode(code int, err error) error { return &exitError{code, err} }

func (e *exitError) Unwrap() error { return e.err }

func (e *exitError) Error() string {
	if e.err == nil {
		return ""
	}
	return e.err.Error()
}
