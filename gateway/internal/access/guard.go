// Package access decides who may use the gateway, and how much: one guard
// stands before gRPC and before everything served over HTTP.
package access

import (
	"context"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/gateway/internal/tokens"
)

// recheckInterval is how long a stream can outlive its revoked token.
const recheckInterval = time.Second

var errNoTokens = status.Error(codes.Unavailable, "the gateway cannot read its tokens; its log says why")

// A Need is what a route asks of its caller.
type Need uint8

// The needs.
const (
	// ByMethod is Read for GET and HEAD, and Write for the rest.
	ByMethod Need = iota
	// Public needs no token. It is for what tells nothing about the node.
	Public
	// Read takes any token.
	Read
	// Write takes an admin token, even if the method is GET.
	Write
)

// Config describes a guard.
type Config struct {
	// Tokens is nil if the API needs none, which is only safe on loopback.
	Tokens *tokens.Store
	// ReadRate and WriteRate are each client's requests a second.
	ReadRate, WriteRate int
	// MaxFollowers bounds the open streams of all clients.
	MaxFollowers int
	Log          *slog.Logger
}

// A Guard admits or refuses requests. It is safe for concurrent use.
type Guard struct {
	config    Config
	clients   clients
	followers atomic.Int64
}

// NewGuard returns a guard.
func NewGuard(config Config) *Guard {
	return &Guard{config: config, clients: clients{readRate: config.ReadRate, writeRate: config.WriteRate}}
}

// admit checks a caller's token and rate. peer is a host and port.
func (g *Guard) admit(peer, secret string, need Need) (tokens.Token, error) {
	client, now := g.clients.get(peer), time.Now()
	var token tokens.Token
	if g.config.Tokens != nil && need != Public {
		var err error
		if token, err = g.identify(client, secret, now); err != nil {
			return token, err
		}
		if need == Write && token.ReadOnly {
			return token, status.Errorf(codes.PermissionDenied, "the token %q is read-only: this needs an admin token", token.Name)
		}
	}
	return token, client.spend(need, now)
}

func (g *Guard) identify(client *client, secret string, now time.Time) (tokens.Token, error) {
	if secret == "" {
		return tokens.Token{}, status.Error(codes.Unauthenticated,
			`this needs a token, as "Authorization: Bearer TOKEN"; 'larch token show' on the node prints one`)
	}
	token, ok, err := g.config.Tokens.Find(secret)
	if err != nil {
		client.warn(now, func() { g.config.Log.Error("cannot check tokens", "error", err) })
		return token, errNoTokens
	}
	if err := client.attempt(secret, ok, now); err != nil {
		client.warn(now, func() { g.config.Log.Warn("too many wrong tokens", "from", client.address) })
		return tokens.Token{}, err
	}
	if !ok {
		return token, status.Error(codes.Unauthenticated, "the token is wrong or was revoked; 'larch token show' on the node prints one")
	}
	return token, nil
}

// follow takes a place for a stream. The context ends, with a status as its
// cause, if the token is revoked. The caller must call release.
func (g *Guard) follow(ctx context.Context, secret string) (_ context.Context, release func(), _ error) {
	if g.followers.Add(1) > int64(g.config.MaxFollowers) {
		g.followers.Add(-1)
		return nil, nil, status.Errorf(codes.ResourceExhausted, "%d streams are open already, which is the limit (--max-followers)", g.config.MaxFollowers)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	var recheck func()
	recheck = func() {
		if _, ok, err := g.config.Tokens.Find(secret); err != nil {
			cancel(errNoTokens) // unlike a revocation, this has the client try again
		} else if !ok {
			cancel(status.Error(codes.Unauthenticated, "the token was revoked"))
		} else if ctx.Err() == nil {
			time.AfterFunc(recheckInterval, recheck)
		}
	}
	if g.config.Tokens != nil && secret != "" {
		time.AfterFunc(recheckInterval, recheck)
	}
	return ctx, func() {
		cancel(nil)
		g.followers.Add(-1)
	}, nil
}

// Followers returns the number of open streams.
func (g *Guard) Followers() int { return int(g.followers.Load()) }

// checkHost stops DNS rebinding: without a token, a page from any site could
// otherwise point its own name at loopback and become the same origin.
func (g *Guard) checkHost(hostPort string) error {
	if g.config.Tokens != nil {
		return nil
	}
	host, _, err := net.SplitHostPort(hostPort)
	if err != nil {
		host = strings.Trim(hostPort, "[]")
	}
	host = strings.TrimSuffix(strings.ToLower(host), ".")
	if ip, err := netip.ParseAddr(host); host == "localhost" || (err == nil && ip.IsLoopback()) {
		return nil
	}
	return status.Errorf(codes.PermissionDenied,
		"Host %.100q is not this machine's loopback: use localhost, or start the gateway with --require-token", hostPort)
}

func bearer(authorization string) string {
	scheme, secret, _ := strings.Cut(authorization, " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return strings.TrimSpace(secret)
}
