package routed

import (
	"context"
	"slices"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/routed/delivery"
)

const (
	// maxFollowers leaves half of a connection's streams to other calls.
	maxFollowers = 512
	// cursorHeader tells a follower where its stream starts.
	cursorHeader = "larch-cursor"
)

type messageService struct {
	larchv1.UnimplementedMessageServiceServer
	*node
}

func (s messageService) SendMessage(ctx context.Context, request *larchv1.SendMessageRequest) (*larchv1.Message, error) {
	return onLoop(ctx, s.node, func() (*larchv1.Message, error) {
		if earlier, err := s.sentBefore(request); earlier != nil || err != nil {
			return earlier, err
		}
		stored, err := s.engine.Prepare(s.archive.Now(), request)
		if err != nil {
			return nil, err
		}
		end := s.traceAccept(ctx, stored.GetMessage())
		err = s.commit(stored, nil)
		end(err)
		if err != nil {
			return nil, err
		}
		s.stats.accepted++
		s.carryOut(s.engine.Queue(s.archive.Now(), stored))
		return stored.GetMessage(), nil
	})
}

// sentBefore returns the message that a request repeats, or nil.
func (s messageService) sentBefore(request *larchv1.SendMessageRequest) (*larchv1.Message, error) {
	if request.GetIdempotencyKey() == "" {
		return nil, nil
	}
	stored, err := s.archive.ByKey(request.GetIdempotencyKey())
	if stored == nil || err != nil {
		return nil, err
	}
	earlier := stored.GetMessage()
	if earlier.GetProtocol() != s.env.Protocol.Name {
		return nil, core.Refuse(core.Exists, "idempotency_key", "it was used for message %s, under the %s protocol: use a new key for a new message",
			earlier.GetId(), earlier.GetProtocol())
	}
	if !s.engine.Repeats(request, earlier) {
		return nil, core.Refuse(core.Exists, "idempotency_key", "it was used for message %s, which has another destination, body or options: use a new key for a new message",
			earlier.GetId())
	}
	return earlier, nil
}

func (s messageService) EstimateMessage(ctx context.Context, request *larchv1.SendMessageRequest) (*larchv1.MessageEstimate, error) {
	return onLoop(ctx, s.node, func() (*larchv1.MessageEstimate, error) { return s.engine.Estimate(request) })
}

func messageID(text string) string { return strings.ToLower(strings.TrimSpace(text)) }

func (s messageService) GetMessage(_ context.Context, request *larchv1.GetMessageRequest) (*larchv1.Message, error) {
	stored, err := s.archive.Get(messageID(request.GetId()))
	return stored.GetMessage(), storeStatus(err)
}

func (s messageService) ListMessages(_ context.Context, request *larchv1.ListMessagesRequest) (_ *larchv1.ListMessagesResponse, err error) {
	if request.Peer, err = s.parsePeer(request.GetPeer()); err != nil {
		return nil, err
	}
	page, err := s.archive.List(request)
	return page, storeStatus(err)
}

// parsePeer also accepts the addresses of a protocol that the node spoke before,
// if it has messages to show for them.
func (s messageService) parsePeer(text string) (string, error) {
	if text == "" {
		return "", nil
	}
	peer, err := s.env.Protocol.Addresses.ParseDestination(text)
	if err == nil {
		return peer, nil
	}
	for _, other := range s.env.Protocols {
		if peer, err := other.Addresses.ParseDestination(text); err == nil {
			if page, _ := s.archive.List(&larchv1.ListMessagesRequest{Peer: peer, PageSize: 1}); len(page.GetMessages()) > 0 {
				return peer, nil
			}
		}
	}
	return "", core.Refuse(core.Invalid, "peer", "%v", err)
}

func (s messageService) CancelMessage(ctx context.Context, request *larchv1.CancelMessageRequest) (*larchv1.Message, error) {
	const cancelled = larchv1.MessageState_MESSAGE_STATE_CANCELLED
	return onLoop(ctx, s.node, func() (*larchv1.Message, error) {
		id := messageID(request.GetId())
		stored, err := s.archive.Latest(id)
		before := stored.GetMessage().GetState()
		if err != nil || before == cancelled {
			return stored.GetMessage(), err
		}
		if !(delivery.Change{ID: id, State: cancelled, Reason: "cancelled"}).Apply(stored) {
			return nil, core.Refuse(core.Precondition, "id", "the message is %s: only one that is still being tried can be cancelled", stateName(before))
		}
		// The disk comes first, or a restart would send what its owner saw cancelled.
		if err := s.commit(stored, nil); err != nil {
			return nil, err
		}
		s.noteChange(before, stored)
		s.parked = slices.DeleteFunc(s.parked, func(p parked) bool { return p.id == id })
		s.carryOut(s.engine.Cancel(s.archive.Now(), id))
		return stored.GetMessage(), nil
	})
}

func (s messageService) RetryMessage(ctx context.Context, request *larchv1.RetryMessageRequest) (*larchv1.Message, error) {
	return onLoop(ctx, s.node, func() (*larchv1.Message, error) {
		stored, err := s.archive.Latest(messageID(request.GetId()))
		if err != nil {
			return nil, err
		}
		revived, err := s.engine.Revive(s.archive.Now(), stored)
		if err != nil {
			return nil, err
		}
		if protocol := stored.GetMessage().GetProtocol(); protocol != s.env.Protocol.Name {
			return nil, core.Refuse(core.Precondition, "id", "the message was sent with the %s protocol: use --protocol %[1]s, or send it anew", protocol)
		}
		if !stored.GetPending() {
			if err := s.commit(revived, nil); err != nil {
				return nil, err
			}
			s.noteChange(stored.GetMessage().GetState(), revived)
		}
		s.carryOut(s.engine.Queue(s.archive.Now(), revived))
		return revived.GetMessage(), nil
	})
}

// StreamEvents reads from the store at the follower's own pace. The header is
// sent once the cursor is accepted.
func (s messageService) StreamEvents(request *larchv1.StreamEventsRequest, stream grpc.ServerStreamingServer[larchv1.Event]) error {
	if !s.followers.TryAcquire(1) {
		return core.Refuse(core.Exhausted, "", "%d clients follow this node's events already", maxFollowers)
	}
	defer s.followers.Release(1)
	follower, err := s.archive.Follow(request.GetCursor(), request.Port)
	if err != nil {
		return storeStatus(err)
	}
	if err := stream.SendHeader(metadata.Pairs(cursorHeader, follower.Cursor())); err != nil {
		return err
	}
	for {
		events, more, readErr := follower.Next()
		for _, event := range events {
			if err := stream.Send(event); err != nil {
				return err
			}
		}
		if readErr != nil {
			return storeStatus(readErr)
		}
		select {
		case <-more:
		case <-stream.Context().Done():
			return stream.Context().Err()
		case <-s.stopped:
			return errStopping
		}
	}
}

func stateName(state larchv1.MessageState) string {
	return strings.TrimPrefix(state.String(), "MESSAGE_STATE_")
}
