package telemetry

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
)

const (
	// At a stop, the last spans get this long to reach a collector that took the
	// batch before, and this long for one that has yet to be tried.
	provenPatience  = time.Second
	untriedPatience = 250 * time.Millisecond
)

// A courier watches one signal's exports. It logs when they begin to fail and
// when they work again, where the SDK would print every failure itself.
type courier struct {
	signal string

	mu      sync.Mutex
	log     *slog.Logger
	since   time.Time // when the export in progress began
	proven  bool
	failing bool
}

func (c *courier) logTo(log *slog.Logger) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.log = log
}

// carry runs an export, which ends with life at the latest.
func (c *courier) carry(ctx, life context.Context, export func(context.Context) error) {
	if life.Err() != nil {
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(life, cancel)()
	c.mu.Lock()
	c.since = time.Now()
	c.mu.Unlock()

	err := export(ctx)

	c.mu.Lock()
	defer c.mu.Unlock()
	switch failing := err != nil; {
	case failing == c.failing || c.log == nil || life.Err() != nil:
	case failing:
		c.log.Warn("the collector does not take "+c.signal+", which are dropped until it does; OTEL_"+
			strings.ToUpper(c.signal)+"_EXPORTER=none stops trying", "error", err)
	default:
		c.log.Info("the collector takes " + c.signal + " again")
	}
	c.since, c.proven, c.failing = time.Time{}, err == nil, err != nil
}

// patience returns how long a stop may wait for the collector.
func (c *courier) patience() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	patience := untriedPatience
	if c.failing {
		return 0
	} else if c.proven {
		patience = provenPatience
	}
	if !c.since.IsZero() {
		patience -= time.Since(c.since)
	}
	return patience
}

// A spanExporter is the last stop of every span.
type spanExporter struct {
	sdktrace.SpanExporter
	courier
	node    string
	life    context.Context
	abandon context.CancelFunc
}

func (e *spanExporter) ExportSpans(ctx context.Context, spans []sdktrace.ReadOnlySpan) error {
	edited := make([]sdktrace.ReadOnlySpan, len(spans))
	for i, span := range spans {
		if span.InstrumentationScope().Name == scope {
			edited[i] = ownSpan{span, e.node}
		} else {
			edited[i] = librarySpan{span}
		}
	}
	e.carry(ctx, e.life, func(ctx context.Context) error { return e.SpanExporter.ExportSpans(ctx, edited) })
	return nil
}

// An ownSpan has its node in its name, since viewers list only service and name.
type ownSpan struct {
	sdktrace.ReadOnlySpan
	node string
}

func (s ownSpan) Name() string { return s.ReadOnlySpan.Name() + " @ " + s.node }

// A librarySpan is one of HTTP or gRPC. It loses the URL and the error's text,
// which may repeat what the caller sent. The route and the status code stay.
type librarySpan struct{ sdktrace.ReadOnlySpan }

func (s librarySpan) Status() sdktrace.Status {
	return sdktrace.Status{Code: s.ReadOnlySpan.Status().Code}
}

func (s librarySpan) Attributes() []attribute.KeyValue {
	return slices.DeleteFunc(slices.Clone(s.ReadOnlySpan.Attributes()), func(a attribute.KeyValue) bool {
		return a.Key == "url.path" || a.Key == "url.query" || a.Key == "url.full"
	})
}
