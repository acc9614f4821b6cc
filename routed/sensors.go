package routed

import (
	"context"

	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/envelope"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

type sensorService struct {
	larchv1.UnimplementedSensorServiceServer
	*node
}

func (s sensorService) ListSensors(_ context.Context, request *larchv1.ListSensorsRequest) (_ *larchv1.ListSensorsResponse, err error) {
	if request.GetAddress() != "" {
		if request.Address, err = parseNode(s.env.Protocol.Addresses, "address", request.GetAddress()); err != nil {
			return nil, err
		}
	}
	page, err := s.archive.Sensors(request)
	return page, storeStatus(err)
}

func (s sensorService) ListSensorValues(_ context.Context, request *larchv1.ListSensorValuesRequest) (_ *larchv1.ListSensorValuesResponse, err error) {
	if request.Address, err = parseNode(s.env.Protocol.Addresses, "address", request.GetAddress()); err != nil {
		return nil, err
	}
	if !envelope.ValidReadingName(request.GetName()) {
		return nil, core.Refuse(core.Invalid, "name", "%q is not a reading's name: want a letter, then up to 31 letters, digits, dots, dashes and underscores", request.GetName())
	}
	page, err := s.archive.History(request)
	return page, storeStatus(err)
}
