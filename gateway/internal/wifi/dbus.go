package wifi

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/godbus/dbus/v5"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	// patience bounds all that one request asks of NetworkManager.
	patience = 20 * time.Second

	service      = "org.freedesktop.NetworkManager"
	managerPath  = "/org/freedesktop/NetworkManager"
	settingsPath = managerPath + "/Settings"
	noObject     = "/"
	// activated is NM_ACTIVE_CONNECTION_STATE_ACTIVATED.
	activated = 2
)

// errGone is for an object that went between being listed and being read.
var errGone = status.Error(codes.Unavailable, "NetworkManager no longer has that profile: try again")

// A networkManager is a connection to it, which closes when ctx ends.
type networkManager struct {
	ctx  context.Context
	conn *dbus.Conn
}

func connect(ctx context.Context, address string) (_ *networkManager, err error) {
	nm := &networkManager{ctx: ctx}
	if address == "" {
		nm.conn, err = dbus.ConnectSystemBus(dbus.WithContext(ctx))
	} else {
		nm.conn, err = dbus.Connect(address, dbus.WithContext(ctx))
	}
	if err != nil {
		return nil, status.Errorf(codes.Unavailable, "the gateway cannot reach D-Bus, which NetworkManager is on (--wifi-bus): %v", err)
	}
	return nm, nil
}

// call never starts a NetworkManager that the operator has stopped.
func (nm *networkManager) call(path dbus.ObjectPath, method string, reply any, args ...any) error {
	call := nm.conn.Object(service, path).CallWithContext(nm.ctx, method, dbus.FlagNoAutoStart, args...)
	if call.Err != nil || reply == nil {
		return explain(call.Err)
	}
	return explain(call.Store(reply))
}

func explain(err error) error {
	problem, _ := errors.AsType[dbus.Error](err)
	switch kind := problem.Name[strings.LastIndex(problem.Name, ".")+1:]; {
	case err == nil:
		return nil
	case kind == "ServiceUnknown" || kind == "NameHasNoOwner":
		return status.Error(codes.Unavailable, "NetworkManager is not running")
	case kind == "UnknownObject" || kind == "UnknownMethod":
		return errGone
	case kind == "PermissionDenied" || kind == "AccessDenied":
		return core.Refuse(core.Precondition, "", "the gateway's user needs polkit's %s.settings.modify.system: %v", service, err)
	case kind == "InvalidProperty" || kind == "MissingProperty":
		return core.Refuse(core.Invalid, "", "NetworkManager refuses the profile: %v", err)
	}
	return status.Errorf(codes.Unavailable, "NetworkManager failed: %v", err)
}

func (nm *networkManager) properties(path dbus.ObjectPath, suffix string) (all properties, err error) {
	if err = nm.call(path, "org.freedesktop.DBus.Properties.GetAll", &all, service+suffix); errors.Is(err, errGone) {
		return nil, nil
	}
	return all, err
}

func (nm *networkManager) profiles() (profiles []profile, _ error) {
	var paths []dbus.ObjectPath
	if err := nm.call(settingsPath, service+".Settings.ListConnections", &paths); err != nil {
		return nil, err
	}
	for _, path := range paths {
		p := profile{path: path}
		err := nm.call(path, service+".Settings.Connection.GetSettings", &p.settings)
		// A profile that belongs to another user is refused.
		if _, isPrivate := errors.AsType[*core.Refusal](err); err != nil && !isPrivate && !errors.Is(err, errGone) {
			return nil, err
		}
		if p.isManaged() {
			profiles = append(profiles, p)
		}
	}
	return profiles, nil
}

func (nm *networkManager) save(p profile) error {
	if p.path == "" {
		return nm.call(settingsPath, service+".Settings.AddConnection", nil, p.settings)
	}
	return nm.call(p.path, service+".Settings.Connection.Update", nil, p.settings)
}

func (nm *networkManager) remove(p profile) error {
	return nm.call(p.path, service+".Settings.Connection.Delete", nil)
}

// current returns the first of the profiles that is in use, or nil.
func (nm *networkManager) current(saved []profile) (*larchv1.WifiConnection, error) {
	manager, err := nm.properties(managerPath, "")
	if err != nil {
		return nil, err
	}
	for _, path := range valueOf[[]dbus.ObjectPath](manager, "ActiveConnections") {
		active, err := nm.properties(path, ".Connection.Active")
		if err != nil {
			return nil, err
		}
		at := slices.IndexFunc(saved, func(p profile) bool { return p.path == valueOf[dbus.ObjectPath](active, "Connection") })
		if at >= 0 && valueOf[uint32](active, "State") == activated {
			ipv4, err := nm.address(valueOf[dbus.ObjectPath](active, "Ip4Config"))
			return &larchv1.WifiConnection{Ssid: saved[at].ssid(), Ipv4: ipv4, AccessPoint: saved[at].isAccessPoint()}, err
		}
	}
	return nil, nil
}

func (nm *networkManager) address(ip4Config dbus.ObjectPath) (string, error) {
	if ip4Config == "" || ip4Config == noObject {
		return "", nil
	}
	config, err := nm.properties(ip4Config, ".IP4Config")
	if addresses := valueOf[[]properties](config, "AddressData"); len(addresses) > 0 {
		return valueOf[string](addresses[0], "address"), nil
	}
	return "", err
}
