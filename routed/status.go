package routed

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

type routedService struct {
	larchv1.UnimplementedRoutedServiceServer
	*node
}

func (s routedService) GetNode(ctx context.Context, _ *larchv1.GetNodeRequest) (*larchv1.Node, error) {
	return onLoop(ctx, s.node, func() (*larchv1.Node, error) {
		now := s.archive.Now()
		topology := s.router.Topology(now)
		length, limit := s.engine.Outbox()
		node := &larchv1.Node{
			Address: string(s.router.Address()), Protocol: s.env.Protocol.Name, Name: s.env.Node, Version: s.env.Version,
			PublicKey: s.key.Public().(ed25519.PublicKey), Capabilities: s.env.Protocol.Capabilities(), Joined: topology.GetJoined(),
			Outbox: uint32(length), OutboxLimit: uint32(limit), Uptime: durationpb.New(now.Sub(s.started)), Warnings: s.troubles(),
		}
		for _, neighbor := range topology.GetNeighbors() {
			if neighbor.GetUsable() {
				node.Neighbors++
			}
		}
		return node, nil
	})
}

// troubles lists what the operator should know.
func (n *node) troubles() (troubles []string) {
	if err := n.archive.Problem(); err != nil {
		troubles = append(troubles, fmt.Sprintf("messages can be relayed, but neither sent nor received: %v", err))
	}
	if length, limit := n.engine.Outbox(); length >= limit {
		troubles = append(troubles, fmt.Sprintf("the outbox is full (%d messages)", length))
	}
	if problem := n.syncd.Problem(); problem != "" {
		troubles = append(troubles, "frames cannot be sent: "+problem)
	}
	if n.dhtd != nil && !n.dhtd.Up() {
		troubles = append(troubles, "nodes cannot be looked up: dhtd does not answer")
	}
	if len(n.parked) > 0 {
		troubles = append(troubles, fmt.Sprintf("messages that wait for another protocol, such as %s: %d", n.parked[0].protocol, len(n.parked)))
	}
	return troubles
}

func (s routedService) GetTopology(ctx context.Context, _ *larchv1.GetTopologyRequest) (*larchv1.Topology, error) {
	return onLoop(ctx, s.node, func() (*larchv1.Topology, error) {
		topology := new(larchv1.Topology)
		proto.Merge(topology, s.router.Topology(s.archive.Now()))
		return topology, nil
	})
}

func (s routedService) GetDeliveryStats(ctx context.Context, _ *larchv1.GetDeliveryStatsRequest) (*larchv1.DeliveryStats, error) {
	return onLoop(ctx, s.node, func() (*larchv1.DeliveryStats, error) {
		response := &larchv1.DeliveryStats{
			Accepted: s.stats.accepted, Sent: s.stats.sent, Delivered: s.stats.delivered, Failed: s.stats.failed,
			Cancelled: s.stats.cancelled, Received: s.stats.received,
			LatencySumSeconds: s.stats.latencySeconds, WriteFailures: s.archive.Failures(),
		}
		for i, bound := range latencyBounds {
			response.Latency = append(response.Latency, &larchv1.LatencyBucket{AtMost: durationpb.New(bound), Count: s.stats.within[i]})
		}
		return response, nil
	})
}

// latencyBounds run from one fast hop to the default deadline.
var latencyBounds = [...]time.Duration{
	500 * time.Millisecond, time.Second, 2 * time.Second, 5 * time.Second, 10 * time.Second, 30 * time.Second,
	time.Minute, 2 * time.Minute, 5 * time.Minute, 15 * time.Minute, time.Hour, 6 * time.Hour, day,
}

// stats counts what has become of messages in this run.
type stats struct {
	accepted, sent, delivered, failed, cancelled, received uint64

	within         [len(latencyBounds)]uint64
	latencySeconds float64
}

func (s *stats) ended(state larchv1.MessageState, after time.Duration) {
	switch state {
	case larchv1.MessageState_MESSAGE_STATE_SENT:
		s.sent++
	case larchv1.MessageState_MESSAGE_STATE_FAILED:
		s.failed++
	case larchv1.MessageState_MESSAGE_STATE_CANCELLED:
		s.cancelled++
	case larchv1.MessageState_MESSAGE_STATE_DELIVERED:
		s.delivered++
		s.latencySeconds += after.Seconds()
		for i, bound := range latencyBounds {
			if after <= bound {
				s.within[i]++
			}
		}
	}
}
