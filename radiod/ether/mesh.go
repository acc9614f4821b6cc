package ether

import (
	"context"

	"google.golang.org/grpc"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

type meshService struct {
	larchv1.UnimplementedVirtualMeshServiceServer
	*world
}

func (m meshService) GetVirtualMesh(context.Context, *larchv1.GetVirtualMeshRequest) (*larchv1.VirtualMesh, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.describe(), nil
}

func (m meshService) SwitchStation(_ context.Context, request *larchv1.SwitchStationRequest) (*larchv1.VirtualMesh, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	p := m.find(request.GetName())
	if p == nil {
		return nil, m.unknown("name", request.GetName())
	}
	p.off = !request.GetOn()
	m.power(p)
	return m.describe(), nil
}

func (m meshService) SwitchLink(_ context.Context, request *larchv1.SwitchLinkRequest) (*larchv1.VirtualMesh, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	a, b := m.find(request.GetFrom()), m.find(request.GetTo())
	if a == nil {
		return nil, m.unknown("from", request.GetFrom())
	}
	if b == nil {
		return nil, m.unknown("to", request.GetTo())
	}
	found := false
	for _, l := range m.links {
		if l.from == a && l.to == b || l.from == b && l.to == a {
			l.off, found = !request.GetOn(), true
		}
	}
	if !found {
		return nil, core.Refuse(core.NotFound, "to", "there is no link between %q and %q", a.Name, b.Name)
	}
	m.medium.SetCut(a.id, b.id, !request.GetOn())
	return m.describe(), nil
}

func (m meshService) StreamTransmissions(_ *larchv1.StreamTransmissionsRequest, stream grpc.ServerStreamingServer[larchv1.VirtualTransmission]) error {
	return m.transmissions.Serve(stream, m.stop)
}

func (w *world) describe() *larchv1.VirtualMesh {
	described := &larchv1.VirtualMesh{SensitivityDbm: w.layout.SensitivityDBm, Loss: w.layout.Loss}
	for _, p := range w.places {
		described.Stations = append(described.Stations, &larchv1.VirtualStation{
			Name: p.Name, X: p.X, Y: p.Y, On: !p.off, Joined: p.stay != nil && p.stay.tuned,
		})
	}
	for _, l := range w.links {
		described.Links = append(described.Links, &larchv1.VirtualLink{From: l.from.Name, To: l.to.Name, Signal: signalToProto(l.signal), On: !l.off})
	}
	return described
}

func signalToProto(s mesh.Signal) *larchv1.Signal { return &larchv1.Signal{Rssi: s.RSSI, Snr: s.SNR} }
