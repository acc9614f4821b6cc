package classic

import (
	"context"
	"net/http"

	"github.com/larchmesh/larch/gateway/internal/wifi"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// A network has each field twice: the devices write the names in capitals, and
// their documentation does not.
type network struct {
	SSID            string `json:"ssid"`
	Password        string `json:"password"`
	AP              bool   `json:"ap"`
	CapitalSSID     string `json:"SSID"`
	CapitalPassword string `json:"PASSWORD"`
	CapitalAP       bool   `json:"AP"`
}

type connection struct {
	SSID string `json:"ssid"`
	IPv4 string `json:"ipv4"`
}

func (s *server) wifiState(ctx context.Context) (*larchv1.Wifi, error) {
	state, err := s.wifi.GetWifi(ctx, &larchv1.GetWifiRequest{})
	if err == nil && !state.GetEnabled() {
		return nil, core.Refuse(core.Precondition, "", "%s", state.GetReason())
	}
	return state, err
}

func (s *server) listNetworks(_ http.ResponseWriter, r *http.Request) (any, error) {
	state, err := s.wifiState(r.Context())
	networks := []network{}
	for _, n := range state.GetNetworks() {
		networks = append(networks, network{n.GetSsid(), n.GetPassword(), n.GetAccessPoint(), n.GetSsid(), n.GetPassword(), n.GetAccessPoint()})
	}
	return struct {
		Networks []network  `json:"networks"`
		Current  connection `json:"current"`
	}{networks, connection{state.GetCurrent().GetSsid(), state.GetCurrent().GetIpv4()}}, err
}

func (s *server) putNetwork(w http.ResponseWriter, r *http.Request) (any, error) {
	f, err := read(w, r, "network", "ssid", "password", "ap")
	if err != nil {
		return nil, err
	}
	request := &larchv1.PutWifiNetworkRequest{Ssid: required(f, "ssid", text), Password: optional(f, "password", text)}
	accessPoint := changed(f, "ap", boolean)
	if f.err != nil {
		return nil, f.err
	}
	s.changing.Lock()
	defer s.changing.Unlock()
	state, err := s.wifiState(r.Context())
	if err != nil {
		return nil, err
	}
	for _, saved := range state.GetNetworks() {
		if saved.GetSsid() != request.GetSsid() {
			continue
		}
		// As on the devices, this route does not overwrite a password.
		if request.GetPassword() != saved.GetPassword() && request.GetPassword() != wifi.Mask {
			return nil, core.Refuse(core.Exists, "ssid", "%q is saved already: delete it first, or change it with PUT /v1/wifi/networks", saved.GetSsid())
		}
		request.AccessPoint = saved.GetAccessPoint()
	}
	if accessPoint != nil {
		request.AccessPoint = *accessPoint
	}
	_, err = s.wifi.PutWifiNetwork(r.Context(), request)
	return nil, err
}

func (s *server) deleteNetwork(w http.ResponseWriter, r *http.Request) (any, error) {
	ssid, err := readName(w, r, "ssid")
	if err != nil {
		return nil, err
	}
	_, err = s.wifi.DeleteWifiNetwork(r.Context(), &larchv1.DeleteWifiNetworkRequest{Ssid: ssid})
	return nil, err
}
