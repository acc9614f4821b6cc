package gateway

import (
	"context"
	"flag"

	"github.com/larchmesh/larch/gateway/internal/api"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func init() {
	extensions = append(extensions, func(*flag.FlagSet) mount {
		return func(s *server) error {
			const off = "Wi-Fi management is off"
			publish(s, &larchv1.WifiService_ServiceDesc, nil, larchv1.NewWifiServiceClient, larchv1.RegisterWifiServiceHandlerClient)
			s.api.Refuse(&larchv1.WifiService_ServiceDesc, core.Refuse(core.Precondition, "", off))
			api.Handle(s.api, larchv1.WifiService_GetWifi_FullMethodName, func(context.Context, *larchv1.GetWifiRequest) (*larchv1.Wifi, error) {
				return &larchv1.Wifi{Reason: off}, nil
			})
			return nil
		}
	})
}
