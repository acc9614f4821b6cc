// Package metrics turns the status of a node's services into OpenTelemetry
// metrics. It asks them at each collection, so an unwatched node spends nothing.
package metrics

import (
	"context"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	otelprometheus "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/sdk/instrumentation"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	"google.golang.org/grpc"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// A Node is what there is to ask.
type Node struct {
	Name, Protocol, Version string
	// Dhtd is nil if the protocol has no directory.
	Radiod, Syncd, Routed, Dhtd grpc.ClientConnInterface
	Health                      func() []*larchv1.ServiceHealth
	Followers                   func() int
	// Context bounds one collection.
	Context func() (context.Context, context.CancelFunc)
}

// A source adds what one call tells. If the call fails it adds nothing, and
// larch.service.up says why.
type source func(Node, context.Context, *sheet)

var sources = [...]source{
	Node.services, Node.node, Node.topology, Node.delivery, Node.sensors, Node.radio, Node.frames, Node.mac, Node.directory,
}

// A Producer yields a node's metrics. It is safe for concurrent use.
type Producer struct {
	node Node
	runs [len(sources)]run
}

// NewProducer returns a producer.
func NewProducer(node Node) *Producer { return &Producer{node: node} }

// Produce asks all services at once. It never fails.
func (p *Producer) Produce(context.Context) ([]metricdata.ScopeMetrics, error) {
	ctx, cancel := p.node.Context()
	defer cancel()
	var sheets [len(sources)]sheet
	var asked sync.WaitGroup
	for i, collect := range sources {
		asked.Go(func() {
			collect(p.node, ctx, &sheets[i])
			p.runs[i].stamp(&sheets[i], time.Now())
		})
	}
	asked.Wait()
	scope := metricdata.ScopeMetrics{Scope: instrumentation.Scope{Name: "github.com/larchmesh/larch"}}
	for _, s := range sheets {
		scope.Metrics = append(scope.Metrics, s.metrics...)
	}
	return []metricdata.ScopeMetrics{scope}, nil
}

// Register has a Prometheus registry gather the metrics.
func (p *Producer) Register(registry prometheus.Registerer) error {
	reader, err := otelprometheus.New(otelprometheus.WithRegisterer(registry), otelprometheus.WithProducer(p),
		otelprometheus.WithoutScopeInfo(), otelprometheus.WithoutTargetInfo())
	if err == nil {
		sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader)) // a reader works only once it has one
	}
	return err
}
