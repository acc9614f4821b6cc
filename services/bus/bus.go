// Package bus carries a node's events over NATS, as protobuf on the subjects
// larch.<node>.<service>.<event>. Events may be lost, as frames may: whatever
// must not be is in its owner's store first.
package bus

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"time"

	"github.com/nats-io/nats.go"
	"go.opentelemetry.io/otel/trace"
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
}

// A Conn is one service's connection to the bus. It is safe for concurrent use.
type Conn struct {
	config Config
	nats   *nats.Conn
}

// Connect joins the bus. It does not wait for a server that is not up yet, and
// reconnects for ever.
func Connect(config Config) (*Conn, error) {
	if err := CheckNodeName(config.Node); err != nil {
		return nil, err
	}
	options := []nats.Option{
		nats.Name(config.Node + " " + config.Service), nats.Token(config.Secret),
		nats.RetryOnFailedConnect(true), nats.MaxReconnects(-1), nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(reconnectWait), nats.PingInterval(pingInterval),
		// A frame replayed after an outage would be taken for news.
		nats.ReconnectBufSize(-1),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { config.Log.Warn("bus error", "error", err) }),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			if err != nil {
				config.Log.Warn("lost the bus; reconnecting", "error", err)
			}
		}),
	}
	if config.Server != nil {
		options = append(options, nats.InProcessServer(config.Server.nats))
	}
	conn, err := nats.Connect(config.URL, options...)
	if err != nil {
		return nil, fmt.Errorf("connect to the bus: %w", err)
	}
	return &Conn{config: config, nats: conn}, nil
}

// Connected reports whether the bus can be reached just now.
func (c *Conn) Connected() bool { return c.nats.IsConnected() }

// NATS returns the underlying connection.
func (c *Conn) NATS() *nats.Conn { return c.nats }

// Close leaves the bus and ends all subscriptions.
func (c *Conn) Close() { c.nats.Close() }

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
	subscription, err := c.nats.Subscribe(c.subject(service, event), func(message *nats.Msg) {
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
	})
	if err != nil {
		return fmt.Errorf("subscribe to %s.%s: %w", service, event, err)
	}
	return subscription.SetPendingLimits(pendingEvents, pendingBytes)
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
