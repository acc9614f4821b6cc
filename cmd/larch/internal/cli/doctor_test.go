package cli

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"github.com/larchmesh/larch/radiod/board/boardtest"
)

// examine runs the doctor on a model of a MeshAdv Mini.
func examine(t *testing.T, args ...string) (output string, code int) {
	model, err := boardtest.NewAir().Add("meshadv-mini")
	if err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	cmd := newDoctorCommand(model.Options())
	cmd.SilenceErrors, cmd.SilenceUsage = true, true
	cmd.SetOut(&out)
	cmd.SetArgs(args)
	err = cmd.ExecuteContext(t.Context())
	if exit, ok := errors.AsType[*exitError](err); ok {
		return out.String(), exit.code
	} else if err != nil {
		t.Fatal(err)
	}
	return out.String(), 0
}

func TestDoctorPassesASoundBoard(t *testing.T) {
	output, code := examine(t, "--board", "meshadv-mini")
	if code != 0 || !strings.Contains(output, "ok       chip       an SX1262 answers\n") || strings.Contains(output, "remedy") {
		t.Errorf("exit code %d:\n%s", code, output)
	}
}

func TestDoctorNamesTheRemedyAndFails(t *testing.T) {
	args := []string{"--board", "meshadv-mini", "--board-tcxo", "off"}
	if output, code := examine(t, args...); code != 1 || !strings.Contains(output, "remedy: the board probably has a TCXO") {
		t.Errorf("exit code %d:\n%s", code, output)
	}
	output, code := examine(t, append(args, "--json")...)
	var report struct {
		OK       *bool
		Findings []map[string]string
	}
	if err := json.Unmarshal([]byte(output), &report); err != nil || code != 1 || report.OK == nil || *report.OK || len(report.Findings) != 7 {
		t.Fatalf("exit code %d, %v:\n%s", code, err, output)
	}
	if last := report.Findings[6]; last["check"] != "self-test" || last["verdict"] != "failed" || !strings.Contains(last["remedy"], "--board-tcxo 1.8") {
		t.Errorf("the last finding is %v", last)
	}
}
