package cli

import (
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/larchmesh/larch/services/bus"
)

// awaitHealth waits for "larch health" to exit with code and to say cause.
func awaitHealth(t *testing.T, code int, cause string, args ...string) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(50 * time.Millisecond) {
		got, stdout, stderr := larch(t, "", append([]string{"health"}, args...)...)
		if got == code && strings.Contains(stdout+stderr, cause) {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("larch health %v: exit %d, %q, %q; want %d and %q", args, got, stdout, stderr, code, cause)
		}
	}
}

func TestHealthFollowsEachService(t *testing.T) {
	dir := t.TempDir()
	server, err := bus.StartServer(bus.ServerConfig{Listen: "127.0.0.1:0", Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	t.Setenv("LARCH_CONFIG", os.DevNull)
	t.Setenv("LARCH_DATA", dir)
	t.Setenv("LARCH_BUS", strings.TrimPrefix(server.URL(), "nats://"))
	t.Setenv("LARCH_ETHER", "unix:"+filepath.Join(dir, "air"))
	start := func(args ...string) {
		done := make(chan struct{})
		go func() {
			defer close(done)
			larch(t, "", args...)
		}()
		t.Cleanup(func() { <-done })
	}

	awaitHealth(t, exitUsage, "want one of", "radio")
	awaitHealth(t, exitFailure, "no gateway has run")
	awaitHealth(t, exitFailure, "routed is unhealthy", "routed")
	if _, err := os.Stat(filepath.Join(dir, "secret")); err == nil {
		t.Error("a health check made a secret")
	}
	start("gateway", "--port", "0", "--tls", "--require-token")
	awaitHealth(t, 0, "gateway is healthy", "gateway")
	awaitHealth(t, exitFailure, "routed", "node")
	start("radiod")
	awaitHealth(t, exitFailure, "cannot do its work", "radiod")
	for _, service := range []string{"ether", "syncd", "dhtd", "routed"} {
		start(service)
	}
	for _, part := range []string{"bus", "ether", "radiod", "syncd", "dhtd", "routed", "node"} {
		awaitHealth(t, 0, part+" is healthy", part)
	}
	server.Close()
	awaitHealth(t, exitFailure, "bus is unhealthy", "bus")
}

func TestHealthGivesUpOnAServiceThatHangs(t *testing.T) {
	t.Setenv("LARCH_CONFIG", os.DevNull)
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	for _, part := range []string{"bus", "routed"} {
		awaitHealth(t, exitFailure, "no answer within 50ms", part, "--"+part, silent.Addr().String(), "--timeout", "50ms")
	}
}
