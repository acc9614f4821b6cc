package routed

import (
	"context"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

var (
	readFloodConfig   = feature{name: "flood settings", only: "flood"}
	changeFloodConfig = feature{name: "flood settings", only: "flood", writes: true}
	floodQueue        = feature{name: "flood queue", only: "flood"}
)

type floodService struct {
	larchv1.UnimplementedFloodServiceServer
	*node
}

func (s floodService) GetFloodConfig(ctx context.Context, request *larchv1.GetFloodConfigRequest) (*larchv1.FloodConfig, error) {
	return call[*larchv1.FloodConfig](ctx, s.node, readFloodConfig, request)
}

func (s floodService) UpdateFloodConfig(ctx context.Context, request *larchv1.UpdateFloodConfigRequest) (*larchv1.FloodConfig, error) {
	return call[*larchv1.FloodConfig](ctx, s.node, changeFloodConfig, request)
}

func (s floodService) DumpFloodQueue(ctx context.Context, request *larchv1.DumpFloodQueueRequest) (*larchv1.DumpFloodQueueResponse, error) {
	return call[*larchv1.DumpFloodQueueResponse](ctx, s.node, floodQueue, request)
}

func (s floodService) ClearFloodQueue(ctx context.Context, request *larchv1.ClearFloodQueueRequest) (*larchv1.ClearFloodQueueResponse, error) {
	return call[*larchv1.ClearFloodQueueResponse](ctx, s.node, floodQueue, request)
}
