// Package wifi manages the host's Wi-Fi profiles through NetworkManager. It
// stores nothing itself, and never reads a password back.
package wifi

import (
	"cmp"
	"context"
	"encoding/hex"
	"slices"
	"strings"
	"sync"

	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	// Mask stands for a saved password, in replies and in requests.
	Mask = "********"

	maxNetworks  = 64
	maxSSIDBytes = 32
	// WPA takes a passphrase, or the key that it hashes to.
	minPassphrase, maxPassphrase = 8, 63
	keyDigits                    = 64
)

// A Manager implements the Wi-Fi service. It is safe for concurrent use.
type Manager struct {
	Enabled bool
	// Bus is NetworkManager's D-Bus address; empty means the system bus.
	Bus string

	// changing keeps two callers from both adding the one access point.
	changing sync.Mutex
}

// GetWifi returns the state of Wi-Fi, or the reason that there is none to show.
func (m *Manager) GetWifi(ctx context.Context, _ *larchv1.GetWifiRequest) (*larchv1.Wifi, error) {
	state := &larchv1.Wifi{Enabled: true}
	err := m.with(ctx, func(nm *networkManager, saved []profile) (err error) {
		for _, p := range saved {
			state.Networks = append(state.Networks, p.describe())
		}
		state.Current, err = nm.current(saved)
		return err
	})
	if err != nil {
		return &larchv1.Wifi{Reason: status.Convert(err).Message()}, nil
	}
	slices.SortStableFunc(state.Networks, func(a, b *larchv1.WifiNetwork) int { return cmp.Compare(a.GetSsid(), b.GetSsid()) })
	state.Networks = slices.CompactFunc(state.Networks, func(a, b *larchv1.WifiNetwork) bool { return a.GetSsid() == b.GetSsid() })
	return state, nil
}

// PutWifiNetwork saves a network, or changes every profile with its SSID.
func (m *Manager) PutWifiNetwork(ctx context.Context, request *larchv1.PutWifiNetworkRequest) (*larchv1.WifiNetwork, error) {
	m.changing.Lock()
	defer m.changing.Unlock()
	ssid, password, accessPoint := request.GetSsid(), request.GetPassword(), request.GetAccessPoint()
	var result *larchv1.WifiNetwork
	err := m.with(ctx, func(nm *networkManager, saved []profile) error {
		profiles := named(saved, ssid)
		if err := check(request, saved, len(profiles) == 0); err != nil {
			return err
		}
		if len(profiles) == 0 {
			profiles = []profile{newProfile(ssid)}
		}
		for _, p := range profiles {
			changed, err := p.change(password, accessPoint)
			if err == nil && changed {
				err = nm.save(p)
			}
			if err != nil {
				return err
			}
		}
		result = profiles[0].describe()
		return nil
	})
	return result, err
}

// DeleteWifiNetwork removes every profile with an SSID.
func (m *Manager) DeleteWifiNetwork(ctx context.Context, request *larchv1.DeleteWifiNetworkRequest) (*larchv1.DeleteWifiNetworkResponse, error) {
	m.changing.Lock()
	defer m.changing.Unlock()
	return &larchv1.DeleteWifiNetworkResponse{}, m.with(ctx, func(nm *networkManager, saved []profile) error {
		profiles := named(saved, request.GetSsid())
		switch {
		case request.GetSsid() == "":
			return core.Refuse(core.Invalid, "ssid", "it is empty")
		case len(profiles) == 0:
			return core.Refuse(core.NotFound, "ssid", "there is no saved network %.64q", request.GetSsid())
		}
		for _, p := range profiles {
			if err := nm.remove(p); err != nil {
				return err
			}
		}
		return nil
	})
}

// with connects anew for each call: calls are rare, and the bus or
// NetworkManager may have restarted since the last.
func (m *Manager) with(ctx context.Context, use func(*networkManager, []profile) error) error {
	if !m.Enabled {
		return core.Refuse(core.Precondition, "", "Wi-Fi management is off: start the gateway with --wifi to enable it")
	}
	ctx, hangUp := context.WithTimeout(ctx, patience)
	defer hangUp()
	nm, err := connect(ctx, m.Bus)
	if err != nil {
		return err
	}
	saved, err := nm.profiles()
	if err != nil {
		return err
	}
	return use(nm, saved)
}

func named(profiles []profile, ssid string) []profile {
	return slices.DeleteFunc(slices.Clone(profiles), func(p profile) bool { return p.ssid() != ssid })
}

func check(request *larchv1.PutWifiNetworkRequest, saved []profile, isNew bool) error {
	ssid, password := request.GetSsid(), request.GetPassword()
	switch {
	case isNew && (ssid == "" || len(ssid) > maxSSIDBytes):
		return core.Refuse(core.Invalid, "ssid", "it has %d bytes: want 1 to %d", len(ssid), maxSSIDBytes)
	case isNew && password == Mask:
		return core.Refuse(core.Invalid, "password", "the mask keeps a saved password, and %q has none yet", ssid)
	case password != "" && !isPassword(password):
		return core.Refuse(core.Invalid, "password", "want %d to %d printable ASCII characters, %d hex digits, or nothing for an open network",
			minPassphrase, maxPassphrase, keyDigits)
	case isNew && len(saved) >= maxNetworks:
		return core.Refuse(core.Exhausted, "", "%d networks are saved already: delete some", len(saved))
	}
	if !request.GetAccessPoint() || slices.ContainsFunc(named(saved, ssid), profile.isAccessPoint) {
		return nil
	}
	if at := slices.IndexFunc(saved, profile.isAccessPoint); at >= 0 {
		return core.Refuse(core.Exists, "", "%q is the access point already, and there can be only one: delete it first", saved[at].ssid())
	}
	return nil
}

func isPassword(text string) bool {
	if _, err := hex.DecodeString(text); len(text) == keyDigits {
		return err == nil
	}
	return len(text) >= minPassphrase && len(text) <= maxPassphrase && !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' })
}
