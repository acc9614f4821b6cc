package gateway

import (
	"flag"

	"github.com/larchmesh/larch/gateway/internal/api"
	"github.com/larchmesh/larch/gateway/internal/wifi"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func init() {
	extensions = append(extensions, func(flags *flag.FlagSet) mount {
		enabled := flags.Bool("wifi", false, "let the API manage the host's Wi-Fi, through NetworkManager")
		bus := flags.String("wifi-bus", "", "the D-Bus `address` of NetworkManager, such as unix:path=/run/dbus/system_bus_socket; by default the system bus")
		return func(s *server) error {
			manager := &wifi.Manager{Enabled: *enabled, Bus: *bus}
			publish(s, &larchv1.WifiService_ServiceDesc, nil, larchv1.NewWifiServiceClient, larchv1.RegisterWifiServiceHandlerClient)
			api.Handle(s.api, larchv1.WifiService_GetWifi_FullMethodName, manager.GetWifi)
			api.Handle(s.api, larchv1.WifiService_PutWifiNetwork_FullMethodName, manager.PutWifiNetwork)
			api.Handle(s.api, larchv1.WifiService_DeleteWifiNetwork_FullMethodName, manager.DeleteWifiNetwork)
			return nil
		}
	})
}
