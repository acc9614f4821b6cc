package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/larchmesh/larch/gateway"
	"github.com/larchmesh/larch/services/store"
)

func init() { register(groupTools, newTokenFileCommand) }

func newTokenFileCommand() *cobra.Command {
	cmd := tokenCommand("token-file NAME FILE", "Keep a read-only token in a file, as for Prometheus", cobra.ExactArgs(2), keepTokenFile)
	cmd.Long = "Makes a read-only token and writes it to a file that only this user can read. It is safe to repeat:\n" +
		"a file whose token still works stays as it is. Otherwise a read-only token of that name is replaced."
	cmd.Example = "  larch token-file prometheus /etc/prometheus/larch-token"
	return cmd
}

func keepTokenFile(cmd *cobra.Command, tokens *gateway.Tokens, args []string) error {
	name, path := args[0], args[1]
	if err := tokens.Init(); err != nil {
		return err
	}
	content, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	secret := strings.TrimSpace(string(content))
	held, works, err := tokens.Find(secret)
	switch {
	case err != nil:
		return err
	case works && held.ReadOnly && strings.EqualFold(held.Name, name):
	case works, secret != "" && (!strings.HasPrefix(secret, "larch_") || len(strings.Fields(secret)) > 1):
		return fmt.Errorf("%s holds something other than a read-only token named %q: choose another file", path, name)
	default:
		if secret, err = renewReadOnlyToken(tokens, name); err != nil {
			return err
		}
		if err := store.WriteFile(path, []byte(secret+"\n")); err != nil {
			return err
		}
	}
	_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s holds the read-only token %q\n", path, name)
	return err
}

// renewReadOnlyToken leaves an admin token of that name for Create to refuse.
func renewReadOnlyToken(tokens *gateway.Tokens, name string) (string, error) {
	all, err := tokens.List()
	if err != nil {
		return "", err
	}
	for _, token := range all {
		if token.ReadOnly && strings.EqualFold(token.Name, name) {
			if err := tokens.Revoke(name); err != nil {
				return "", err
			}
		}
	}
	return tokens.Create(name, true)
}
