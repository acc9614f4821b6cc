package cli

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/larchmesh/larch/cmd/larch/internal/client"
	"github.com/larchmesh/larch/cmd/larch/internal/display"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	// oneFrameBytes is the most that could go in one piece, and so show no progress.
	oneFrameBytes   = 255
	rememberedLines = 4
)

// countdown matches what changes in a reason without being news.
var countdown = regexp.MustCompile(`\d+`)

// waiting is the flags of a command that can wait for a message's outcome.
type waiting struct {
	wait    bool
	timeout time.Duration
}

func (w *waiting) bind(cmd *cobra.Command) {
	cmd.Flags().BoolVarP(&w.wait, "wait", "w", false, "wait for the receipt, or for it to be sent if none can come; exit 6 if it fails")
	durationFlag(cmd, &w.timeout, "timeout", "wait at most this `duration`, then exit 7; the node keeps trying")
}

// finish prints what has become of a message, after waiting if asked to.
func (w *waiting) finish(ctx context.Context, r *remote, book *client.Book, message *larchv1.Message) error {
	message, outcome := w.await(ctx, r, message)
	if err := r.result(message, func() {
		if outcome == nil {
			r.out.Line("%s", verdictOf(book, message))
		}
	}); err != nil {
		return err
	}
	return outcome
}

// await returns the message as last seen, and an error unless it went well.
func (w *waiting) await(ctx context.Context, r *remote, message *larchv1.Message) (*larchv1.Message, error) {
	if !w.wait && w.timeout == 0 {
		return message, nil
	}
	limited := ctx
	if w.timeout != 0 {
		var cancel context.CancelFunc
		limited, cancel = context.WithTimeout(ctx, w.timeout)
		defer cancel()
	}
	shown := newProgress(r, message)
	err := r.Await(limited, message.GetId(), shown.say, func(latest *larchv1.Message) {
		message = latest
		shown.update(latest)
	})
	shown.end()
	id := client.Short(message.GetId())
	next := fmt.Sprintf("The node keeps trying: see 'larch show %s', or stop it with 'larch cancel %[1]s'.", id)
	switch state := message.GetState(); {
	case err != nil && ctx.Err() != nil:
		return message, client.Errorf(client.Interrupted, "stopped waiting.\n%s", next)
	case err != nil && expired(limited):
		return message, client.Errorf(client.StillWaiting, "after %s the message is still %s.\n%s", display.Duration(w.timeout), display.Escape(standingOf(message)), next)
	case state == larchv1.MessageState_MESSAGE_STATE_FAILED, state == larchv1.MessageState_MESSAGE_STATE_CANCELLED:
		return message, client.Errorf(client.Undelivered, "message %s is not delivered: %s.\n'larch retry %[1]s' tries again.", id, display.Escape(message.GetReason()))
	}
	return message, err
}

// expired goes by the clock: a server may notice a deadline before the context does.
func expired(ctx context.Context) bool {
	deadline, ok := ctx.Deadline()
	return ok && !time.Now().Before(deadline)
}

func verdictOf(book *client.Book, message *larchv1.Message) string {
	to := book.Label(message.GetTo())
	if message.GetPort() != 0 {
		to += fmt.Sprintf(" (application port %d)", message.GetPort())
	}
	switch id := message.GetId(); {
	case message.GetState() == larchv1.MessageState_MESSAGE_STATE_DELIVERED:
		took := message.GetUpdateTime().AsTime().Sub(message.GetCreateTime().AsTime())
		return fmt.Sprintf("Message %s was delivered to %s in %s.", id, to, display.Duration(took))
	case message.GetState() == larchv1.MessageState_MESSAGE_STATE_SENT && !message.GetReceipt():
		return fmt.Sprintf("Message %s was sent to %s; no receipt will come.", id, to)
	default:
		return fmt.Sprintf("Message %s to %s is %s.", id, to, stateWord(message))
	}
}

// A progress shows a message's way on standard error: a line for each change,
// and on a terminal a bar for a large one.
type progress struct {
	notes   *display.Printer
	started time.Time
	bar     *progressbar.ProgressBar
	// said holds the latest lines: a search that goes round in circles is no news.
	said []string
}

func newProgress(r *remote, message *larchv1.Message) *progress {
	p := &progress{notes: r.notes, started: time.Now()}
	large := message.GetData() != nil || message.GetSizeBytes() > oneFrameBytes
	if stderr := r.cmd.ErrOrStderr(); large && !client.Settled(message) && display.IsTerminal(stderr) {
		p.bar = progressbar.NewOptions(max(int(message.GetSizeBytes()), 1), progressbar.OptionSetWriter(stderr),
			progressbar.OptionSetWidth(30), progressbar.OptionShowBytes(true), progressbar.OptionShowCount(),
			progressbar.OptionShowTotalBytes(true), progressbar.OptionUseIECUnits(true), progressbar.OptionSetRenderBlankState(true))
	}
	return p
}

// say drops the bar's errors: one that cannot be drawn is no reason to stop waiting.
func (p *progress) say(line string) {
	if p.bar != nil {
		_ = p.bar.Clear()
		defer func() { _ = p.bar.RenderBlank() }()
	}
	p.notes.Line("%5.1f s  %s", time.Since(p.started).Seconds(), line)
}

func (p *progress) update(message *larchv1.Message) {
	line, share := standingOf(message), ""
	if p.bar != nil {
		defer func() { _ = p.bar.Set(int(message.GetConfirmedBytes())) }()
	} else if done := message.GetConfirmedBytes(); done > 0 {
		share = fmt.Sprintf(" [%d%% of %d bytes]", 100*done/max(message.GetSizeBytes(), 1), message.GetSizeBytes())
	}
	if gist := countdown.ReplaceAllString(line, "") + share; !slices.Contains(p.said, gist) && !client.Settled(message) {
		p.said = append(p.said[max(0, len(p.said)-rememberedLines+1):], gist)
		p.say(line + share)
	}
}

func (p *progress) end() {
	if p.bar != nil {
		p.notes.Line("")
	}
}
