package cli

import (
	"flag"
	"fmt"
	"log/slog"
	"strings"

	"github.com/spf13/cobra"
)

// logging is the settings of a command that keeps a log on standard error.
type logging struct {
	level  string
	format string
}

// Bind declares the settings. The level's default is "info" unless one is set.
func (l *logging) Bind(flags *flag.FlagSet) {
	if l.level == "" {
		l.level = "info"
	}
	flags.StringVar(&l.level, "log-level", l.level, "the lowest `level` to log: debug, info, warn or error")
	flags.StringVar(&l.format, "log-format", "text", "the log's `format`: text or json")
}

func (l *logging) open(cmd *cobra.Command) (*slog.Logger, error) {
	var level slog.Level
	if level.UnmarshalText([]byte(strings.Replace(strings.ToLower(l.level), "warning", "warn", 1))) != nil {
		return nil, withExitCode(exitUsage, fmt.Errorf("--log-level is %q: want debug, info, warn or error", l.level))
	}
	options := &slog.HandlerOptions{Level: level}
	switch strings.ToLower(l.format) {
	case "text":
		return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), options)), nil
	}
	return nil, withExitCode(exitUsage, fmt.Errorf("--log-format is %q: want text or json", l.format))
}
