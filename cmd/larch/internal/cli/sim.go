package cli

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/report"
	"github.com/larchmesh/larch/sim/scenario"
)

// exitSimInterrupted is what a shell reports for a process ended by Ctrl-C.
const exitSimInterrupted = 130

func init() { register(groupTools, newSimCommand) }

type simCommand struct {
	cores             simCores
	seed              uint64
	json              bool
	logPath, htmlPath string
}

func newSimCommand() *cobra.Command {
	var c simCommand
	cmd := &cobra.Command{
		Use:   "sim SCENARIO",
		Short: "Replay a mesh and its traffic on virtual time",
		Long: `Replay a scenario on virtual time. Each node runs the same protocol code as a
real one, and knows only what it hears. The same seed gives the same bytes.

SCENARIO is a JSON file, or - for standard input; 'larch sim new' makes one.`,
		Example: `  larch sim new random --nodes 30 -o mesh.json
  larch sim mesh.json
  larch sim mesh.json --html report.html
  larch sim mesh.json --protocol flood --seed 2 --json --log frames.jsonl
  larch sim new sites.csv | larch sim -`,
		Args:        simArgument("a scenario file; 'larch sim new' makes one"),
		Annotations: map[string]string{ownConfigOnly: "true"},
		RunE:        c.run,
	}
	declare(cmd, c.cores.bind)
	cmd.Flags().Uint64Var(&c.seed, "seed", 1, "the seed of every random choice")
	cmd.Flags().BoolVar(&c.json, "json", false, "print the result as JSON")
	cmd.Flags().StringVar(&c.logPath, "log", "", "write each frame, delivery and confirmation to this `file`, as JSON lines")
	cmd.Flags().StringVar(&c.htmlPath, "html", "", "write a self-contained report to this `file`")
	cmd.AddCommand(newSimNewCommand())
	return cmd
}

func simArgument(want string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) != 1 {
			return fmt.Errorf("want one argument, not %d: %s", len(args), want)
		}
		return nil
	}
}

func (c *simCommand) run(cmd *cobra.Command, args []string) error {
	options, err := c.cores.options(cmd)
	if err == nil {
		err = simDistinctFiles(args[0], c.logPath, c.htmlPath)
	}
	if err != nil {
		return withExitCode(exitUsage, err)
	}
	s, err := simLoad(cmd, args[0])
	if err != nil {
		return err
	}
	options.Seed = c.seed
	summary, log := report.New(s, options), bufio.NewWriter(io.Discard)
	if c.logPath != "" {
		options.Log = log
	}
	if c.htmlPath != "" {
		options.OnFrame = summary.Observe
		if err := simCheckWritable(c.htmlPath); err != nil {
			return err
		}
	}
	world, err := sim.New(s, options)
	if err != nil {
		return err
	}
	if err := c.play(cmd, world, sim.Seconds(s.DurationS), log); err != nil {
		return err
	}
	if c.json {
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetIndent("", "  ")
		err = encoder.Encode(world.Result())
	} else {
		_, err = io.WriteString(cmd.OutOrStdout(), summary.Text(world.Result()))
	}
	if err != nil || c.htmlPath == "" {
		return err
	}
	var page bytes.Buffer
	if err := summary.WriteHTML(&page, world); err != nil {
		return err
	}
	return os.WriteFile(c.htmlPath, page.Bytes(), 0o666)
}

func simLoad(cmd *cobra.Command, path string) (*scenario.Scenario, error) {
	const maxInput = 128<<20 + 1 // Parse refuses this much
	if path == "-" {
		file, err := io.ReadAll(io.LimitReader(cmd.InOrStdin(), maxInput))
		if err != nil {
			return nil, err
		}
		return scenario.Parse(file)
	}
	s, err := scenario.Load(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no file %q: 'larch sim new' makes a scenario", path)
	} else if err != nil {
		return nil, err
	}
	s.Name = cmp.Or(s.Name, filepath.Base(path))
	return s, nil
}

// play runs the world to its end. Whatever stops it, the log ends with a whole line.
func (c *simCommand) play(cmd *cobra.Command, world *sim.World, end time.Duration, log *bufio.Writer) error {
	if c.logPath == "" {
		return simAdvance(cmd.Context(), world, end, cmd.ErrOrStderr())
	}
	file, err := os.OpenFile(c.logPath, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o666)
	if err != nil {
		return err
	}
	log.Reset(file)
	return cmp.Or(simAdvance(cmd.Context(), world, end, cmd.ErrOrStderr()), log.Flush(), file.Close())
}

func simAdvance(ctx context.Context, world *sim.World, end time.Duration, stderr io.Writer) error {
	const steps = 1000
	show := func() {}
	if file, ok := stderr.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		bar := progressbar.NewOptions64(int64(end.Seconds()), progressbar.OptionSetWriter(stderr), progressbar.OptionSetDescription("Simulating"),
			progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionSetWidth(30), progressbar.OptionClearOnFinish())
		// A bar that cannot be drawn is no reason to stop.
		defer func() { _ = bar.Finish() }()
		show = func() { _ = bar.Set64(int64(world.Now().Seconds())) }
	}
	for world.Now() < end {
		if ctx.Err() != nil {
			return withExitCode(exitSimInterrupted, fmt.Errorf("interrupted after %.0f of %.0f simulated seconds", world.Now().Seconds(), end.Seconds()))
		}
		if err := world.RunUntil(min(world.Now()+min(end/steps, 5*time.Second), end)); err != nil {
			return err
		}
		show()
	}
	return nil
}

// simCheckWritable finds a bad path before a long run, and changes nothing.
func simCheckWritable(path string) error {
	_, absent := os.Lstat(path)
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o666)
	if err != nil {
		return err
	}
	if err := file.Close(); err != nil || absent == nil {
		return err
	}
	return os.Remove(path)
}

// simDistinctFiles keeps an output from overwriting the input or another output.
func simDistinctFiles(paths ...string) error {
	for i, path := range paths {
		if i > 0 && strings.HasPrefix(path, "-") {
			return fmt.Errorf("want the name of a file to write, not %q", path)
		}
		for _, earlier := range paths[:i] {
			a, errA := os.Stat(earlier)
			b, errB := os.Stat(path)
			if errA == nil && errB == nil && a.Mode().IsRegular() && os.SameFile(a, b) ||
				errB != nil && path != "" && filepath.Clean(path) == filepath.Clean(earlier) {
				return fmt.Errorf("%q is named twice, and would be overwritten", path)
			}
		}
	}
	return nil
}
