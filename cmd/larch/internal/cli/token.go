package cli

import (
	"encoding/json"
	"fmt"
	"os"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/gateway"
)

func init() { register(groupTools, newTokenCommand) }

func newTokenCommand() *cobra.Command {
	const showShort = "Print the admin token that is made at first start"
	cmd := tokenCommand("token", "Show, create, list and revoke the API's tokens", cobra.NoArgs, showToken)
	cmd.Long = "The API requires a token on any address but loopback. These commands work on the node's\n" +
		"data folder, and a running gateway follows them at once. Alone, \"token\" means \"token show\"."
	cmd.Example = "  curl -H \"Authorization: Bearer $(larch token show)\" http://mast.local:8080/v1/node\n" +
		"  larch token create dashboard --read-only\n  larch token revoke dashboard"
	cmd.AddCommand(
		tokenCommand("show", showShort, cobra.NoArgs, showToken),
		newTokenCreateCommand(), newTokenListCommand(),
		tokenCommand("revoke NAME", "Revoke a token, and end its streams", cobra.ExactArgs(1),
			func(_ *cobra.Command, tokens *gateway.Tokens, args []string) error { return tokens.Revoke(args[0]) }),
	)
	return cmd
}

func tokenCommand(use, short string, args cobra.PositionalArgs, run func(*cobra.Command, *gateway.Tokens, []string) error) *cobra.Command {
	var home node.Home
	cmd := &cobra.Command{Use: use, Short: short, Args: args, RunE: func(cmd *cobra.Command, args []string) error {
		dir, err := home.Dir()
		if err != nil {
			return err
		}
		// A token made in the wrong folder would look right and open nothing.
		if _, err := os.Stat(dir); os.IsNotExist(err) {
			return fmt.Errorf("there is no node in %s: start it first, or give its folder with --data", dir)
		}
		return run(cmd, gateway.TokensIn(dir), args)
	}}
	declare(cmd, home.BindData)
	return cmd
}

func showToken(cmd *cobra.Command, tokens *gateway.Tokens, _ []string) error {
	secret, err := tokens.First()
	if err == nil {
		_, err = fmt.Fprintln(cmd.OutOrStdout(), secret)
	}
	return err
}

func newTokenCreateCommand() *cobra.Command {
	var readOnly bool
	cmd := tokenCommand("create NAME", "Make a token and print it, this once", cobra.ExactArgs(1),
		func(cmd *cobra.Command, tokens *gateway.Tokens, args []string) error {
			secret, err := tokens.Create(args[0], readOnly)
			if err == nil {
				_, err = fmt.Fprintln(cmd.OutOrStdout(), secret)
			}
			return err
		})
	cmd.Flags().BoolVar(&readOnly, "read-only", false, "let it read and follow, but not send or change")
	return cmd
}

func newTokenListCommand() *cobra.Command {
	var asJSON bool
	cmd := tokenCommand("list", "List the tokens' names and rights", cobra.NoArgs,
		func(cmd *cobra.Command, tokens *gateway.Tokens, _ []string) error {
			all, err := tokens.List()
			if err != nil {
				return err
			}
			if asJSON {
				return json.NewEncoder(cmd.OutOrStdout()).Encode(all)
			}
			table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
			fmt.Fprintln(table, "NAME\tRIGHTS\tCREATED")
			for _, token := range all {
				rights := "admin"
				if token.ReadOnly {
					rights = "read-only"
				}
				fmt.Fprintf(table, "%s\t%s\t%s\n", token.Name, rights, token.Created.Format(time.DateOnly))
			}
			return table.Flush()
		})
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
