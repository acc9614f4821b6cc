package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larchmesh/larch/routed/protocols"
	"github.com/larchmesh/larch/sim"
	"github.com/larchmesh/larch/sim/scenario"
)

func runSim(ctx context.Context, stdin string, args ...string) (code int, stdout, stderr string) {
	var out, errs strings.Builder
	code = Run(ctx, append([]string{"sim"}, args...), strings.NewReader(stdin), &out, &errs)
	return code, out.String(), errs.String()
}

func TestSimReplaysWhatSimNewMakes(t *testing.T) {
	folder, protocol := t.TempDir(), protocols.All()[0].Name
	logPath, htmlPath := filepath.Join(folder, "log"), filepath.Join(folder, "report.html")
	_, file, _ := runSim(t.Context(), "", "new", "LINE", "--nodes", "3", "--duration", "1h", "--every", "5 min", "--duty", "5%")
	s, err := scenario.Parse([]byte(file))
	if err != nil || len(s.Messages) != 15 || s.Duty != 0.05 {
		t.Fatalf("%v: %s", err, file)
	}
	var wantLog, got bytes.Buffer
	result, err := sim.Run(s, sim.Options{Protocol: protocol, Seed: 7, Log: &wantLog})
	if err != nil {
		t.Fatal(err)
	}
	want, _ := json.Marshal(result)
	code, stdout, stderr := runSim(t.Context(), file, "-", "--protocol", protocol, "--seed", "7", "--json", "--log", logPath, "--html", htmlPath)
	if err := json.Compact(&got, []byte(stdout)); err != nil || code != 0 || stderr != "" || got.String() != string(want) {
		t.Errorf("exit %d, %s%s\nwant %s", code, stderr, stdout, want)
	}
	if log, _ := os.ReadFile(logPath); !bytes.Equal(log, wantLog.Bytes()) {
		t.Error("the log differs from the engine's")
	}
	page, _ := os.ReadFile(htmlPath)
	if !bytes.Contains(page, []byte("<h1>line3_pairs</h1>")) {
		t.Errorf("the report is %.200q", page)
	}

	interrupted, interrupt := context.WithCancel(t.Context())
	interrupt()
	code, stdout, _ = runSim(interrupted, file, "-", "--protocol", protocol, "--json", "--html", htmlPath)
	if after, _ := os.ReadFile(htmlPath); code != exitSimInterrupted || stdout != "" || !bytes.Equal(after, page) {
		t.Errorf("an interrupted run exited with %d, printed %q or harmed the earlier report", code, stdout)
	}
}

func TestSimNewNamesSitesOutOfRange(t *testing.T) {
	plan := filepath.Join(t.TempDir(), "sites.csv")
	if err := os.WriteFile(plan, []byte("Name;Lat;Lon;Owner\nBarn;47,30;8,5\nWell;47,31;8,5\nHut;47,36;8,5\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	code, _, stderr := runSim(t.Context(), "", "new", plan)
	if code != 0 || !strings.Contains(stderr, "Out of range: Hut. The gap is 5.6 km, from Hut to Well.") || !strings.Contains(stderr, `"Owner"`) {
		t.Errorf("exit %d: %s", code, stderr)
	}
	if code, _, stderr := runSim(t.Context(), "", "new", plan, "-o", plan); code != exitUsage || !strings.Contains(stderr, "overwritten") {
		t.Errorf("writing over the plan: exit %d: %s", code, stderr)
	}
}

func TestSimErrorsNameTheCause(t *testing.T) {
	const file = `{"duration_s": 60, "nodes": [{"id": 0}], "links": []}`
	protocol := "--protocol " + protocols.All()[0].Name
	for args, want := range map[string]string{
		"":                                     "a scenario file",
		"absent.json " + protocol:              `no file "absent.json"`,
		"- --protocol tre":                     "unknown protocol",
		"- --html absent/r.html " + protocol:   "absent/r.html",
		"- --log --json " + protocol:           "the name of a file",
		"- --log a --html ./a " + protocol:     "named twice",
		"- --protocol hub --hub-min-quality 7": "hub-min-quality is 7",
		"- --protocol flood --hub-network 7":   "a setting of hub, but this run is flood",
		"new line --duration 1e30":             "too long",
		"new gird":                             `did you mean "grid"?`,
		"new line --nodes 1":                   "nodes: 1 is outside 2 to",
		"new line --duty 0":                    "a duty of 0",
		"new line --loss 20":                   "0.2 means 20%",
		"new line --sf 13":                     "spreading factor 13",
		"new line --traffic sinc":              `did you mean "sink"?`,
		"new random --spacing 1km":             "--spacing is for",
	} {
		if code, stdout, stderr := runSim(t.Context(), file, strings.Fields(args)...); code == 0 || stdout != "" || !strings.Contains(stderr, want) {
			t.Errorf("sim %s: exit %d, %q, want %s", args, code, stderr, want)
		}
	}
}
