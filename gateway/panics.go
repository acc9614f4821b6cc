package gateway

import (
	"context"
	"fmt"
	"runtime/debug"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// survive, when deferred, confines a panic to its request. Left alone, gRPC would
// end the process, and with it the relay; net/http would drop the connection and
// tell only the debug log. The other services do end on a panic, as their state
// may be broken. The gateway keeps none that a request could leave so.
func (s *server) survive(call string, fail func(error)) {
	if cause := recover(); cause != nil {
		s.env.Log.Error("a request caused a panic", "call", fmt.Sprintf("%.100s", call), "panic", cause, "stack", string(debug.Stack()))
		fail(status.Error(codes.Internal, "the gateway failed on this request; its log says where"))
	}
}

func (s *server) recoverUnary(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (_ any, err error) {
	defer s.survive(info.FullMethod, func(failure error) { err = failure })
	return handle(ctx, request)
}

func (s *server) recoverStream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) (err error) {
	defer s.survive(info.FullMethod, func(failure error) { err = failure })
	return handle(service, stream)
}
