package wifi

import (
	"strings"

	"github.com/godbus/dbus/v5"
	"github.com/google/uuid"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// Names and types here are those of nm-settings-dbus(5).
const (
	wireless = "802-11-wireless"
	security = "802-11-wireless-security"

	modeClient      = "infrastructure"
	modeAccessPoint = "ap"
	// lowestPriority makes the access point the last choice, for when no saved
	// network is in range.
	lowestPriority = int32(-999)
)

type properties = map[string]dbus.Variant

// A profile is one of NetworkManager's connections.
type profile struct {
	path     dbus.ObjectPath // empty until it is saved
	settings map[string]properties
}

func newProfile(ssid string) profile {
	p := profile{settings: map[string]properties{}}
	p.set("connection", "id", "larch "+ssid)
	p.set("connection", "uuid", uuid.NewString())
	p.set("connection", "type", wireless)
	p.set("connection", "autoconnect", true)
	p.set(wireless, "ssid", []byte(ssid))
	return p
}

// valueOf returns a property, or zero: NetworkManager leaves out defaults.
func valueOf[T any](all properties, name string) T {
	value, _ := all[name].Value().(T)
	return value
}

func (p profile) set(setting, name string, value any) {
	if p.settings[setting] == nil {
		p.settings[setting] = properties{}
	}
	p.settings[setting][name] = dbus.MakeVariant(value)
}

func (p profile) ssid() string {
	return strings.ToValidUTF8(string(valueOf[[]byte](p.settings[wireless], "ssid")), "\uFFFD")
}

func (p profile) mode() string { return valueOf[string](p.settings[wireless], "mode") }

func (p profile) keyManagement() string { return valueOf[string](p.settings[security], "key-mgmt") }

func (p profile) isAccessPoint() bool { return p.mode() == modeAccessPoint }

// isManaged is false for wired, ad-hoc and mesh profiles, which are left alone.
func (p profile) isManaged() bool {
	return p.ssid() != "" && (p.mode() == "" || p.mode() == modeClient || p.isAccessPoint())
}

func (p profile) hasPassword() bool { return p.keyManagement() != "" && p.keyManagement() != "owe" }

func (p profile) describe() *larchv1.WifiNetwork {
	network := &larchv1.WifiNetwork{Ssid: p.ssid(), AccessPoint: p.isAccessPoint()}
	if p.hasPassword() {
		network.Password = Mask
	}
	return network
}

// change edits a profile, and keeps whatever else was set in it. NetworkManager
// keeps the saved password if an update brings none.
func (p profile) change(password string, accessPoint bool) (changed bool, _ error) {
	newRole := p.path == "" || accessPoint != p.isAccessPoint()
	newPassword := password != Mask && (password != "" || p.hasPassword())
	if !newRole && !newPassword {
		return false, nil
	}
	if method := p.keyManagement(); p.hasPassword() && method != "wpa-psk" && method != "sae" {
		return false, core.Refuse(core.Precondition, "ssid", "%q uses WEP or enterprise security: change it with nmcli, or delete it first", p.ssid())
	}
	switch {
	case !newPassword:
	case password == "":
		delete(p.settings, security)
		delete(p.settings[wireless], "security")
	default:
		if !p.hasPassword() {
			p.set(security, "key-mgmt", "wpa-psk")
		}
		p.set(security, "psk", password)
		p.set(security, "psk-flags", uint32(0)) // stored by the system: nobody is there to type it
	}
	if newRole {
		p.setRole(accessPoint)
	}
	if accessPoint && p.hasPassword() {
		// Without these it would also offer WPA1 and TKIP.
		p.set(security, "proto", []string{"rsn"})
		p.set(security, "pairwise", []string{"ccmp"})
		p.set(security, "group", []string{"ccmp"})
	}
	// These deprecated twins of address-data and route-data would override them,
	// and godbus cannot send IPv6's back in the type that they came in.
	for _, family := range []string{"ipv4", "ipv6"} {
		delete(p.settings[family], "addresses")
		delete(p.settings[family], "routes")
	}
	return true, nil
}

func (p profile) setRole(accessPoint bool) {
	mode, priority, ipv4, ipv6 := modeClient, int32(0), "auto", "auto"
	if accessPoint {
		mode, priority, ipv4, ipv6 = modeAccessPoint, lowestPriority, "shared", "ignore"
	}
	// Addresses, channels and ciphers of one role make no sense in the other.
	delete(p.settings, "ipv4")
	delete(p.settings, "ipv6")
	for _, name := range []string{"band", "channel", "bssid"} {
		delete(p.settings[wireless], name)
	}
	for _, name := range []string{"proto", "pairwise", "group"} {
		delete(p.settings[security], name)
	}
	p.set(wireless, "mode", mode)
	p.set("connection", "autoconnect-priority", priority)
	p.set("ipv4", "method", ipv4)
	p.set("ipv6", "method", ipv6)
}
