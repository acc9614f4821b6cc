package routed

import (
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	// maxOpenCalls bounds the calls that the router has not answered. One whose
	// client has left still counts, since the router still works on it.
	maxOpenCalls = 64
	// callLimit frees the place of a call that a router never answers.
	callLimit = 15 * time.Minute
)

// A feature is what a call needs of the protocol.
type feature struct {
	// name completes "the flood protocol has no ...".
	name string
	// has finds it among a protocol's capabilities. For a feature that is not
	// among them it is nil, and only names the protocol that has it.
	has  func(*larchv1.Capabilities) bool
	only string
	// writes marks a call that changes what the router saves. It is refused unless
	// the disk works.
	writes bool
}

type openCall struct {
	reply   chan core.Reply
	expires mesh.Instant
	writes  bool
}

// call has the router answer a request, whose addresses must be in their one
// spelling. It serves any method that a protocol implements itself.
func call[Response proto.Message](ctx context.Context, n *node, need feature, request proto.Message) (response Response, err error) {
	open, err := onLoop(ctx, n, func() (*openCall, error) { return n.startCall(need, request) })
	if err != nil {
		return response, err
	}
	var reply core.Reply
	select {
	case reply = <-open.reply:
	case <-ctx.Done():
		return response, ctx.Err()
	case <-n.stopped:
		return response, errStopping
	}
	if errors.Is(reply.Err, core.ErrUnsupported) {
		return onLoop(ctx, n, func() (Response, error) { return response, n.unsupported(need) })
	}
	response, ok := reply.Response.(Response)
	if reply.Err == nil && !ok {
		return response, status.Errorf(codes.Internal, "the %s router answered %T with %T", n.env.Protocol.Name, request, reply.Response)
	}
	return response, storeStatus(reply.Err)
}

func (n *node) startCall(need feature, request proto.Message) (*openCall, error) {
	if need.has != nil && !need.has(n.env.Protocol.Capabilities()) {
		return nil, n.unsupported(need)
	}
	if len(n.calls) >= maxOpenCalls {
		return nil, core.Refuse(core.Exhausted, "", "%d requests wait for the mesh already: try again when some have ended", maxOpenCalls)
	}
	if need.writes {
		if err := n.commit(nil, nil); err != nil {
			return nil, err
		}
	}
	n.lastCall++
	open := &openCall{reply: make(chan core.Reply, 1), expires: n.archive.Now().Add(callLimit), writes: need.writes}
	n.calls[n.lastCall] = open
	n.step(core.Call{ID: n.lastCall, Request: request})
	return open, nil
}

func (n *node) unsupported(need feature) error {
	if need.has == nil {
		return core.Refuse(core.Unsupported, "", "the %s protocol has no %s; use --protocol %s", n.env.Protocol.Name, need.name, need.only)
	}
	return n.engine.Unsupported("", need.name, need.has)
}

func (n *node) answer(reply core.Reply) {
	open := n.calls[reply.ID]
	if open == nil {
		return
	}
	// The disk worked when the call began, but may not have taken its change.
	if problem := n.archive.Problem(); problem != nil && open.writes && reply.Err == nil && n.archive.HasUnwrittenSaves() {
		reply = core.Reply{Err: fmt.Errorf("%w; the change holds only in memory until the disk takes it", problem)}
	}
	delete(n.calls, reply.ID)
	open.reply <- reply
}

func (n *node) expireCalls(now mesh.Instant) {
	for id, open := range n.calls {
		if open.expires <= now {
			n.answer(core.Reply{ID: id, Err: core.Refuse(core.NoAnswer, "", "no answer came within %s", callLimit)})
		}
	}
}
