package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// larch runs a command line that ends by itself, away from the host's own
// configuration.
func larch(t *testing.T, stdin string, args ...string) (code int, stdout, stderr string) {
	var out, log strings.Builder
	code = Run(t.Context(), args, strings.NewReader(stdin), &out, &log)
	return code, out.String(), log.String()
}

func TestFailuresArePrintedOnceWithTheirExitCode(t *testing.T) {
	t.Setenv("LARCH_CONFIG", os.DevNull)
	for _, c := range []struct {
		args  string
		code  int
		cause string
	}{
		{"dmeo", exitUsage, "Did you mean"},
		{"demo --nodes many", exitUsage, "not a whole number"},
		{"demo --nodes 1", exitUsage, "want 2 to 300"},
		{"demo --protocol pigeon", exitUsage, "want one of tree"},
		{"demo --port 9088", exitUsage, "too close"},
		{"demo --port 0 --mac polite", exitFailure, "unknown MAC"},
		{"demo --config absent.yaml", exitUsage, "no configuration file"},
		{"demo --port 65533", exitUsage, "the most is 65531"},
		{"demo farm.json", exitUsage, "did you mean --scenario farm.json?"},
		{"up node.yaml", exitUsage, "did you mean --config node.yaml?"},
		{"up --ether /tmp/air.sock", exitFailure, "unix:PATH or HOST:PORT"},
		{"radiod --ether /tmp/air.sock", exitFailure, "unix:PATH or HOST:PORT"},
		{"up --log-level loud", exitUsage, "want debug"},
		{"routed --routed somewhere", exitFailure, "unix:PATH or HOST:PORT"},
		{"routed --name a.b", exitFailure, "letters, digits"},
		{"ether --line a,b,a", exitFailure, "twice"},
		{"decode 0g", exitFailure, "not a hex digit"},
		{"decode 012", exitFailure, "needs two"},
		{"decode --protocol flood 00", exitFailure, "cannot decode this as flood"},
		{"token show --data absent", exitFailure, "no node in"},
	} {
		code, stdout, stderr := larch(t, "", strings.Fields(c.args)...)
		if code != c.code || stdout != "" || strings.Count(stderr, c.cause) != 1 {
			t.Errorf("larch %s: exit %d, %q, %q; want %d and %q once", c.args, code, stdout, stderr, c.code, c.cause)
		}
	}
}

func TestVersionIsACommandAndAFlag(t *testing.T) {
	for _, word := range []string{"version", "--version"} {
		if code, stdout, _ := larch(t, "", word); code != 0 || stdout != "larch "+buildVersion()+"\n" {
			t.Errorf("larch %s: exit %d, %q", word, code, stdout)
		}
	}
}

func TestOneFileServesEveryCommandFromTheUsualPlaces(t *testing.T) {
	home := t.TempDir()
	write := func(name, data string) string {
		path := filepath.Join(home, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte("region: EU868\nnodes: 1\ndata: "+data), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	wantFolder := func(want string, args ...string) {
		t.Helper()
		if _, _, stderr := larch(t, "", append([]string{"token"}, args...)...); !strings.Contains(stderr, "no node in "+want+":") {
			t.Errorf("want %s: %s", want, stderr)
		}
	}
	t.Setenv("XDG_CONFIG_HOME", home)
	t.Setenv("LARCH_CONFIG", "")
	t.Setenv("LARCH_DATA", "")
	write("larch/larch.yaml", "/usual")
	wantFolder("/usual")
	if _, _, stderr := larch(t, "", "demo", "--port", "9088"); !strings.Contains(stderr, "5 apart") {
		t.Errorf("the demo read the real node's file: %s", stderr)
	}
	t.Setenv("LARCH_CONFIG", write("a.yaml", "/named"))
	wantFolder("/named")
	wantFolder("/given", "--config", write("b.yaml", "/given"))
	t.Setenv("LARCH_DATA", "/variable")
	wantFolder("/variable")
	wantFolder("/flag", "--data", "/flag")
	if _, _, stderr := larch(t, "", "token", "--config", write("c.yaml", "/x\nregoin: EU868")); !strings.Contains(stderr, `line 4: unknown key "regoin"; did you mean "region"?`) {
		t.Error(stderr)
	}
}

func TestTokenCommands(t *testing.T) {
	t.Setenv("LARCH_CONFIG", os.DevNull)
	t.Setenv("LARCH_DATA", t.TempDir())
	_, first, _ := larch(t, "", "token", "show")
	_, made, _ := larch(t, "", "token", "create", "wall", "--read-only")
	if _, again, _ := larch(t, "", "token"); !strings.HasPrefix(first, "larch_") || again != first || !strings.HasPrefix(made, "larch_") || made == first {
		t.Errorf("tokens %q, %q, %q", first, again, made)
	}
	larch(t, "", "token", "revoke", "admin")
	if _, list, _ := larch(t, "", "token", "list"); !strings.Contains(list, "wall  read-only") || strings.Contains(list, "admin") {
		t.Error(list)
	}
}
