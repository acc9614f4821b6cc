package scenario

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/larchmesh/larch/services/reference"
)

const sample = `{"name": "Mühle", "duration_s": 5400, "duty": 0.01,
"modem": {"sf": 8, "bandwidth_hz": 125000},
"nodes": [{"id": 1, "x": 1.5}, {"id": 2}],
"links": [{"from": 1, "to": 2, "rssi": -110},
  {"from": 2, "to": 1, "rssi": -111, "snr": 3}],
"messages": [{"at_s": 60, "from": 1, "to": 2, "bytes": 40}],
"events": [{"at_s": 90, "op": "stop", "node": 2}]}`

func TestParseReadsWhatPeopleType(t *testing.T) {
	want := &Scenario{
		Name: "Mühle", Modem: Modem{8, 125000, 5, 16}, SensitivityDBm: -127, DurationS: 5400, Duty: 0.01,
		Nodes: []Node{{ID: 1, X: 1.5}, {ID: 2}}, Links: []Link{{1, 2, -110, 7}, {2, 1, -111, 3}},
		Messages: []Message{{60, 1, 2, 40, true}}, Events: []Event{{AtS: 90, Op: Stop, Node: 2}},
	}
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(sample)
	codePage, _ := charmap.Windows1252.NewEncoder().String(sample)
	for name, file := range map[string]string{
		"plain": sample, "mark": "\ufeff" + sample, "UTF-16": utf16, "code page": codePage,
		"line ends": strings.ReplaceAll(sample, "\n", "\r\n\r\n"),
		"case":      strings.NewReplacer(`"nodes"`, `"Nodes"`, "rssi", "RSSI", "stop", "STOP").Replace(sample),
		"units":     strings.NewReplacer("5400", `"1h30m"`, "125000", `"125 kHz"`, "0.01", `"1%"`, "1.5", `"1,5"`, "60", `"1 min"`).Replace(sample),
		"comments":  "# Title\n" + strings.Replace(sample, `{"id": 2}]`, `{"id": 2, /* barn */}, // last`+"\n]", 1),
	} {
		if got, err := Parse([]byte(file)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestParseNamesPositionAndCause(t *testing.T) {
	for _, c := range [][3]string{
		{`"to": 1,`, `"to": 7,`, `line 5, column 21: links[1].to: no node has the id 7`},
		{`"to": 1,`, `"to": 2,`, `links[1].to: node 2 is at both ends`},
		{`"from": 2, "to": 1`, `"from": 1, "to": 2`, `is already links[0]`},
		{`{"id": 2}`, `{"id": 1}`, `line 3, column 39: nodes[1].id: 1 is already the id of nodes[0]`},
		{`{"id": 2}`, `{"id": 2.5}`, `nodes[1].id: 2.5 is not a whole number`},
		{`{"id": 2}`, `2`, `nodes[1]: want an object in { }, not 2`},
		{`"snr"`, `"snrr"`, `line 5, column 38: links[1]: unknown key "snrr": did you mean "snr"?`},
		{`"at_s": 60`, `"at": 60`, `did you mean "at_s"?`},
		{`, "node": 2`, ``, `line 7, column 12: events[0]: "node" is missing`},
		{`"stop"`, `"cut"`, `events[0]: "a" is missing`},
		{`"stop"`, `"stopp"`, `events[0].op: unknown op "stopp": did you mean "stop"?`},
		{`, "bytes": 40`, ``, `messages[0]: "bytes" is missing`},
		{`"bytes": 40`, `"bytes": 0`, `messages[0].bytes: 0 is outside 1 to`},
		{`"at_s": 60`, `"at_s": 6000`, `messages[0].at_s: 6000 is outside 0 to 5400`},
		{`0.01`, `0`, `line 1, column 47: duty: a duty of 0`},
		{`0.01`, `10`, `duty: 10 is outside 0 to 1`},
		{`0.01`, `0,01`, `a comma splits this number`},
		{`0.01`, `0.01, "Duty": 1`, `"Duty" is given twice`},
		{`5400`, `"5,400"`, `"5,400" is ambiguous`},
		{`5400`, `"5 weeks"`, `unknown unit`},
		{`5400`, `NaN`, `a word needs quotes`},
		{`5400`, `"n/a"`, `"n/a" is not a number`},
		{`5400`, `1e999`, `too large`},
		{`125000`, `125`, `line 2, column 36: modem.bandwidth_hz: bandwidth 125 Hz`},
		{`"name"`, `“name”`, `straight double quotes`},
		{`-110},`, `-110}`, `line 5, column 3: a comma or a closing bracket is missing`},
		{`2}]}`, `2}`, `the file ends early`},
		{`{"id": 2}`, strings.Repeat(`{"id": 2},`, MaxNodes), `nodes: more than the limit of 10000`},
		{sample, ``, `the file is empty`},
		{sample, "name,lat,lon\n", `larch sim new`},
		{sample, `{"simulator": 1}`, `this is not a scenario`},
	} {
		_, err := Parse([]byte(strings.Replace(sample, c[0], c[1], 1)))
		if err == nil || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("with %.40s: got %v, want %s", c[1], err, c[2])
		}
	}
}

func TestReferenceScenariosLoad(t *testing.T) {
	paths, _ := filepath.Glob(reference.Path(t, "scenarios/n*.json"))
	if len(paths) != 14 {
		t.Fatalf("found %d scenarios, want 14", len(paths))
	}
	for _, path := range paths {
		var want Scenario
		file, _ := os.ReadFile(path)
		if err := json.Unmarshal(file, &want); err != nil {
			t.Fatal(err)
		}
		if got, err := Load(path); err != nil || !reflect.DeepEqual(got, &want) {
			t.Errorf("%s differs from its plain JSON reading: %v", path, err)
		}
	}
	if _, err := Load(reference.Path(t, "scenarios/baseline.json")); err == nil || !strings.Contains(err.Error(), "not a scenario") {
		t.Errorf("baseline.json: %v", err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte(`/* */ {"duration_s": "1 h", "nodes": [{"id": "0"},], "links": null}`))
	f.Fuzz(func(t *testing.T, file []byte) {
		s, err := Parse(file)
		if _, ours := errors.AsType[*Error](err); ours {
			return
		} else if err != nil {
			t.Fatalf("an error of type %T", err)
		}
		written, _ := json.Marshal(s)
		if again, err := Parse(written); err != nil || !reflect.DeepEqual(again, s) {
			t.Fatalf("%s reads back as %+v, %v", written, again, err)
		}
	})
}
