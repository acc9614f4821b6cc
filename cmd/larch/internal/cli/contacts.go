package cli

import (
	"context"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/larchmesh/larch/cmd/larch/internal/client"
	"github.com/larchmesh/larch/cmd/larch/internal/display"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// maxContactsBytes is the API's limit for an import.
const maxContactsBytes = 384_000

func init() { register(groupClient, newContactsCommand) }

func newContactsCommand() *cobra.Command {
	cmd := newContactsListCommand("contacts", "List, add, remove, import and export names for addresses")
	cmd.Long = "A contact's name works wherever an address goes. Contacts stay on the node.\nAlone, \"contacts\" means \"contacts list\"."
	cmd.Example = "  larch contacts\n  larch contacts add ridge 3fa85f64\n  larch contacts import village.csv"
	list := newContactsListCommand("list", "List the contacts")
	list.Aliases = []string{"ls"}
	cmd.AddCommand(list, newContactsAddCommand(), newContactsRemoveCommand(), newContactsImportCommand(), newContactsExportCommand())
	return cmd
}

func newContactsListCommand(use, short string) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Example: "  larch contacts list --json", Args: takes(0, 0)}
	talksToNode(cmd, func(ctx context.Context, r *remote, _ []string) error {
		list, err := r.ListContacts(ctx, &larchv1.ListContactsRequest{})
		if err != nil {
			return err
		}
		return r.result(list, func() {
			var rows display.Rows
			for _, contact := range list.GetContacts() {
				rows.Add(contact.GetName(), contact.GetAddress(), map[bool]string{true: "sensor"}[contact.GetSensor()])
			}
			r.table("NAME, ADDRESS, KIND", rows, "No contacts: 'larch contacts add NAME ADDRESS' adds one.")
		})
	})
	return cmd
}

func newContactsAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "add NAME ADDRESS",
		Short:   "Name an address, or rename a contact",
		Example: "  larch contacts add ridge 3fa85f64\n  larch contacts add 'Water tank' 0x0ABC --sensor\n  larch contacts add summit ridge    # renames it",
		Args:    takes(2, 2),
	}
	var sensor bool
	talksToNode(cmd, func(ctx context.Context, r *remote, args []string) error {
		name := args[0]
		book, address, err := r.resolveNode(ctx, args[1])
		if book != nil && book.Literal(name) != "" && (err != nil || book.Literal(name) == address && book.Literal(args[1]) == "") {
			return badInput("the name comes first: want 'larch contacts add %q %s'", args[1], name)
		} else if err != nil {
			return err
		}
		if named := book.Named(name); len(named) > 0 && !slices.Contains(named, address) {
			return client.Errorf(client.Refused, "%q is the name of %s already: choose another, or remove that contact first", name, named[0])
		}
		before := contactAt(book, address)
		if !cmd.Flags().Changed("sensor") {
			sensor = before.GetSensor()
		}
		contact, err := r.PutContact(ctx, &larchv1.PutContactRequest{Address: address, Name: name, Sensor: sensor})
		if err != nil {
			return err
		}
		if shadow := book.Literal(name); shadow != "" && shadow != address {
			r.notes.Line("Note: in commands %q will mean %s, not this contact; another name avoids that.", name, shadow)
		}
		return r.result(contact, func() {
			if before != nil && before.GetName() != contact.GetName() {
				r.out.Line("Renamed %s to %s (%s).", before.GetName(), contact.GetName(), address)
			} else {
				r.out.Line("Added %s (%s).", contact.GetName(), address)
			}
		})
	}, offerNothing, offerNodes)
	cmd.Flags().BoolVar(&sensor, "sensor", false, "it is a sensor rather than a person")
	return cmd
}

func contactAt(book *client.Book, address string) *larchv1.Contact {
	if i := slices.IndexFunc(book.Contacts, func(c *larchv1.Contact) bool { return c.GetAddress() == address }); i >= 0 {
		return book.Contacts[i]
	}
	return nil
}

func newContactsRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "remove CONTACT", Aliases: []string{"rm", "delete"}, Short: "Remove a contact; its messages stay",
		Example: "  larch contacts remove ridge", Args: takes(1, 1),
	}
	talksToNode(cmd, func(ctx context.Context, r *remote, args []string) error {
		book, err := r.Book(ctx)
		if err != nil {
			return err
		}
		address, err := book.Resolve(ctx, args[0])
		// A name that reads as an address, or as a group, must be removable too.
		if named := book.Named(args[0]); contactAt(book, address) == nil && len(named) == 1 {
			address = named[0]
		} else if err != nil {
			return err
		}
		if _, err := r.DeleteContact(ctx, &larchv1.DeleteContactRequest{Address: address}); err != nil {
			return err
		}
		return r.result(contactAt(book, address), func() { r.out.Line("Removed %s.", book.Describe(address)) })
	}, offerContacts)
	return cmd
}

func newContactsImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Add the contacts of a CSV file: all of them, or none",
		Long: "Adds the contacts of a CSV file, as any spreadsheet saves it, or of - for standard input.\n" +
			"It needs the columns \"address\" and \"name\", and may have \"sensor\". One bad row imports nothing.",
		Example: "  larch contacts import village.csv\n  larch contacts export | larch contacts import - --gateway 9091",
		Args:    takes(1, 1),
	}
	talksToNode(cmd, func(ctx context.Context, r *remote, args []string) error {
		file, err := r.readInput(ctx, args[0], maxContactsBytes)
		if err != nil {
			return err
		}
		done, err := r.ImportContacts(ctx, &larchv1.ImportContactsRequest{Csv: file})
		if err != nil {
			return err
		}
		return r.result(done, func() { r.out.Line("Imported %s.", display.Count(done.GetImported(), "contact")) })
	}, nil)
	return cmd
}

func newContactsExportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "export [FILE]", Short: "Write the contacts as CSV, by default to standard output",
		Example: "  larch contacts export village.csv", Args: takes(0, 1),
	}
	var force bool
	talksToNode(cmd, func(ctx context.Context, r *remote, args []string) error {
		export, err := r.ExportContacts(ctx, &larchv1.ExportContactsRequest{})
		switch {
		case err != nil:
			return err
		case len(args) > 0 && args[0] != "-":
			// Without the byte-order mark, Excel reads UTF-8 as the local code page.
			return r.saveAs(args[0], []byte("\uFEFF"+export.GetCsv()), force)
		case r.asJSON || display.IsTerminal(cmd.OutOrStdout()):
			return r.result(export, func() { r.out.Lines(export.GetCsv()) })
		}
		_, err = io.WriteString(cmd.OutOrStdout(), export.GetCsv())
		return err
	}, nil)
	cmd.Flags().BoolVar(&force, "force", false, "replace FILE if it exists")
	return cmd
}
