package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/larchmesh/larch/cmd/larch/internal/backup"
)

func init() {
	register(groupTools, newBackupCommand)
	register(groupTools, newRestoreCommand)
}

func newBackupCommand() *cobra.Command {
	var home backup.Node
	var force, asJSON bool
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Copy a node, running or stopped, into one file",
		Long: "Copies the node's identity, messages, groups, contacts, tokens and stored modem settings.\n" +
			"Run it on the node's own host. The file is not encrypted: whoever has it can be this node.",
		Example: "  larch backup ridge.zip\n  (umask 077; ssh ridge sudo larch backup - > ridge.zip)\n" +
			"  (umask 077; docker compose run --rm -T backup > home.zip)",
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if args[0] == "-" {
				return streamBackup(cmd, home)
			}
			manifest, err := backup.Save(cmd.Context(), home, buildVersion(), args[0], force)
			switch {
			case err != nil:
				return err
			case asJSON:
				return json.NewEncoder(cmd.OutOrStdout()).Encode(manifest)
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Wrote %s: %s.\nIt holds the node's private key, so keep it private.\n", args[0], backupContents(manifest))
			return err
		},
	}
	declare(cmd, home.BindHome, home.BindLayout)
	cmd.Flags().BoolVar(&force, "force", false, "replace FILE if it exists")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func streamBackup(cmd *cobra.Command, home backup.Node) error {
	if file, ok := cmd.OutOrStdout().(*os.File); ok && isDevice(file) {
		return errors.New("a backup is not for a terminal: redirect the output, or name a file; 'docker compose run' needs -T")
	}
	_, err := backup.Write(cmd.Context(), home, buildVersion(), cmd.OutOrStdout())
	return err
}

// isDevice reports whether a file is a terminal, or the like of /dev/null.
func isDevice(file *os.File) bool {
	info, err := file.Stat()
	return err == nil && info.Mode()&fs.ModeCharDevice != 0
}

func backupSource(cmd *cobra.Command, name string) (backup.Source, error) {
	if name != "-" {
		return backup.Source{Name: name}, nil
	}
	if file, ok := cmd.InOrStdin().(*os.File); ok && isDevice(file) {
		return backup.Source{}, errors.New("no backup is on standard input: add < FILE; 'docker compose run' needs -T")
	}
	return backup.Source{Name: "the backup", Stream: cmd.InOrStdin()}, nil
}

func newRestoreCommand() *cobra.Command {
	var home backup.Node
	var check, asJSON bool
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Put a backup back, on a stopped node or a new board",
		Long: "Verifies the whole backup, and then replaces the node's files. Those that it replaces\n" +
			"stay in a folder beside them. The duty ledger is left as it is.",
		Example: "  larch restore --check ridge.zip\n  larch restore ridge.zip\n  ssh ridge sudo larch restore - < ridge.zip\n" +
			"  docker compose run --rm -T restore < home.zip",
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			from, err := backupSource(cmd, args[0])
			if err != nil {
				return err
			}
			var restored backup.Restored
			dir, err := home.Dir()
			if check {
				restored.Manifest, err = backup.Check(cmd.Context(), from)
			} else if err == nil {
				restored, err = backup.Restore(cmd.Context(), from, home)
			}
			switch {
			case err != nil:
				return err
			case asJSON:
				return json.NewEncoder(cmd.OutOrStdout()).Encode(restored)
			case check:
				_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s is sound, and dated %s: %s.\n", from.Name, restored.Created.Format(time.DateOnly), backupContents(restored.Manifest))
				return err
			}
			return printRestored(cmd.OutOrStdout(), dir, restored)
		},
	}
	declare(cmd, home.BindData, home.BindLayout)
	cmd.Flags().BoolVar(&check, "check", false, "only verify the backup; the node may be running")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func printRestored(out io.Writer, dir string, restored backup.Restored) error {
	text := fmt.Sprintf("Restored to %s: %s.\n", dir, backupContents(restored.Manifest))
	if restored.Kept != "" {
		text += fmt.Sprintf("The files that were there are in %s.\n", restored.Kept)
	}
	if restored.OtherIdentity {
		text += "They had another identity: this board is now the node of the backup.\n"
	}
	if strings.Contains(backupContents(restored.Manifest), "tokens.json") {
		text += "Tokens revoked since the backup work again: see 'larch token list'.\n"
	}
	_, err := io.WriteString(out, text)
	return err
}

func backupContents(manifest backup.Manifest) string {
	var names []string
	for _, file := range manifest.Files {
		names = append(names, file.Name)
	}
	return strings.Join(names, ", ")
}
