package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/clock"
)

const (
	tourText = "Hello, mesh"
	tourPoll = 100 * time.Millisecond
	// tourPatience is how long the list of nodes waits for the message.
	tourPatience = time.Minute
	// tourRepeat is how long a message without a receipt gets before another is sent.
	tourRepeat = 10 * time.Second
)

// A tour sends the demo's one message and tells what becomes of it.
type tour struct {
	out     io.Writer
	started time.Time
	mesh    *node.Mesh
	routed  []*grpc.ClientConn // by node
	said    map[string]bool
	listed  bool
}

func newTour(out io.Writer) *tour {
	return &tour{out: out, started: time.Now(), said: map[string]bool{}}
}

func (t *tour) run(ctx context.Context, mesh *node.Mesh) error {
	t.mesh = mesh
	for i := range mesh.Len() {
		conn, err := mesh.Node(i).Dial(node.Routed)
		if err != nil {
			return err
		}
		defer conn.Close()
		t.routed = append(t.routed, conn)
	}
	for arrived := false; !arrived; {
		message, err := t.send(ctx)
		if err != nil {
			return err
		}
		if arrived, err = t.follow(ctx, message); err != nil {
			return err
		}
	}
	return t.list(ctx)
}

// send waits for both ends to have an address, and for the first to accept.
func (t *tour) send(ctx context.Context) (*larchv1.Message, error) {
	last := t.mesh.Len() - 1
	for {
		from, to := t.address(ctx, 0), t.address(ctx, last)
		if from == "" || to == "" {
			t.sayOnce("waiting for the nodes to be given addresses")
		} else if message, err := t.messages(0).SendMessage(ctx, &larchv1.SendMessageRequest{
			To: to, Body: &larchv1.SendMessageRequest_Text{Text: tourText},
		}); err == nil {
			t.say("%s sends %q to %s", t.mesh.Node(0).Name, tourText, t.mesh.Node(last).Name)
			return message, nil
		} else if ctx.Err() == nil {
			t.sayOnce("not accepted yet: " + status.Convert(err).Message())
		}
		if err := t.pause(ctx); err != nil {
			return nil, err
		}
	}
}

// follow is false if the message is lost, and worth sending again.
func (t *tour) follow(ctx context.Context, message *larchv1.Message) (arrived bool, err error) {
	last := t.mesh.Len() - 1
	name := t.mesh.Node(last).Name
	for sent := time.Now(); ; {
		if err := t.pause(ctx); err != nil {
			return false, err
		}
		if message, err = t.messages(0).GetMessage(ctx, &larchv1.GetMessageRequest{Id: message.GetId()}); err != nil {
			return false, err
		}
		if !arrived && t.holds(ctx, last, message) {
			arrived = true
			t.say("%s has it in its inbox", name)
		}
		switch state := message.GetState(); {
		case state == larchv1.MessageState_MESSAGE_STATE_DELIVERED:
			t.say("DELIVERED: the receipt from %s is back", name)
			return true, nil
		case arrived && !message.GetReceipt():
			t.say("SENT: this protocol has no receipts, so the sender cannot know")
			return true, nil
		case state == larchv1.MessageState_MESSAGE_STATE_CANCELLED:
			t.say("CANCELLED")
			return true, nil
		case state == larchv1.MessageState_MESSAGE_STATE_QUEUED:
			sent = time.Now()
		case (state == larchv1.MessageState_MESSAGE_STATE_FAILED || !message.GetReceipt()) && time.Since(sent) > tourRepeat:
			return false, nil
		}
		t.sayOnce(strings.TrimSuffix(strings.TrimPrefix(message.GetState().String(), "MESSAGE_STATE_")+": "+message.GetReason(), ": "))
	}
}

// holds reports whether node i has received the message. An earlier run's copy,
// which --data keeps, does not count.
func (t *tour) holds(ctx context.Context, i int, sent *larchv1.Message) bool {
	inbox, _ := t.messages(i).ListMessages(ctx, &larchv1.ListMessagesRequest{Direction: larchv1.Direction_DIRECTION_IN, PageSize: 10})
	for _, message := range inbox.GetMessages() {
		if message.GetText() == tourText && message.GetCreateTime().AsTime().After(sent.GetCreateTime().AsTime()) {
			return true
		}
	}
	return false
}

func (t *tour) pause(ctx context.Context) error {
	if !t.listed && time.Since(t.started) > tourPatience {
		t.say("the message is still on its way; meanwhile:")
		if err := t.list(ctx); err != nil {
			return err
		}
	}
	return clock.Sleep(ctx, tourPoll)
}

func (t *tour) list(ctx context.Context) error {
	t.listed = true
	table := tabwriter.NewWriter(t.out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nNODE\tADDRESS\tREST\tGRPC")
	for i := range t.mesh.Len() {
		n := t.mesh.Node(i)
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", n.Name, cmp.Or(t.address(ctx, i), "(none yet)"), n.API.URL, n.API.GRPC)
	}
	if err := table.Flush(); err != nil {
		return err
	}
	first, last := t.mesh.Node(0), t.mesh.Node(t.mesh.Len()-1)
	_, err := fmt.Fprintf(t.out, "\nOpen %s in a browser for the console, or try in another terminal:\n"+
		"  %s %s/v1/messages -d '{\"to\": %q, \"text\": \"gate open\"}'\n  %s -N '%s/v1/events?cursor=0'\n\nThe mesh runs until you press Ctrl-C.\n",
		first.API.URL, curl(first), first.API.URL, cmp.Or(t.address(ctx, t.mesh.Len()-1), "ADDRESS"), curl(last), last.API.URL)
	return err
}

// curl returns the command with whatever the node's access settings call for.
func curl(n *node.Node) string {
	command := "curl"
	if n.API.Certificate != "" {
		command += fmt.Sprintf(" --cacert '%s'", n.API.Certificate)
	}
	if n.API.TokenRequired {
		command += fmt.Sprintf(` -H "Authorization: Bearer $(larch token show --data '%s')"`, n.DataDir)
	}
	return command
}

func (t *tour) messages(i int) larchv1.MessageServiceClient {
	return larchv1.NewMessageServiceClient(t.routed[i])
}

// address is empty while node i has none, or does not answer.
func (t *tour) address(ctx context.Context, i int) string {
	n, _ := larchv1.NewRoutedServiceClient(t.routed[i]).GetNode(ctx, &larchv1.GetNodeRequest{})
	return n.GetAddress()
}

func (t *tour) say(format string, args ...any) {
	fmt.Fprintf(t.out, "%5.1f s  %s\n", time.Since(t.started).Seconds(), fmt.Sprintf(format, args...))
}

func (t *tour) sayOnce(line string) {
	// A reason may hold a countdown, which is no news.
	gist := strings.Map(func(r rune) rune {
		if r >= '0' && r <= '9' {
			return -1
		}
		return r
	}, line)
	if !t.said[gist] {
		t.said[gist] = true
		t.say("%s", line)
	}
}
