package gateway

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/larchmesh/larch/gateway/internal/access"
	"github.com/larchmesh/larch/gateway/internal/metrics"
)

// maxScrapes bounds the scrapes in progress, as each asks every service.
const maxScrapes = 8

func mountMetrics(s *server) error {
	node := metrics.Node{
		Name: s.env.Node, Protocol: s.env.Protocol.Name, Version: s.env.Version,
		Radiod: s.radiod, Syncd: s.syncd, Routed: s.routed, Health: s.health, Followers: s.guard.Followers,
		Context: func() (context.Context, context.CancelFunc) { return context.WithTimeout(s.ctx, statusTimeout) },
	}
	if s.dhtd != nil {
		node.Dhtd = s.dhtd
	}
	producer := metrics.NewProducer(node)

	s.metrics = prometheus.NewRegistry()
	s.metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	if err := producer.Register(s.metrics); err != nil {
		return err
	}
	s.handleGet("/metrics", access.Read, promhttp.HandlerFor(s.metrics, promhttp.HandlerOpts{
		ErrorHandling: promhttp.ContinueOnError, MaxRequestsInFlight: maxScrapes,
		// A compressor costs a megabyte or more of a small board's memory.
		DisableCompression: true,
	}).ServeHTTP)

	stop, err := s.env.Telemetry.ExportMetrics(s.ctx, producer)
	if err != nil {
		return err
	}
	s.onStop(func() error { stop(); return nil })
	return nil
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
