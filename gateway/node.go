package gateway

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/gateway/internal/access"
	"github.com/larchmesh/larch/gateway/internal/api"
	"github.com/larchmesh/larch/gateway/internal/rest"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	// statusTimeout keeps a service that hangs from hanging the others' status.
	statusTimeout = 3 * time.Second
	// healthLifetime spares the services a round of checks for every read.
	healthLifetime = 250 * time.Millisecond
)

func mountNode(s *server) error {
	publish(s, &larchv1.NodeService_ServiceDesc, nil, larchv1.NewNodeServiceClient, larchv1.RegisterNodeServiceHandlerClient)
	routed, health := larchv1.NewRoutedServiceClient(s.routed), &healthCache{server: s}
	api.Handle(s.api, larchv1.NodeService_GetNode_FullMethodName, func(ctx context.Context, request *larchv1.GetNodeRequest) (*larchv1.Node, error) {
		node, err := routed.GetNode(ctx, request)
		if err != nil {
			return nil, err
		}
		node.Services = health.get()
		if node.GetProtocol() != s.env.Protocol.Name {
			node.Warnings = append(node.Warnings, fmt.Sprintf("the gateway is set to %s and routed to %s: give both the same --protocol", s.env.Protocol.Name, node.GetProtocol()))
		}
		return node, nil
	})
	api.Handle(s.api, larchv1.NodeService_GetTopology_FullMethodName, func(ctx context.Context, request *larchv1.GetTopologyRequest) (*larchv1.Topology, error) {
		return routed.GetTopology(ctx, request)
	})
	api.Handle(s.api, larchv1.NodeService_GetMacStatus_FullMethodName, func(ctx context.Context, request *larchv1.GetMacStatusRequest) (*larchv1.MacStatus, error) {
		return larchv1.NewSyncdServiceClient(s.syncd).GetMacStatus(ctx, request)
	})
	api.Handle(s.api, larchv1.NodeService_GetDirectoryStatus_FullMethodName, s.directoryStatus)

	s.handleGet("/healthz", access.Public, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	s.handleGet("/readyz", access.Public, func(w http.ResponseWriter, r *http.Request) {
		if err := s.ready(r.Context()); err != nil {
			rest.WriteError(w, err)
			return
		}
		fmt.Fprintln(w, "ready")
	})
	return nil
}

func (s *server) directoryStatus(ctx context.Context, request *larchv1.GetDirectoryStatusRequest) (*larchv1.DirectoryStatus, error) {
	if s.dhtd != nil {
		return larchv1.NewDhtdServiceClient(s.dhtd).GetDirectoryStatus(ctx, request)
	}
	hint := ""
	for _, protocol := range s.env.Protocols {
		if protocol.UsesDirectory {
			hint = "; " + protocol.Name + " has one"
		}
	}
	return nil, core.Refuse(core.Unsupported, "", "%s has no directory%s", s.env.Protocol.Name, hint)
}

// ready says why a send would be refused. Only routed need be up for that: what
// it accepts waits on disk for the radio.
func (s *server) ready(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(untraced(ctx), statusTimeout)
	defer cancel()
	node, err := larchv1.NewRoutedServiceClient(s.routed).GetNode(ctx, &larchv1.GetNodeRequest{})
	if err != nil {
		return status.Error(codes.Unavailable, status.Convert(err).Message())
	}
	// routed stops serving while its outbox or its disk is full.
	if health := check(ctx, s.routed); !health.GetServing() {
		return status.Error(codes.Unavailable, cmp.Or(strings.Join(node.GetWarnings(), "; "), health.GetProblem()))
	}
	return nil
}

// untraced marks a poll as not sampled, so that no service starts a trace for it.
func untraced(ctx context.Context) context.Context {
	return trace.ContextWithRemoteSpanContext(ctx, trace.NewSpanContext(trace.SpanContextConfig{TraceID: trace.TraceID{1}, SpanID: trace.SpanID{1}}))
}

func check(ctx context.Context, backend *api.Backend) *larchv1.ServiceHealth {
	health := &larchv1.ServiceHealth{Name: backend.Name}
	reply, err := grpc_health_v1.NewHealthClient(backend).Check(ctx, &grpc_health_v1.HealthCheckRequest{})
	switch {
	case status.Code(err) == codes.DeadlineExceeded:
		health.Problem = fmt.Sprintf("%s does not answer within %s", backend.Name, statusTimeout)
	case err != nil:
		health.Problem = status.Convert(err).Message()
	case reply.GetStatus() != grpc_health_v1.HealthCheckResponse_SERVING:
		health.Problem = backend.Name + " is running but cannot do its work; its log and its warnings say why"
	default:
		health.Serving = true
	}
	return health
}

type healthCache struct {
	server *server

	mu       sync.Mutex
	services []*larchv1.ServiceHealth
	checked  time.Time
}

// get returns the health of each service and the bus. The result is shared.
func (c *healthCache) get() []*larchv1.ServiceHealth {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.checked) >= healthLifetime {
		c.services, c.checked = c.server.health(), time.Now()
	}
	return c.services
}

func (s *server) health() []*larchv1.ServiceHealth {
	ctx, cancel := context.WithTimeout(s.ctx, statusTimeout)
	defer cancel()
	backends := []*api.Backend{s.radiod, s.syncd, s.routed}
	if s.dhtd != nil {
		backends = append(backends, s.dhtd)
	}
	services := make([]*larchv1.ServiceHealth, len(backends))
	var checks sync.WaitGroup
	for i, backend := range backends {
		checks.Go(func() { services[i] = check(ctx, backend) })
	}
	checks.Wait()
	bus := &larchv1.ServiceHealth{Name: "bus", Serving: s.env.Bus.Connected()}
	if !bus.GetServing() {
		bus.Problem = "the bus is not running, or refuses the gateway"
	}
	return append(services, bus)
}
