package client

import (
	"context"
	"errors"
	"io"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/clock"
)

const (
	reconnectPause = 300 * time.Millisecond
	maxPageSize    = 1000
	// searchedMessages is how far back the start of an id is looked for.
	searchedMessages = 5000
	oldestCursor     = "0"
)

// ErrDone is what a stream's handler returns to end it without an error.
var ErrDone = errors.New("done")

// Messages visits up to limit messages that match the filter, newest first. The
// result has the first page's cursor, and the token of the page after the last.
func (c *Client) Messages(ctx context.Context, filter *larchv1.ListMessagesRequest, limit int, visit func(*larchv1.Message)) (*larchv1.ListMessagesResponse, error) {
	request, result := proto.CloneOf(filter), &larchv1.ListMessagesResponse{}
	for {
		// Even a list of none needs a page, for its cursor.
		request.PageSize = int32(min(max(limit, 1), maxPageSize))
		page, err := c.ListMessages(ctx, request)
		if err != nil {
			return nil, err
		}
		if result.Cursor == "" {
			result.Cursor = page.GetCursor()
		}
		if limit <= 0 {
			return result, nil
		}
		for _, message := range page.GetMessages() {
			visit(message)
		}
		request.PageToken, result.NextPageToken = page.GetNextPageToken(), page.GetNextPageToken()
		if limit -= len(page.GetMessages()); limit <= 0 || request.PageToken == "" {
			return result, nil
		}
	}
}

// FindMessage returns the message with that id, or the one whose id starts so.
func (c *Client) FindMessage(ctx context.Context, id string) (*larchv1.Message, error) {
	id = strings.ToLower(strings.TrimSpace(id))
	if len(id) < minPrefix {
		return nil, Errorf(BadInput, "%q is too short for a message's id: give at least %d digits", id, minPrefix)
	}
	found, err := c.GetMessage(ctx, &larchv1.GetMessageRequest{Id: id})
	if code := status.Code(err); code != codes.NotFound && code != codes.InvalidArgument {
		return found, err
	}
	var ids []string
	_, err = c.Messages(ctx, &larchv1.ListMessagesRequest{}, searchedMessages, func(message *larchv1.Message) {
		if strings.HasPrefix(message.GetId(), id) {
			found, ids = message, append(ids, message.GetId())
		}
	})
	switch {
	case err != nil:
		return nil, err
	case len(ids) == 0:
		return nil, Errorf(Refused, "this node has no message %.64q: 'larch inbox' and 'larch outbox' list their ids", id)
	case len(ids) > 1:
		return nil, ambiguous(id, ids)
	}
	return found, nil
}

// Follow hands over the events after the request's cursor, each once, until ctx
// ends or handle fails. It waits out a node that is away, and tells notify.
func (c *Client) Follow(ctx context.Context, request *larchv1.StreamEventsRequest, notify func(string), handle func(*larchv1.Event) error) error {
	request = proto.CloneOf(request)
	for accepted := false; ; {
		err := Resume(ctx, notify, func(ctx context.Context) (grpc.ServerStreamingClient[larchv1.Event], error) {
			return c.StreamEvents(ctx, request)
		}, func() error {
			accepted = true
			return nil
		}, func(event *larchv1.Event) error {
			request.Cursor = event.GetCursor()
			return handle(event)
		})
		if status.Code(err) != codes.FailedPrecondition || !accepted || request.Cursor == oldestCursor {
			return err
		}
		notify("The node no longer has the place where this left off; going on from the oldest event that it keeps.")
		request.Cursor = oldestCursor
	}
}

// Resume reads a stream, and opens it again whenever its node comes back. It
// calls opened each time, before the first item.
func Resume[Item any](ctx context.Context, notify func(string), open func(context.Context) (grpc.ServerStreamingClient[Item], error), opened func() error, handle func(*Item) error) error {
	away := false
	read := func() error {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		stream, err := open(ctx)
		if err != nil {
			return err
		}
		// Without headers it has failed, and Recv says why.
		if header, _ := stream.Header(); header != nil {
			if away {
				notify("The node is back.")
			}
			away, err = false, opened()
		}
		for err == nil {
			var item *Item
			if item, err = stream.Recv(); err == nil {
				err = handle(item)
			}
		}
		return err
	}
	for {
		switch err := read(); {
		case errors.Is(err, ErrDone):
			return nil
		case ctx.Err() != nil:
			return ctx.Err()
		case status.Code(err) != codes.Unavailable && status.Code(err) != codes.Canceled && !errors.Is(err, io.EOF):
			return err
		case !away:
			away = true
			notify("The node is away; waiting for it.")
		}
		if err := clock.Sleep(ctx, reconnectPause); err != nil {
			return err
		}
	}
}

// Settled reports whether a message has gone as far as its node will take it.
func Settled(message *larchv1.Message) bool {
	state := message.GetState()
	return state != larchv1.MessageState_MESSAGE_STATE_QUEUED && (state != larchv1.MessageState_MESSAGE_STATE_SENT || !message.GetReceipt())
}

// Await shows progress each state of a message until it has settled.
func (c *Client) Await(ctx context.Context, id string, notify func(string), progress func(*larchv1.Message)) error {
	step := func(message *larchv1.Message) error {
		if message.GetId() != id {
			return nil
		}
		if progress(message); Settled(message) {
			return ErrDone
		}
		return nil
	}
	return Resume(ctx, notify, func(ctx context.Context) (grpc.ServerStreamingClient[larchv1.Event], error) {
		// The cursor comes first, so that no change falls between the message and the stream.
		page, err := c.ListMessages(ctx, &larchv1.ListMessagesRequest{PageSize: 1})
		if err != nil {
			return nil, err
		}
		message, err := c.GetMessage(ctx, &larchv1.GetMessageRequest{Id: id})
		if err == nil {
			err = step(message)
		}
		if err != nil {
			return nil, err
		}
		return c.StreamEvents(ctx, &larchv1.StreamEventsRequest{Cursor: page.GetCursor()})
	}, func() error { return nil }, func(event *larchv1.Event) error { return step(event.GetMessage()) })
}
