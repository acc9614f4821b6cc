package access

import (
	"context"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/gateway/internal/api"
)

// farewell is how long a revoked stream gets to end with a status that says why.
const farewell = time.Second

// Unary returns what puts unary calls behind the guard, as an rpc.Config's Admit.
func (g *Guard) Unary(router *api.Router) func(context.Context, string) (func(), error) {
	return func(ctx context.Context, method string) (func(), error) {
		_, done, err := g.admitCall(ctx, needOf(router, method))
		return done, err
	}
}

// Streams returns what puts streams behind the guard. The server needs api.Timeouts.
func (g *Guard) Streams(router *api.Router) grpc.StreamServerInterceptor {
	return func(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
		need := needOf(router, info.FullMethod)
		secret, done, err := g.admitCall(stream.Context(), need)
		if err != nil {
			return err
		}
		defer done()
		if need == Public {
			// Strangers must not take the followers' places.
			return handle(service, stream)
		}
		ctx, release, err := g.follow(stream.Context(), secret)
		if err != nil {
			return err
		}
		defer release()
		// A handler that waits for its client, as reflection's does, never sees ctx end.
		defer context.AfterFunc(ctx, func() { time.AfterFunc(farewell, func() { api.Cut(ctx) }) })()
		err = handle(service, guardedStream{stream, ctx})
		if revoked, ok := status.FromError(context.Cause(ctx)); ok && ctx.Err() != nil {
			return revoked.Err()
		}
		return err
	}
}

// NeedOf says what a public method asks of its caller.
func NeedOf(method *api.Method) Need {
	if method.Reads {
		return Read
	}
	return Write
}

func needOf(router *api.Router, name string) Need {
	if method := router.Method(name); method != nil {
		return NeedOf(method)
	}
	switch {
	case strings.HasPrefix(name, "/grpc.health."):
		return Public
	case strings.HasPrefix(name, "/grpc.reflection."):
		return Read
	}
	return Write
}

func (g *Guard) admitCall(ctx context.Context, need Need) (secret string, done func(), err error) {
	first := func(key string) string {
		if values := metadata.ValueFromIncomingContext(ctx, key); len(values) > 0 {
			return values[0]
		}
		return ""
	}
	if err := g.checkHost(first(":authority")); err != nil {
		return "", nil, err
	}
	var from string
	if p, ok := peer.FromContext(ctx); ok {
		from = p.Addr.String()
	}
	secret = bearer(first("authorization"))
	if _, err = g.admit(from, secret, need); err != nil || need != Public {
		return secret, func() {}, err
	}
	done, err = g.clients.get(from).beginPublicCall()
	return secret, done, err
}

type guardedStream struct {
	grpc.ServerStream
	ctx context.Context
}

func (s guardedStream) Context() context.Context { return s.ctx }
