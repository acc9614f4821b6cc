package client

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larchmesh/larch/gateway"
)

func TestGatewayAddressesAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]string{
		"9091": "127.0.0.1:9091", ":9091": "127.0.0.1:9091", " Mast.local ": "mast.local:9090", "mast:7": "mast:7",
		"grpc://mast:9091/": "mast:9091", "::1": "[::1]:9090", "[::1]": "[::1]:9090", "[::1]:9091": "[::1]:9091",
	} {
		if got, err := parseAddress(text); got != want || err != nil {
			t.Errorf("%q = %q, %v; want %q", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"http://mast:8081/v1/node": "--gateway mast:9091", "https://mast": "--gateway mast:9090", "http://mast:9092": "--gateway mast:9092",
		"70000": "want HOST:PORT", "mast:http": "want HOST:PORT", "mast/v1": "want HOST:PORT", "0": "want HOST:PORT",
	} {
		if _, err := parseAddress(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %q", text, err, want)
		}
	}
}

func FuzzParseAddress(f *testing.F) {
	f.Add("[::1]:9091")
	f.Add("http://mast:8080")
	f.Fuzz(func(t *testing.T, text string) {
		if address, err := parseAddress(text); err == nil {
			if _, _, err := net.SplitHostPort(address); err != nil {
				t.Errorf("%q became %q: %v", text, address, err)
			}
		}
	})
}

func TestTheLocalTokenGoesOnlyToItsOwnNode(t *testing.T) {
	var s Settings
	s.home.DataDir = t.TempDir()
	if got, err := s.target(); got.address != "127.0.0.1:9090" || err != nil {
		t.Errorf("with nothing to go by: %+v, %v", got, err)
	}
	s.Node = gateway.Settings{Listen: "0.0.0.0", Port: 8081}
	if got, err := s.target(); got.address != "127.0.0.1:9091" || err != nil {
		t.Errorf("by the configuration: %+v, %v", got, err)
	}
	token, err := gateway.TokensIn(s.home.DataDir).First()
	if err == nil {
		err = os.WriteFile(filepath.Join(s.home.DataDir, "gateway.json"), []byte(`{"format": 1, "grpc": "127.0.0.1:7000", "tokenRequired": true}`), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	for address, want := range map[string]string{"": token, "localhost:7000": token, "7001": "", "mast.invalid:7000": ""} {
		s.address = address
		if got, err := s.target(); got.token != want || err != nil {
			t.Errorf("--gateway %q: %+v, %v", address, got, err)
		}
	}
}
