package cli

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/larchmesh/larch/cmd/larch/internal/client"
	"github.com/larchmesh/larch/cmd/larch/internal/display"
	"github.com/larchmesh/larch/mesh"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	// completionTimeout is as long as a shell may hang on a node that is away.
	completionTimeout = 5 * time.Second
	completedMessages = 50
)

// A completer offers the words that an argument could be, given those before it.
// Among a command's completers, nil stands for a file's name.
type completer func(ctx context.Context, book *client.Book, r *remote, before []string) []offer

type offer struct{ word, meaning string }

func (r *remote) completeArguments(arguments []completer) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
		place := len(args)
		if strings.HasSuffix(cmd.Use, "ID...") {
			place = 0
		}
		switch {
		case place >= len(arguments):
			return nil, cobra.ShellCompDirectiveNoFileComp
		case arguments[place] == nil:
			return nil, cobra.ShellCompDirectiveDefault
		}
		return r.completion(arguments[place])(cmd, args, typed)
	}
}

func (r *remote) completion(complete completer) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) (words []cobra.Completion, _ cobra.ShellCompDirective) {
		if fillSettings(cmd) != nil || r.connect() != nil {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		defer r.Close()
		ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
		defer cancel()
		if book, err := r.Book(ctx); err == nil {
			for _, o := range complete(ctx, book, r, args) {
				if strings.HasPrefix(strings.ToLower(o.word), strings.ToLower(typed)) && display.Escape(o.word) == o.word {
					words = append(words, cobra.CompletionWithDesc(o.word, display.Escape(o.meaning)))
				}
			}
		}
		return words, cobra.ShellCompDirectiveNoFileComp
	}
}

// completeFlag fails only for a flag that does not exist, which a test would show.
func (r *remote) completeFlag(name string, complete completer) {
	_ = r.cmd.RegisterFlagCompletionFunc(name, r.completion(complete))
}

func completeWords(cmd *cobra.Command, flag string, words []string) {
	_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp))
}

func offerNothing(context.Context, *client.Book, *remote, []string) []offer { return nil }

func offerContacts(_ context.Context, book *client.Book, _ *remote, _ []string) (offers []offer) {
	for _, contact := range book.Contacts {
		offers = append(offers, offer{contact.GetName(), contact.GetAddress()})
	}
	return offers
}

func offerNodes(ctx context.Context, book *client.Book, r *remote, before []string) []offer {
	offers := offerContacts(ctx, book, r, before)
	peers, _ := book.Peers(ctx)
	for _, peer := range peers {
		if !slices.Contains(peer.Sources, client.FromSelf) {
			offers = append(offers, offer{peer.Address, display.List(book.Name(peer.Address), knownAs(peer))})
		}
	}
	return offers
}

func offerGroups(ctx context.Context, book *client.Book, _ *remote, _ []string) (offers []offer) {
	for _, name := range book.Groups(ctx) {
		offers = append(offers, offer{name, "group"})
	}
	return offers
}

func offerDestinations(ctx context.Context, book *client.Book, r *remote, before []string) []offer {
	offers := offerNodes(ctx, book, r, before)
	for _, name := range book.Groups(ctx) {
		offers = append(offers, offer{mesh.GroupPrefix + name, "group"})
	}
	if book.Node.GetCapabilities().GetBroadcast() {
		offers = append(offers, offer{mesh.Broadcast, "every node"})
	}
	return offers
}

// offerMessages offers the ids of the recent messages that suit a command.
func offerMessages(suits func(*larchv1.Message) bool) completer {
	return func(ctx context.Context, _ *client.Book, r *remote, _ []string) (offers []offer) {
		_, _ = r.Messages(ctx, &larchv1.ListMessagesRequest{}, completedMessages, func(message *larchv1.Message) {
			if suits(message) {
				offers = append(offers, offer{client.Short(message.GetId()), stateWord(message) + ": " + gistOf(message)})
			}
		})
		return offers
	}
}
