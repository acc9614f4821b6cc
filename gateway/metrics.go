package gateway

import (
	"context"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/larchmesh/larch/gateway/internal/access"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func mountMetrics(s *server) error {
	s.metrics = prometheus.NewRegistry()
	s.metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), statusCollector{s})
	s.handleGet("/metrics", access.Read, promhttp.HandlerFor(s.metrics, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError}).ServeHTTP)
	return nil
}

// statusCollector asks the services at each scrape. One that is away adds
// nothing but its larch_service_up.
type statusCollector struct{ *server }

// Describe sends nothing, as the services choose their counters' names.
func (statusCollector) Describe(chan<- *prometheus.Desc) {}

func (c statusCollector) Collect(metrics chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(untraced(c.ctx), statusTimeout)
	defer cancel()
	var asked sync.WaitGroup
	for _, collect := range []func(context.Context, samples){c.services, c.node, c.topology, c.radio, c.mac, c.directory} {
		asked.Go(func() { collect(ctx, metrics) })
	}
	asked.Wait()
}

func (c statusCollector) services(_ context.Context, out samples) {
	out.add(prometheus.GaugeValue, "info", "The node's name, protocol and version.", 1,
		prometheus.Labels{"node": c.env.Node, "protocol": c.env.Protocol.Name, "version": c.env.Version})
	out.gauge("followers", "Open streams of the API.", float64(c.guard.Followers()))
	for _, service := range c.health() {
		out.add(prometheus.GaugeValue, "service_up", "Whether the service answers.", oneIf(service.GetServing()), prometheus.Labels{"service": service.GetName()})
	}
}

func (c statusCollector) node(ctx context.Context, out samples) {
	node, err := larchv1.NewRoutedServiceClient(c.routed).GetNode(ctx, &larchv1.GetNodeRequest{})
	if err != nil {
		return
	}
	out.gauge("joined", "Whether the node has a place in a mesh.", oneIf(node.GetJoined()))
	out.gauge("neighbors", "Neighbours that the node can send to.", float64(node.GetNeighbors()))
	out.gauge("outbox_messages", "Messages that the node is still trying to deliver.", float64(node.GetOutbox()))
	out.gauge("outbox_limit_messages", "The most that the outbox holds.", float64(node.GetOutboxLimit()))
	out.gauge("uptime_seconds", "How long routed has been running.", node.GetUptime().AsDuration().Seconds())
}

func (c statusCollector) topology(ctx context.Context, out samples) {
	topology, err := larchv1.NewNodeServiceClient(c.api).GetTopology(ctx, &larchv1.GetTopologyRequest{})
	if err != nil {
		return
	}
	out.gauge("routes", "Routes that the node knows.", float64(len(topology.GetRoutes())))
	out.counters("router", topology.GetCounters())
	if tree := topology.GetTree(); tree != nil {
		out.gauge("tree_depth", "Hops to the root.", float64(tree.GetDepth()))
		out.gauge("tree_nodes", "Nodes in the tree.", float64(tree.GetTreeSize()))
		out.gauge("subtree_nodes", "This node and all below it.", float64(tree.GetSubtreeSize()))
	}
}

func (c statusCollector) radio(ctx context.Context, out samples) {
	radio, err := larchv1.NewRadioServiceClient(c.api).GetRadio(ctx, &larchv1.GetRadioRequest{})
	if err != nil {
		return
	}
	out.gauge("duty_limit_ratio", "The share of an hour that the radio may transmit.", radio.GetDuty().GetLimit())
	out.gauge("duty_used_seconds", "Time on air in the last hour.", radio.GetDuty().GetUsed().AsDuration().Seconds())
	out.gauge("duty_left_seconds", "Time on air that is left now.", radio.GetDuty().GetLeft().AsDuration().Seconds())
	out.gauge("channel_load_ratio", "The share of the last minute that the channel was in use.", radio.GetChannelLoad())
	out.counters("radio", radio.GetCounters())
}

func (c statusCollector) mac(ctx context.Context, out samples) {
	mac, err := larchv1.NewNodeServiceClient(c.api).GetMacStatus(ctx, &larchv1.GetMacStatusRequest{})
	if err != nil {
		return
	}
	out.gauge("queue_frames", "Frames waiting for the channel.", float64(mac.GetQueueLength()))
	out.gauge("queue_limit_frames", "The most frames that may wait.", float64(mac.GetQueueLimit()))
	out.counters("mac", mac.GetCounters())
}

func (c statusCollector) directory(ctx context.Context, out samples) {
	directory, err := c.directoryStatus(ctx, &larchv1.GetDirectoryStatusRequest{})
	if err != nil {
		return
	}
	out.gauge("directory_records", "Records that the node holds.", float64(len(directory.GetEntries())))
	out.gauge("directory_published", "Whether the node's present place is published.", oneIf(directory.GetPublished()))
	out.gauge("directory_lookups", "Lookups in progress.", float64(directory.GetPendingLookups()))
	out.counters("directory", directory.GetCounters())
}

type samples chan<- prometheus.Metric

func (s samples) add(kind prometheus.ValueType, name, help string, value float64, labels prometheus.Labels) {
	if metric, err := prometheus.NewConstMetric(prometheus.NewDesc("larch_"+name, help, nil, labels), kind, value); err == nil {
		s <- metric
	}
}

func (s samples) gauge(name, help string, value float64) {
	s.add(prometheus.GaugeValue, name, help, value, nil)
}

func (s samples) counters(owner string, counters []*larchv1.Counter) {
	for _, counter := range counters {
		s.add(prometheus.CounterValue, owner+"_events_total", "What the "+owner+" has counted since it started.",
			float64(counter.GetValue()), prometheus.Labels{"event": counter.GetName()})
	}
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
