package gateway

import (
	"github.com/larchmesh/larch/gateway/internal/api"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// mountEther shows the virtual air, if the node is on one.
func mountEther(s *server) (err error) {
	var ether *api.Backend
	if s.settings.Ether != "" {
		if ether, err = s.dial("ether", s.settings.Ether); err != nil {
			return err
		}
	}
	service := &larchv1.VirtualMeshService_ServiceDesc
	publish(s, service, ether, larchv1.NewVirtualMeshServiceClient, larchv1.RegisterVirtualMeshServiceHandlerClient)
	if ether == nil {
		s.api.Refuse(service, core.Refuse(core.NotFound, "", "this node is not on virtual air, or its gateway was not given --ether"))
	}
	return nil
}
