package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/cmd/larch/internal/client"
	"github.com/larchmesh/larch/cmd/larch/internal/display"
	"github.com/larchmesh/larch/services/config"
)

// A remote is one run of a command that talks to a node.
type remote struct {
	*client.Client
	cmd      *cobra.Command
	settings client.Settings
	asJSON   bool
	// out is for results, and notes for whatever a script should not read as one.
	out, notes *display.Printer
}

// talksToNode completes a client command with its settings, --json, exit codes
// and the completion of its arguments, one completer for each.
func talksToNode(cmd *cobra.Command, run func(context.Context, *remote, []string) error, arguments ...completer) *remote {
	r := &remote{cmd: cmd}
	declare(cmd, r.settings.Bind)
	cmd.Flags().BoolVar(&r.asJSON, "json", false, "print JSON")
	cmd.SetUsageFunc(clientUsage)
	cmd.SetFlagErrorFunc(explainNodeFlag)
	cmd.ValidArgsFunction = r.completeArguments(arguments)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx := cmd.Context()
		if err := r.connect(); err != nil {
			return exitFor(err)
		}
		defer r.Close()
		err := run(ctx, r, args)
		if _, worded := errors.AsType[*client.Error](err); err != nil && !worded && ctx.Err() != nil {
			return withExitCode(int(client.Interrupted), nil)
		}
		if err == nil {
			err = r.out.Err()
		}
		return exitFor(r.Explain(ctx, err))
	}
	return r
}

func (r *remote) connect() error {
	r.out, r.notes = display.NewPrinter(r.cmd.OutOrStdout()), display.NewPrinter(r.cmd.ErrOrStderr())
	file, err := loadConfig(r.cmd)
	if err != nil {
		return err
	}
	ownNode := flag.NewFlagSet("gateway", flag.ContinueOnError)
	r.settings.Node.Bind(ownNode)
	_ = config.Fill(ownNode, os.Getenv, file) // a bad value is for the node to refuse
	r.settings.DataGiven = r.cmd.Flags().Changed("data")
	if r.settings.DataGiven && !r.cmd.Flags().Changed("gateway") {
		// A flag outranks a variable or a key, also one of another name.
		_ = r.cmd.Flags().Lookup("gateway").Value.Set("")
	}
	if r.cmd.Flags().Changed("token-file") && !r.cmd.Flags().Changed("token") {
		_ = r.cmd.Flags().Lookup("token").Value.Set("")
	}
	r.Client, err = client.Dial(&r.settings)
	return err
}

func exitFor(err error) error {
	if err == nil {
		return nil
	}
	kind := client.Failed
	if worded, ok := errors.AsType[*client.Error](err); ok {
		kind = worded.Kind
	}
	return withExitCode(int(kind), errors.New(display.EscapeLines(err.Error())))
}

func badInput(format string, args ...any) error {
	return client.Errorf(client.BadInput, format, args...)
}

func (r *remote) note(text string) { r.notes.Line("%s", text) }

// resolve returns the node's names, and the destination that a text means.
func (r *remote) resolve(ctx context.Context, text string) (*client.Book, string, error) {
	book, err := r.Book(ctx)
	if err != nil {
		return nil, "", err
	}
	destination, err := book.Resolve(ctx, text)
	if named := book.Named(text); err == nil && len(named) > 0 && named[0] != destination {
		r.notes.Line("Note: %q is read as %s, not as the contact of that name, %s.", text, destination, named[0])
	}
	return book, destination, err
}

// resolveNode is resolve where a group will not do.
func (r *remote) resolveNode(ctx context.Context, text string) (*client.Book, string, error) {
	book, address, err := r.resolve(ctx, text)
	if err == nil && !client.IsNode(address) {
		err = badInput("this takes one node, and %s is not one: 'larch nodes' lists them", address)
	}
	return book, address, err
}

// apiJSON is a message of the API inside a document of ours, spelled as over REST.
type apiJSON struct{ proto.Message }

func (m apiJSON) MarshalJSON() ([]byte, error) {
	return protojson.MarshalOptions{EmitDefaultValues: true}.Marshal(m.Message)
}

// IsZero lets "omitzero" leave out a nil message.
func (m apiJSON) IsZero() bool { return m.Message == nil || !m.ProtoReflect().IsValid() }

// writeJSON prints a document on one line.
func writeJSON[Document any](to io.Writer, document Document) error {
	var line bytes.Buffer
	encoder := json.NewEncoder(&line)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(document); err != nil {
		return err
	}
	_, err := io.WriteString(to, escapeJSONControls(line.String()))
	return err
}

// result prints an answer as JSON, or has forPeople print it.
func (r *remote) result(answer proto.Message, forPeople func()) error {
	if r.asJSON {
		return writeJSON(r.cmd.OutOrStdout(), apiJSON{answer})
	}
	forPeople()
	return r.out.Err()
}

// table prints rows, or a note in place of none.
func (r *remote) table(headings string, rows display.Rows, none string) {
	if len(rows) == 0 {
		r.note(none)
		return
	}
	r.out.Table(strings.Split(headings, ", "), rows)
}

// readInput returns a file's bytes, or for "-" those of standard input.
func (r *remote) readInput(ctx context.Context, path string, limit int) ([]byte, error) {
	from, name := r.cmd.InOrStdin(), "standard input"
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, badInput("%v", err)
		}
		defer file.Close()
		from, name = file, path
	} else if display.IsTerminal(from) {
		r.note("Reading from the keyboard: end with Ctrl-D on a line of its own.")
	}
	var data []byte
	read := make(chan error, 1)
	go func() { // no signal ends a read
		var err error
		data, err = io.ReadAll(io.LimitReader(from, int64(limit)+1))
		read <- err
	}()
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case err := <-read:
		if err != nil {
			return nil, badInput("%v", err)
		}
	}
	if len(data) > limit {
		return nil, badInput("%s has more than the limit of %d bytes: compress or split it", name, limit)
	}
	return data, nil
}

// createFile opens a file for its owner alone. Unless forced, it spares one that
// exists; a pipe or a device has nothing to lose.
func createFile(path string, force bool) (*os.File, error) {
	mode := os.O_EXCL
	if info, err := os.Stat(path); force || err == nil && !info.Mode().IsRegular() {
		mode = os.O_TRUNC
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|mode, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil, badInput("%s exists already: choose another name, or add --force", path)
	}
	return file, err
}

func saveFile(path string, data []byte, force bool) error {
	file, err := createFile(path, force)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err := errors.Join(err, file.Close()); err != nil {
		return fmt.Errorf("%s is incomplete: %w", path, err)
	}
	return nil
}
