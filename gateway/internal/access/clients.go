package access

import (
	"crypto/sha256"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"
)

const (
	// A client may try failureBurst wrong tokens, and then one each failurePause.
	failureBurst = 10
	failurePause = 6 * time.Second
	// burstSeconds is how much of its rate a client may save up.
	burstSeconds = 2
	// generation bounds the table: it holds at most twice as many clients.
	generation = 2048
	// maxPublicCalls bounds a client's open gRPC calls that need no token. Each can
	// hold a request's worth of memory, and one connection has room for a thousand.
	maxPublicCalls = 32
)

// clients remembers the addresses seen most recently.
type clients struct {
	readRate, writeRate int

	mu            sync.Mutex
	recent, older map[netip.Addr]*client
}

// A client is one IPv4 address or IPv6 network.
type client struct {
	address netip.Addr
	// Public requests are counted apart, so that a stranger behind the same
	// proxy cannot spend the allowance of those with a token.
	public, reads, writes *rate.Limiter
	publicCalls           atomic.Int32

	mu       sync.Mutex
	failures *rate.Limiter
	proven   map[[sha256.Size]byte]bool // the hashes of the right tokens that it has used
	warned   time.Time
}

func (cs *clients) get(peer string) *client {
	addressPort, _ := netip.ParseAddrPort(peer) // what is no address shares the zero one
	address := addressPort.Addr().Unmap()
	if address.Is6() {
		// One host has a whole /64 to choose from.
		address = netip.PrefixFrom(address, 64).Masked().Addr()
	}
	cs.mu.Lock()
	defer cs.mu.Unlock()
	c := cs.recent[address]
	if c != nil {
		return c
	}
	if c = cs.older[address]; c == nil {
		limit := func(perSecond int) *rate.Limiter {
			return rate.NewLimiter(rate.Limit(perSecond), perSecond*burstSeconds)
		}
		c = &client{
			address: address, public: limit(cs.readRate), reads: limit(cs.readRate), writes: limit(cs.writeRate),
			failures: rate.NewLimiter(rate.Every(failurePause), failureBurst), proven: map[[sha256.Size]byte]bool{},
		}
	}
	if cs.recent == nil || len(cs.recent) >= generation {
		cs.older, cs.recent = cs.recent, map[netip.Addr]*client{}
	}
	cs.recent[address] = c
	return c
}

func (c *client) spend(need Need, now time.Time) error {
	limiter, what := c.reads, "reads"
	switch need {
	case Public:
		limiter = c.public
	case Write:
		limiter, what = c.writes, "writes"
	}
	if !limiter.AllowN(now, 1) {
		return status.Errorf(codes.ResourceExhausted, "too many requests: the limit is %g %s a second", limiter.Limit(), what)
	}
	return nil
}

func (c *client) beginPublicCall() (done func(), err error) {
	done = func() { c.publicCalls.Add(-1) }
	if c.publicCalls.Add(1) > maxPublicCalls {
		done()
		return nil, status.Errorf(codes.ResourceExhausted, "%d health checks from this address are open already", maxPublicCalls)
	}
	return done, nil
}

// attempt counts a wrong token. A client with too many gets one answer for right
// and wrong ones alike, except for tokens that it has used before: a guesser
// behind the same router must not lock the operator out. Nor does such a token
// count once revoked, or a program that still polls with it would keep out its
// replacement.
func (c *client) attempt(secret string, right bool, now time.Time) error {
	hash := sha256.Sum256([]byte(secret))
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.proven[hash] {
		return nil
	}
	if c.failures.TokensAt(now) < 1 {
		refusal := status.Newf(codes.ResourceExhausted, "too many wrong tokens from this address: wait %s", failurePause)
		if detailed, err := refusal.WithDetails(&errdetails.RetryInfo{RetryDelay: durationpb.New(failurePause)}); err == nil {
			refusal = detailed
		}
		return refusal.Err()
	}
	if right {
		c.proven[hash] = true
	} else {
		c.failures.AllowN(now, 1)
	}
	return nil
}

// warn logs at most once a minute, so that no client can fill the log.
func (c *client) warn(now time.Time, log func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if now.Sub(c.warned) >= time.Minute {
		c.warned = now
		log()
	}
}
