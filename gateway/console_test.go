package gateway

import (
	"net/http"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func TestConsolePagesNeedNoTokenButItsRoutesDo(t *testing.T) {
	t.Parallel()
	f := start(t, "--require-token")
	page := f.do("GET", "/", "").want(t, http.StatusOK, `src="console/app.js"`)
	policy := page.header.Get("Content-Security-Policy")
	if !strings.HasPrefix(policy, "default-src 'none'") || !strings.Contains(policy, "trusted-types 'none'") || strings.Contains(policy, "unsafe") {
		t.Errorf("the policy %q is not strict", policy)
	}
	script := f.do("GET", "/console/views/mesh.js", "").want(t, http.StatusOK, "meshView")
	if got := script.header.Get("Content-Type"); !strings.HasPrefix(got, "text/javascript") {
		t.Errorf("a module is served as %q, which browsers refuse", got)
	}
	f.do("GET", "/console/views/mesh.js", "", "If-None-Match", script.header.Get("ETag")).want(t, http.StatusNotModified)
	f.do("GET", "/console/app.js", "", "If-None-Match", script.header.Get("ETag")).want(t, http.StatusOK)
	f.do("GET", "/console/views/", "").want(t, http.StatusNotFound)
	f.do("POST", "/", "").want(t, http.StatusMethodNotAllowed)
	f.do("GET", "/v1/console", "").want(t, http.StatusUnauthorized)
	f.do("GET", "/v1/node/qr", "").want(t, http.StatusUnauthorized)
}

func TestAddressCodeIsASymbolWithItsQuietZone(t *testing.T) {
	t.Parallel()
	code := &larchv1.AddressCode{}
	must(t, protojson.Unmarshal([]byte(start(t).do("GET", "/v1/node/qr", "").want(t, http.StatusOK).body), code))
	// Eight bytes fit version 1: 21 modules, and 4 on each side.
	rows := code.GetRows()
	if code.GetText() != "c0d3f00d" || len(rows) != 29 {
		t.Fatalf("got %q in %d rows, want c0d3f00d in 29", code.GetText(), len(rows))
	}
	if rows[3] != strings.Repeat("0", 29) || !strings.HasPrefix(rows[4], "000011111110") || !strings.HasSuffix(rows[5], "010000010000") {
		t.Errorf("the finder patterns are not in their corners:\n%s", strings.Join(rows, "\n"))
	}
}

func TestJaegerURLMustBeFitForALink(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		"": "", " http://mast.local:16686/ ": "http://mast.local:16686", "HTTPS://example.org/jaeger": "https://example.org/jaeger",
	} {
		if got, err := parseJaegerURL(text); got != want || err != nil {
			t.Errorf("%q: got %q, %v; want %q", text, got, err, want)
		}
	}
	for _, text := range []string{"mast.local:16686", "javascript:alert(1)", "http://", "http://me:secret@mast", "http://mast/?x=1", "http://mast/#x"} {
		if _, err := parseJaegerURL(text); err == nil || !strings.Contains(err.Error(), "--jaeger-url") {
			t.Errorf("%q: got %v, want an error that names the setting", text, err)
		}
	}
}
