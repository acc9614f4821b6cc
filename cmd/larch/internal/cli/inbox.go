package cli

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/larchmesh/larch/cmd/larch/internal/client"
	"github.com/larchmesh/larch/cmd/larch/internal/display"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	listedMessages = 20
	// maxListed is as many as a node keeps by default.
	maxListed = 100_000
)

func init() {
	register(groupClient, newInboxCommand)
	register(groupClient, newOutboxCommand)
}

// A mailbox lists and follows the messages of one direction.
type mailbox struct {
	filter       *larchv1.ListMessagesRequest
	peer, cursor string
	limit        *uint32
	follow       bool
	saveIn       string

	book *client.Book
	// peerWidth is that of the column of nodes, and grows with what it holds.
	peerWidth int
}

func newInboxCommand() *cobra.Command {
	m := &mailbox{filter: &larchv1.ListMessagesRequest{Direction: larchv1.Direction_DIRECTION_IN}}
	cmd := m.command("from", &cobra.Command{
		Use:   "inbox",
		Short: "List or follow received messages",
		Long: "Lists the latest received messages, the newest last. With --follow it goes on to print\n" +
			"each new one, and misses none while the node restarts.",
		Example: "  larch inbox\n  larch inbox --follow --from ridge\n  larch inbox --follow --limit 0 --port 7 --json | ./handle\n" +
			"  larch inbox save 9f3c01d2 map.png",
	})
	cmd.Flags().StringVar(&m.saveIn, "save", "", "write each file that is listed to this `folder`, as ID.bin")
	cmd.AddCommand(newSaveCommand())
	return cmd
}

func newOutboxCommand() *cobra.Command {
	m := &mailbox{filter: &larchv1.ListMessagesRequest{Direction: larchv1.Direction_DIRECTION_OUT}}
	cmd := m.command("to", &cobra.Command{
		Use:     "outbox",
		Short:   "List or follow sent messages, and why any of them waits",
		Long:    "Lists the latest sent messages, the newest last. With --follow it goes on to print each change.",
		Example: "  larch outbox\n  larch outbox --state failed --to ridge\n  larch outbox --follow",
	})
	choiceFlag(cmd, &m.filter.State, "state", map[string]larchv1.MessageState{
		"queued": larchv1.MessageState_MESSAGE_STATE_QUEUED, "sent": larchv1.MessageState_MESSAGE_STATE_SENT,
		"delivered": larchv1.MessageState_MESSAGE_STATE_DELIVERED, "failed": larchv1.MessageState_MESSAGE_STATE_FAILED,
		"cancelled": larchv1.MessageState_MESSAGE_STATE_CANCELLED,
	}, "only messages in this `state`")
	return cmd
}

func (m *mailbox) command(peerFlag string, cmd *cobra.Command) *cobra.Command {
	cmd.Args = takes(0, 0)
	r := talksToNode(cmd, m.run)
	m.limit = new(uint32(listedMessages))
	numberFlag(cmd, &m.limit, "limit", maxListed, fmt.Sprintf("list at most this `number` of messages (default %d)", listedMessages))
	numberFlag(cmd, &m.filter.Port, "port", math.MaxUint16, "only messages on the application port of this `number`")
	cmd.Flags().StringVar(&m.peer, peerFlag, "", "only the conversation with this `node` or group, or broadcast")
	cmd.Flags().BoolVarP(&m.follow, "follow", "f", false, "keep printing until interrupted; with --json, one event a line")
	cmd.Flags().StringVar(&m.cursor, "cursor", "", "follow from this `cursor` of an earlier --json run, or 0 for the oldest event kept")
	r.completeFlag(peerFlag, offerDestinations)
	return cmd
}

func (m *mailbox) incoming() bool { return m.filter.GetDirection() == larchv1.Direction_DIRECTION_IN }

func (m *mailbox) run(ctx context.Context, r *remote, _ []string) (err error) {
	r.noteAppPort(m.filter.GetPort())
	if m.peer != "" {
		m.book, m.filter.Peer, err = r.resolve(ctx, m.peer)
	} else {
		m.book, err = r.Book(ctx)
	}
	if err != nil {
		return err
	}
	if m.peerWidth = len(client.Short(m.book.Node.GetAddress())); m.cursor == "" {
		if err := m.list(ctx, r); err != nil || !m.follow {
			return err
		}
	}
	err = r.Follow(ctx, &larchv1.StreamEventsRequest{Cursor: m.cursor, Port: m.filter.Port}, r.note, func(event *larchv1.Event) error {
		if !m.matches(event.GetMessage()) {
			return nil
		}
		// Names may have changed meanwhile. If they cannot be read, the old ones do.
		if !r.asJSON {
			if book, err := r.Book(ctx); err == nil {
				m.book = book
			}
		}
		return m.print(r, event)
	})
	return unlessInterrupted(ctx, err)
}

func (m *mailbox) list(ctx context.Context, r *remote) error {
	var messages []*larchv1.Message
	page, err := r.Messages(ctx, m.filter, int(*m.limit), func(message *larchv1.Message) {
		messages, m.peerWidth = append(messages, message), max(m.peerWidth, display.Width(m.peerOf(message)))
	})
	if err != nil {
		return err
	}
	page.Messages, m.cursor = messages, page.GetCursor()
	if r.asJSON && !m.follow {
		for _, message := range messages {
			if err := m.save(message); err != nil {
				return err
			}
		}
		return r.result(page, nil)
	}
	if !r.asJSON {
		m.printHeading(r, page)
	}
	files := false
	for i, message := range slices.Backward(messages) {
		event := &larchv1.Event{Kind: &larchv1.Event_Message{Message: message}}
		if i == 0 { // resuming from it at an earlier one would skip the rest
			event.Cursor = m.cursor
		}
		if err := m.print(r, event); err != nil {
			return err
		}
		files = files || message.GetData() != nil
	}
	if files && m.incoming() && m.saveIn == "" && !m.follow {
		r.note("'larch inbox save ID FILE' saves a file.")
	}
	return nil
}

func (m *mailbox) printHeading(r *remote, page *larchv1.ListMessagesResponse) {
	switch {
	case len(page.GetMessages()) == 0 && m.follow:
		r.note("Waiting for messages; Ctrl-C stops.")
	case len(page.GetMessages()) == 0:
		r.note("No messages.")
		return
	case page.GetNextPageToken() != "":
		r.notes.Line("The latest %d; --limit shows more.", len(page.GetMessages()))
	}
	if m.incoming() {
		r.out.Line("%sMESSAGE", m.columns("TIME", "ID", "FROM"))
	} else {
		r.out.Line("%s%-9s  MESSAGE", m.columns("TIME", "ID", "TO"), "STATE")
	}
}

// matches applies the list's filter to an event.
func (m *mailbox) matches(message *larchv1.Message) bool {
	peer := message.GetTo()
	if m.incoming() && client.IsNode(peer) {
		peer = message.GetFrom()
	}
	return message.GetDirection() == m.filter.GetDirection() && cmp.Or(m.filter.GetPeer(), peer) == peer &&
		cmp.Or(m.filter.GetState(), message.GetState()) == message.GetState()
}

func (m *mailbox) print(r *remote, event *larchv1.Event) error {
	message := event.GetMessage()
	if err := m.save(message); err != nil {
		return err
	}
	return r.result(event, func() {
		when := message.GetCreateTime()
		if m.follow {
			when = message.GetUpdateTime()
		}
		head := m.columns(display.Time(when.AsTime()), client.Short(message.GetId()), m.peerOf(message))
		if m.incoming() {
			r.out.Hanging(head, bodyOf(message))
			return
		}
		line := gistOf(message)
		if reason := message.GetReason(); reason != "" && reason != stateWord(message) && message.GetState() != larchv1.MessageState_MESSAGE_STATE_DELIVERED {
			line = display.Pad(line, gistRunes) + "  [" + reason + "]"
		}
		r.out.Line("%s%-9s  %s", head, stateWord(message), line)
	})
}

func (m *mailbox) columns(when, id, peer string) string {
	m.peerWidth = max(m.peerWidth, len("FROM"), display.Width(peer))
	return fmt.Sprintf("%-15s  %-8s  %s  ", when, id, display.Pad(peer, m.peerWidth))
}

func (m *mailbox) peerOf(message *larchv1.Message) string {
	peer := m.book.Label(message.GetTo())
	if from := m.book.Label(message.GetFrom()); m.incoming() && client.IsNode(message.GetTo()) {
		peer = from
	} else if m.incoming() {
		peer = from + " to " + peer
	}
	if message.GetPort() != 0 {
		peer += fmt.Sprintf(" port %d", message.GetPort())
	}
	return peer
}

// save writes a file under its id, since no name travels with it.
func (m *mailbox) save(message *larchv1.Message) error {
	body, isFile := message.GetBody().(*larchv1.Message_Data)
	if m.saveIn == "" || !isFile {
		return nil
	}
	path := filepath.Join(m.saveIn, filepath.Base(message.GetId()+".bin"))
	if saved, err := os.ReadFile(path); err == nil && bytes.Equal(saved, body.Data) {
		return nil
	} else if err == nil {
		return fmt.Errorf("%s exists with other content: move it away", path)
	}
	if err := os.MkdirAll(m.saveIn, 0o700); err != nil {
		return err
	}
	return saveFile(path, body.Data, false)
}

// A savedFile is what --json prints for a file that was written.
type savedFile struct {
	Path  string `json:"path"`
	Bytes int    `json:"bytes"`
}

func (r *remote) saveAs(path string, data []byte, force bool) error {
	if err := saveFile(path, data, force); err != nil {
		return err
	}
	if r.asJSON {
		return writeJSON(r.cmd.OutOrStdout(), savedFile{path, len(data)})
	}
	r.out.Line("Saved %s as %s.", display.Count(len(data), "byte"), path)
	return nil
}

func newSaveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "save ID [FILE]",
		Short:   "Write a message's file or text to a file",
		Long:    "Writes a message's exact bytes to FILE: by default ID.bin or ID.txt, and - for a pipe.",
		Example: "  larch inbox save 9f3c01d2 map.png\n  larch inbox save 9f3c01d2 - | gunzip",
		Args:    takes(1, 2),
	}
	var force bool
	talksToNode(cmd, func(ctx context.Context, r *remote, args []string) error {
		message, err := r.FindMessage(ctx, args[0])
		if err != nil {
			return err
		}
		data, path := message.GetData(), filepath.Base(message.GetId()+".bin")
		switch body := message.GetBody().(type) {
		case *larchv1.Message_Text:
			data, path = []byte(body.Text), filepath.Base(message.GetId()+".txt")
		case *larchv1.Message_Readings:
			return client.Errorf(client.Refused, "that message holds readings, not a file: see 'larch sensors'")
		}
		if len(args) > 1 {
			path = args[1]
		}
		if path != "-" {
			return r.saveAs(path, data, force)
		}
		if err := r.checkPipe(); err != nil {
			return err
		}
		_, err = cmd.OutOrStdout().Write(data)
		return err
	}, offerMessages(func(m *larchv1.Message) bool { return m.GetDirection() == larchv1.Direction_DIRECTION_IN }), nil)
	cmd.Flags().BoolVar(&force, "force", false, "replace FILE if it exists")
	return cmd
}

// checkPipe refuses to put raw bytes from the mesh where they do not belong.
func (r *remote) checkPipe() error {
	switch {
	case display.IsTerminal(r.cmd.OutOrStdout()):
		return badInput("raw bytes from the mesh could garble this terminal: give a file in place of -, or pipe the output")
	case r.asJSON:
		return badInput("- and --json both want standard output: give a file in place of -")
	}
	return nil
}
