package classic

import (
	"context"
	"net/http"
	"strings"

	"go.etcd.io/bbolt"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	// Under clearedKey, bucket has the id of the newest message at the last
	// clear. Another format takes another key.
	bucket     = "classic"
	clearedKey = "cleared/1"

	cancelBatch = 100
)

func (s *server) clear(_ http.ResponseWriter, r *http.Request) (any, error) {
	if !isDeliberate(r) {
		return nil, status.Error(codes.PermissionDenied,
			"a link, an image or another website may not clear the queue: use curl, or add the header X-Requested-With")
	}
	s.changing.Lock()
	defer s.changing.Unlock()
	ctx := r.Context()
	newest, err := s.messages.ListMessages(ctx, &larchv1.ListMessagesRequest{PageSize: 1})
	if err != nil {
		return nil, err
	}
	// The outbox goes first, or it would refill the router's queue.
	if err := s.cancelOutbox(ctx); err != nil {
		return nil, err
	}
	s.traces.forget()
	if s.speaksFlood() {
		_, err = s.flood.ClearFloodQueue(ctx, &larchv1.ClearFloodQueueRequest{})
	} else if len(newest.GetMessages()) > 0 {
		err = s.markCleared(newest.GetMessages()[0].GetId())
	}
	return nil, err
}

// isDeliberate reports whether a program, or a script of this node's own pages,
// made a request. The guard has refused those that name another website. That
// leaves links and embedded things, which anyone can plant, and browsers that
// hide where a request comes from.
func isDeliberate(r *http.Request) bool {
	header, agent := r.Header, r.UserAgent()
	accept := header.Get("Accept")
	switch {
	case header.Get("X-Requested-With") != "" || strings.HasPrefix(header.Get("Authorization"), "Bearer "):
		return true // no other website can add these without CORS
	case header.Get("Sec-Fetch-Dest") != "" && header.Get("Sec-Fetch-Dest") != "empty", header.Get("Sec-Purpose") != "":
		return false
	case strings.HasPrefix(agent, "Java/") || strings.Contains(agent, "PowerShell/"):
		return true // their default headers look like a browser's
	case strings.Contains(accept, "text/html") || strings.Contains(accept, "image/"):
		return false
	case header.Get("Sec-Fetch-Site") != "":
		return header.Get("Sec-Fetch-Site") == "same-origin"
	}
	return header.Get("Origin") != "" || r.Referer() != "" || !strings.HasPrefix(agent, "Mozilla/")
}

// cancelOutbox cancels every message that is still being tried, newest first so
// that none moves up to be sent. Finished messages may be SENT too, so it looks
// through those only until the outbox is empty.
func (s *server) cancelOutbox(ctx context.Context) error {
	for _, state := range []larchv1.MessageState{larchv1.MessageState_MESSAGE_STATE_QUEUED, larchv1.MessageState_MESSAGE_STATE_SENT} {
		request := &larchv1.ListMessagesRequest{State: state, PageSize: cancelBatch}
		for more := true; more; more = request.GetPageToken() != "" {
			if node, err := s.self(ctx); err != nil || node.GetOutbox() == 0 {
				return err
			}
			page, err := s.messages.ListMessages(ctx, request)
			if err != nil {
				return err
			}
			for _, m := range page.GetMessages() {
				if err := s.cancel(ctx, m.GetId()); err != nil {
					return err
				}
			}
			request.PageToken = page.GetNextPageToken()
		}
	}
	return nil
}

// cancel stops a message, unless it has ended already.
func (s *server) cancel(ctx context.Context, id string) error {
	_, err := s.messages.CancelMessage(ctx, &larchv1.CancelMessageRequest{Id: id})
	if code := status.Code(err); code == codes.FailedPrecondition || code == codes.NotFound {
		return nil
	}
	return err
}

func (s *server) markCleared(id string) error {
	err := s.db.Update(func(tx *bbolt.Tx) error {
		b, err := tx.CreateBucketIfNotExists([]byte(bucket))
		if err != nil {
			return err
		}
		return b.Put([]byte(clearedKey), []byte(id))
	})
	if err != nil {
		return status.Errorf(codes.Unavailable, "the outbox is empty, but the list stays, as the gateway cannot write to its disk: %v", err)
	}
	return nil
}

func (s *server) clearedUpTo() (id string, err error) {
	err = s.db.View(func(tx *bbolt.Tx) error {
		if b := tx.Bucket([]byte(bucket)); b != nil {
			id = string(b.Get([]byte(clearedKey)))
		}
		return nil
	})
	return id, err
}
