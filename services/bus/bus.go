// Package bus carries a node's events over NATS, as protobuf on the subjects
// larch.<node>.<service>.<event>. Events may be lost, as frames may: whatever
// must not be is in its owner's store first.
package bus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"regexp"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"go.opentelemetry.io/otel/trace"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/services/telemetry"
)

const (
	reconnectWait = 250 * time.Millisecond
	// A bus that vanishes without closing its socket is noticed after two pings.
	pingInterval = 4 * time.Second
	// Bounds on what one subscription buffers; beyond them its events are dropped.
	pendingEvents = 4096
	pendingBytes  = 4 << 20
	// closePatience keeps a handler that is stuck from holding up a stop.
	closePatience = 5 * time.Second
)

var nodeName = regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`)

// CheckNodeName refuses a name that would not be exactly one token of a subject.
func CheckNodeName(name string) error {
	if !nodeName.MatchString(name) {
		return fmt.Errorf("node name %q must be 1 to 64 letters, digits, dashes and underscores", name)
	}
	return nil
}

// Config says which bus to join, and as whom.
type Config struct {
	// URL is the server's, unless Server is set. Credentials in it win over Secret.
	URL string
	// Server is an embedded server to join without a socket.
	Server    *Server
	Secret    string
	Node      string
	Service   string
	Log       *slog.Logger
	Telemetry telemetry.Telemetry
	// Fleet says that the server has an Uplink.
	Fleet bool
}

// A Conn is one service's connection to the bus. It is safe for concurrent use.
type Conn struct {
	config Config
	nats   *nats.Conn
	open   gate
	// lost ends, with the cause, when the NATS client gives up a connection.
	lost context.Context
	lose context.CancelCauseFunc
}

// A gate lets handlers run until it is shut.
type gate struct {
	mu   sync.RWMutex
	done bool
}

func (g *gate) pass(run func()) {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if !g.done {
		run()
	}
}

// shut waits for the handlers that are running.
func (g *gate) shut() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.done = true
}

// Connect joins the bus. It does not wait for a server that is not up yet, and
// reconnects for ever, but for the case that Supervise covers.
func Connect(config Config) (*Conn, error) {
	if err := CheckNodeName(config.Node); err != nil {
		return nil, err
	}
	c := &Conn{config: config}
	c.lost, c.lose = context.WithCancelCause(context.Background())
	var err error
	if c.nats, err = c.dial(nats.Token(config.Secret)); err != nil {
		return nil, err
	}
	return c, nil
}

// Supervise runs a service, and stops it with an error if this connection, or one
// from JoinFleet, is closed for good. The NATS client does that on any error from
// the server that it does not know, and the service would stay deaf until restarted.
func (c *Conn) Supervise(ctx context.Context, run func(context.Context) error) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	defer context.AfterFunc(c.lost, stop)()
	return errors.Join(run(ctx), context.Cause(c.lost))
}

func (c *Conn) dial(options ...nats.Option) (*nats.Conn, error) {
	config := c.config
	warnings := rate.NewLimiter(rate.Every(warningInterval), warningBurst)
	warn := func(text string, err error) {
		if warnings.Allow() {
			config.Log.Warn(text, "error", err)
		}
	}
	// A bus that refuses the secret is asked again four times a second.
	refused := &rate.Sometimes{Interval: warningInterval}
	options = append(options,
		nats.Name(config.Node+" "+config.Service),
		nats.RetryOnFailedConnect(true), nats.MaxReconnects(-1), nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(reconnectWait), nats.PingInterval(pingInterval),
		// A frame replayed after an outage would be taken for news.
		nats.ReconnectBufSize(-1),
		// By default a frozen bus would block Publish, and its caller's loop, for a minute.
		nats.FlusherTimeout(pingInterval), nats.ReconnectOnFlusherError(),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			if !errors.Is(err, nats.ErrAuthorization) {
				warn("bus error", err)
			}
		}),
		// Only this handler is told of a refusal before the first connection.
		nats.ReconnectErrHandler(func(_ *nats.Conn, err error) {
			if errors.Is(err, nats.ErrAuthorization) {
				refused.Do(func() {
					config.Log.Warn("the bus refuses this service: give both the same --secret-file, or check the credentials in --nats-url")
				})
			}
		}),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			if err != nil {
				warn("lost the bus; reconnecting", err)
			}
		}),
		nats.NoCallbacksAfterClientClose(), nats.ClosedHandler(func(conn *nats.Conn) {
			c.lose(fmt.Errorf("the bus closed its connection for good, so this must start again: %w", cmp.Or(conn.LastError(), nats.ErrConnectionClosed)))
		}),
	)
	if config.Server != nil {
		options = append(options, nats.InProcessServer(config.Server.nats))
	}
	conn, err := nats.Connect(config.URL, options...)
	if _, malformed := errors.AsType[*url.Error](err); malformed {
		// The error would repeat the URL, and with it a password.
		return nil, errors.New("connect to the bus: want a URL such as nats://HOST:4222, with any signs in a password percent-encoded")
	}
	if err != nil {
		return nil, fmt.Errorf("connect to the bus: %w", err)
	}
	return conn, nil
}

// Connected reports whether the bus can be reached just now.
func (c *Conn) Connected() bool { return c.nats.IsConnected() }

// NATS returns the underlying connection.
func (c *Conn) NATS() *nats.Conn { return c.nats }

// Close leaves the bus, ends all subscriptions, and waits for their handlers.
func (c *Conn) Close() {
	c.nats.Close()
	shut := make(chan struct{})
	go func() {
		c.open.shut()
		close(shut)
	}()
	select {
	case <-shut:
	case <-time.After(closePatience):
		c.config.Log.Warn("left the bus with a handler still running")
	}
}

// Publish announces an event of this service. It is lost while the bus is away.
func (c *Conn) Publish(ctx context.Context, event string, payload proto.Message) {
	message := nats.NewMsg(c.subject(c.config.Service, event))
	if c.config.Telemetry.Tracing() && trace.SpanContextFromContext(ctx).IsValid() {
		ctx, span := c.config.Telemetry.Tracer().Start(ctx, "publish "+c.config.Service+"."+event, trace.WithSpanKind(trace.SpanKindProducer))
		defer span.End()
		c.config.Telemetry.Propagator().Inject(ctx, headers(message.Header))
	}
	var err error
	if message.Data, err = proto.Marshal(payload); err == nil {
		err = c.nats.PublishMsg(message)
	}
	if err != nil && c.Connected() && !errors.Is(err, nats.ErrConnectionClosed) {
		c.config.Log.Warn("event not published", "event", event, "error", err)
	}
}

// Subscribe calls handle, one event at a time, for each event of that name from
// another service of this node, until the connection is closed.
func Subscribe[T any, P interface {
	*T
	proto.Message
}](c *Conn, service, event string, handle func(context.Context, P)) error {
	_, err := Listen[T](c, service, event, handle)
	return err
}

// Listen is Subscribe for a handler that must end before the connection does. Once
// stop has returned, handle is not running and never will; so handle must not call it.
func Listen[T any, P interface {
	*T
	proto.Message
}](c *Conn, service, event string, handle func(context.Context, P)) (stop func(), err error) {
	receive := func(message *nats.Msg) {
		payload := P(new(T))
		if err := proto.Unmarshal(message.Data, payload); err != nil {
			c.config.Log.Warn("malformed event dropped", "subject", message.Subject, "error", err)
			return
		}
		ctx := c.config.Telemetry.Propagator().Extract(context.Background(), headers(message.Header))
		if trace.SpanContextFromContext(ctx).IsValid() {
			var span trace.Span
			ctx, span = c.config.Telemetry.Tracer().Start(ctx, "process "+service+"."+event, trace.WithSpanKind(trace.SpanKindConsumer))
			defer span.End()
		}
		handle(ctx, payload)
	}
	// The client's own Unsubscribe and Close do not wait for a handler.
	var listening gate
	subscription, err := c.nats.Subscribe(c.subject(service, event), func(message *nats.Msg) {
		c.open.pass(func() { listening.pass(func() { receive(message) }) })
	})
	if err == nil {
		err = subscription.SetPendingLimits(pendingEvents, pendingBytes)
	}
	if err != nil {
		return nil, fmt.Errorf("subscribe to %s.%s: %w", service, event, err)
	}
	return func() {
		_ = subscription.Unsubscribe() // fails only if it has ended already
		listening.shut()
	}, nil
}

func (c *Conn) subject(service, event string) string {
	return "larch." + c.config.Node + "." + service + "." + event
}

// headers adapts NATS headers, whose names are case-sensitive, to OpenTelemetry.
type headers nats.Header

func (h headers) Get(key string) string { return nats.Header(h).Get(key) }
func (h headers) Set(key, value string) { nats.Header(h).Set(key, value) }
func (h headers) Keys() (keys []string) {
	for key := range h {
		keys = append(keys, key)
	}
	return keys
}
