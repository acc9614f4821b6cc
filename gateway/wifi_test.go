package gateway

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/godbus/dbus/v5"
)

const (
	python = "/usr/bin/python3" // Debian's, which has its packages
	nm     = "org.freedesktop.NetworkManager"
	nmPath = "/org/freedesktop/NetworkManager"

	busConfig = `<busconfig><listen>%s</listen><auth>EXTERNAL</auth>
		<policy context="default"><allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/></policy></busconfig>`
)

type nmSettings = map[string]map[string]dbus.Variant

// A mockNM is python3-dbusmock's NetworkManager, on a bus of the test's own.
type mockNM struct {
	t    *testing.T
	bus  string
	conn *dbus.Conn
	stop func()
}

func background(t *testing.T, cmd *exec.Cmd) (stop func()) {
	must(t, cmd.Start())
	stop = sync.OnceFunc(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	t.Cleanup(stop)
	return stop
}

func startMockNM(t *testing.T) *mockNM {
	if _, err := exec.LookPath("dbus-daemon"); err != nil || exec.Command(python, "-c", "import dbusmock").Run() != nil {
		t.Skip("needs the Debian packages dbus-daemon and python3-dbusmock")
	}
	dir, err := os.MkdirTemp("", "nm")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	m, config := &mockNM{t: t, bus: "unix:path=" + filepath.Join(dir, "bus")}, filepath.Join(dir, "bus.conf")
	must(t, os.WriteFile(config, fmt.Appendf(nil, busConfig, m.bus), 0o600))
	daemon := exec.Command("dbus-daemon", "--nofork", "--print-address", "--config-file", config)
	printed, err := daemon.StdoutPipe()
	must(t, err)
	background(t, daemon)
	_, err = bufio.NewReader(printed).ReadString('\n')
	must(t, err)
	m.conn, err = dbus.Connect(m.bus)
	must(t, err)
	t.Cleanup(func() { m.conn.Close() })

	mock := exec.Command(python, "-m", "dbusmock", "--template", "networkmanager")
	mock.Env = append(os.Environ(), "DBUS_SYSTEM_BUS_ADDRESS="+m.bus, "DBUS_SESSION_BUS_ADDRESS="+m.bus)
	m.stop = background(t, mock)
	m.await(true)
	m.call("/org/freedesktop", "org.freedesktop.DBus.Mock.AddWiFiDevice", "wlan0", "wlan0", int32(30))
	return m
}

func (m *mockNM) await(running bool) {
	for deadline := time.Now().Add(patience); ; time.Sleep(50 * time.Millisecond) {
		if err := m.conn.Object(nm, nmPath+"/Settings").Call(nm+".Settings.ListConnections", 0).Err; (err == nil) == running {
			return
		} else if time.Now().After(deadline) {
			m.t.Fatalf("waiting for the mock: %v", err)
		}
	}
}

func (m *mockNM) call(path dbus.ObjectPath, method string, args ...any) *dbus.Call {
	m.t.Helper()
	call := m.conn.Object(nm, path).Call(method, 0, args...)
	must(m.t, call.Err)
	return call
}

func profilePath(i int) dbus.ObjectPath { return dbus.ObjectPath(fmt.Sprint(nmPath, "/Settings/", i)) }

func (m *mockNM) profile(i int) (settings nmSettings) {
	must(m.t, m.call(profilePath(i), nm+".Settings.Connection.GetSettings").Store(&settings))
	return settings
}

// updates returns what was sent for a profile. The mock merges that into the
// profile, where NetworkManager replaces it.
func (m *mockNM) updates(i int) (all []nmSettings) {
	var calls []struct {
		Time uint64
		Args []dbus.Variant
	}
	must(m.t, m.call(profilePath(i), "org.freedesktop.DBus.Mock.GetMethodCalls", "Update").Store(&calls))
	for _, call := range calls {
		all = append(all, call.Args[0].Value().(nmSettings))
	}
	return all
}

// wantProperties compares D-Bus types as well as values; nil means absent.
func wantProperties(t *testing.T, settings nmSettings, want map[string]any) {
	t.Helper()
	for key, value := range want {
		setting, name, _ := strings.Cut(key, ".")
		if got := settings[setting][name].Value(); fmt.Sprintf("%T %[1]v", got) != fmt.Sprintf("%T %[1]v", value) {
			t.Errorf("%s is %T %[2]v, want %T %[3]v", key, got, value)
		}
	}
}

func TestWifiIsOffUnlessEnabled(t *testing.T) {
	t.Parallel()
	noBus := "--wifi-bus=unix:path=" + filepath.Join(t.TempDir(), "none")
	f := start(t, noBus)
	f.do("GET", "/v1/wifi", "").want(t, 200, `"enabled": false`, "--wifi to enable")
	f.do("PUT", "/v1/wifi/networks", `{"ssid": "barn"}`).want(t, 400, "is off")
	f.do("GET", "/api/networks", "").want(t, 400, "is off")
	f.do("PUT", "/api/network", `{"ssid": "barn"}`).want(t, 400, "is off")
	f.do("DELETE", "/api/network", `{"SSID": "barn"}`).want(t, 400, "is off")

	f = start(t, "--wifi", noBus)
	f.do("GET", "/v1/wifi", "").want(t, 200, `"enabled": false`, "cannot reach D-Bus")
	f.do("PUT", "/v1/wifi/networks", `{"ssid": "barn"}`).want(t, 503, "cannot reach D-Bus")
}

func TestWifiProfilesAreManagedThroughNetworkManager(t *testing.T) {
	t.Parallel()
	m := startMockNM(t)
	f := start(t, "--wifi", "--wifi-bus", m.bus)
	const psk = "802-11-wireless-security.psk"
	f.do("GET", "/api/networks", "").want(t, 200, `"networks": []`)

	f.do("PUT", "/api/network", `{"ssid": "stodola ž", "password": "hay and oats", "ap": false}`).want(t, 200, "OK")
	wantProperties(t, m.profile(0), map[string]any{
		"connection.type": "802-11-wireless", "connection.autoconnect": true, "802-11-wireless.ssid": []byte("stodola ž"),
		"802-11-wireless.mode": "infrastructure", "802-11-wireless-security.key-mgmt": "wpa-psk", psk: "hay and oats", "ipv4.method": "auto",
	})
	const ip4 = nmPath + "/IP4Config/1"
	m.call("/org/freedesktop", "org.freedesktop.DBus.Mock.AddObject", ip4, nm+".IP4Config",
		map[string]any{"AddressData": []map[string]any{{"address": "192.0.2.7", "prefix": uint32(24)}}}, []struct{ Name, In, Out, Code string }{})
	m.call(nmPath+"/ActiveConnection/0", "org.freedesktop.DBus.Mock.AddProperty", nm+".Connection.Active", "Ip4Config", dbus.MakeVariant(dbus.ObjectPath(ip4)))

	f.do("PUT", "/api/network", `{"network": {"SSID": "mast", "PASSWORD": "let me in", "AP": true}}`).want(t, 200, "OK")
	wantProperties(t, m.profile(1), map[string]any{
		"802-11-wireless.mode": "ap", "ipv4.method": "shared", "connection.autoconnect-priority": int32(-999),
		psk: "let me in", "802-11-wireless-security.proto": []string{"rsn"},
	})
	f.do("GET", "/api/networks", "").want(t, 200, `"current": {"ssid": "stodola ž", "ipv4": "192.0.2.7"}`,
		`{"ssid": "mast", "password": "********", "ap": true, "SSID": "mast", "PASSWORD": "********", "AP": true}`)
	f.do("GET", "/v1/wifi", "").want(t, 200, `"enabled": true`, `{"ssid": "stodola ž", "password": "********", "accessPoint": false}`)

	f.do("PUT", "/api/network", `{"ssid": "other", "password": "let me in", "ap": true}`).want(t, 409, "only one")
	f.do("PUT", "/api/network", `{"ssid": "mast", "password": "another one", "ap": true}`).want(t, 409, "saved already")
	f.do("PUT", "/api/network", `{"ssid": "new", "password": "short"}`).want(t, 400, "password: want 8 to 63")
	f.do("PUT", "/api/network", `{"ssid": "new", "password": "********"}`).want(t, 400, "none yet")
	f.do("PUT", "/api/network", `{"ssid": "`+strings.Repeat("ž", 17)+`"}`).want(t, 400, "34 bytes")
	f.do("PUT", "/api/network", `{"ssid": "mast", "password": "********", "ap": true}`).want(t, 200, "OK")
	if sent := m.updates(1); len(sent) != 0 {
		t.Errorf("the mask, or a refused request, changed the profile: %v", sent)
	}

	f.do("PUT", "/v1/wifi/networks", `{"ssid": "mast", "password": "********"}`).want(t, 200, `"accessPoint": false`)
	wantProperties(t, m.profile(1), map[string]any{"802-11-wireless.mode": "infrastructure", "ipv4.method": "auto", psk: "let me in"})
	f.do("PUT", "/v1/wifi/networks", `{"ssid": "mast"}`).want(t, 200, `"password": ""`)
	wantProperties(t, m.updates(1)[1], map[string]any{"802-11-wireless-security.key-mgmt": nil, psk: nil})

	f.do("DELETE", "/api/network", `{"SSID": "mast"}`).want(t, 200, "OK")
	f.do("DELETE", "/api/network", "mast").want(t, 404)
	f.do("DELETE", "/v1/wifi/networks?ssid=stodola+%C5%BE", "").want(t, 200)
	f.do("GET", "/api/networks", "").want(t, 200, `"networks": [], "current": {"ssid": ""`)
	if strings.Contains(f.log.String(), "let me in") {
		t.Error("a password is in the log")
	}

	m.stop()
	m.await(false)
	f.do("GET", "/v1/wifi", "").want(t, 200, `"enabled": false`, "NetworkManager is not running")
}

func TestWifiKeepsWhatOthersSetUp(t *testing.T) {
	t.Parallel()
	m := startMockNM(t)
	f := start(t, "--wifi", "--wifi-bus", m.bus)
	add := func(ssid, keyManagement string) {
		type legacyAddress struct {
			Address []byte
			Prefix  uint32
			Gateway []byte
		}
		m.call(nmPath+"/Settings", nm+".Settings.AddConnection", map[string]map[string]any{
			"connection": {"id": ssid, "type": "802-11-wireless"}, "802-11-wireless": {"ssid": []byte(ssid), "hidden": true},
			"802-11-wireless-security": {"key-mgmt": keyManagement},
			"ipv4":                     {"method": "manual"}, "ipv6": {"addresses": []legacyAddress{{make([]byte, 16), 64, make([]byte, 16)}}},
		})
	}
	add("house", "sae")
	add("campus", "wpa-eap")
	m.call(nmPath+"/Settings", nm+".Settings.AddConnection", map[string]map[string]any{"connection": {"id": "cable", "type": "802-3-ethernet"}})

	f.do("PUT", "/v1/wifi/networks", `{"ssid": "house", "password": "a new password"}`).want(t, 200)
	wantProperties(t, m.updates(0)[0], map[string]any{
		"802-11-wireless-security.key-mgmt": "sae", "802-11-wireless-security.psk": "a new password",
		"802-11-wireless.hidden": true, "ipv4.method": "manual", "ipv6.addresses": nil,
	})
	f.do("PUT", "/v1/wifi/networks", `{"ssid": "campus", "password": "a new password"}`).want(t, 400, "nmcli")
	f.do("DELETE", "/api/network", "cable").want(t, 404)
	if listed := f.do("GET", "/v1/wifi", "").body; strings.Count(listed, `"ssid"`) != 2 {
		t.Errorf("want the two wireless profiles: %s", listed)
	}
}
