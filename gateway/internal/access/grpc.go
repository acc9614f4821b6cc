package access

import (
	"context"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/gateway/internal/api"
)

// Interceptors puts a gRPC server behind the guard.
func (g *Guard) Interceptors(router *api.Router) []grpc.ServerOption {
	unary := func(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
		if _, err := g.admitCall(ctx, needOf(router, info.FullMethod)); err != nil {
			return nil, err
		}
		return handle(ctx, request)
	}
	stream := func(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
		need := needOf(router, info.FullMethod)
		secret, err := g.admitCall(stream.Context(), need)
		if err != nil {
			return err
		}
		if need == Public {
			// Strangers must not take the followers' places.
			return handle(service, stream)
		}
		ctx, release, err := g.follow(stream.Context(), secret)
		if err != nil {
			return err
		}
		defer release()
		err = handle(service, guardedStream{stream, ctx})
		if revoked, ok := status.FromError(context.Cause(ctx)); ok && ctx.Err() != nil {
			return revoked.Err()
		}
		return err
	}
	return []grpc.ServerOption{grpc.ChainUnaryInterceptor(unary), grpc.ChainStreamInterceptor(stream)}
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

func (g *Guard) admitCall(ctx context.Context, need Need) (secret string, err error) {
	first := func(key string) string {
		if values := metadata.ValueFromIncomingContext(ctx, key); len(values) > 0 {
			return values[0]
		}
		return ""
	}
	if err := g.checkHost(first(":authority")); err != nil {
		return "", err
	}
	var from string
	if p, ok := peer.FromContext(ctx); ok {
		from = p.Addr.String()
	}
	secret = bearer(first("authorization"))
	_, err = g.admit(from, secret, need)
	return secret, err
}

type guardedStream struct {
	grpc.ServerStream
	ctx context.Context
}

func (s guardedStream) Context() context.Context { return s.ctx }
