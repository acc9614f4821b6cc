package routed

import (
	"context"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

type probeService struct {
	larchv1.UnimplementedProbeServiceServer
	*node
}

func (s probeService) Ping(ctx context.Context, request *larchv1.PingRequest) (_ *larchv1.PingResponse, err error) {
	if request.To, err = parseNode(s.env.Protocol.Addresses, "to", request.GetTo()); err != nil {
		return nil, err
	}
	return call[*larchv1.PingResponse](ctx, s.node, feature{name: "ping", has: (*larchv1.Capabilities).GetPing}, request)
}

func (s probeService) Traceroute(ctx context.Context, request *larchv1.TracerouteRequest) (_ *larchv1.TracerouteResponse, err error) {
	if request.To, err = parseNode(s.env.Protocol.Addresses, "to", request.GetTo()); err != nil {
		return nil, err
	}
	need := feature{name: "traceroute", has: (*larchv1.Capabilities).GetTraceroute}
	if request.HopLimit != nil {
		need = feature{name: "traceroute with a hop limit", has: func(c *larchv1.Capabilities) bool { return c.GetTraceroute() && c.GetHopLimit() }}
	}
	return call[*larchv1.TracerouteResponse](ctx, s.node, need, request)
}
