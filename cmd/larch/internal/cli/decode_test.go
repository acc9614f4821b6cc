package cli

import (
	"encoding/json"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/larchmesh/larch/services/reference"
)

func TestHexAsPeoplePasteIt(t *testing.T) {
	for _, args := range [][]string{{"a00b"}, {"0xA0", "0x0B"}, {"A0:0B"}, {"-"}} {
		if frame, err := readHex(strings.NewReader("a0 0b\n"), args); string(frame) != "\xa0\x0b" {
			t.Errorf("%v: %x, %v", args, frame, err)
		}
	}
	if got := escapeJSONControls("\"é\u009b\u202e\"\n"); got != `"é\u009b\u202e"`+"\n" {
		t.Errorf("escaped as %s", got)
	}
}

func TestDecodePrintsTheReferenceFields(t *testing.T) {
	t.Setenv("LARCH_CONFIG", os.DevNull)
	var vectors struct {
		Cases []struct {
			Key, Hex string
			Fields   map[string]any
		}
	}
	if err := json.Unmarshal(reference.Read(t, "vectors/flood.json"), &vectors); err != nil {
		t.Fatal(err)
	}
	c := vectors.Cases[0]
	code, stdout, stderr := larch(t, "", "decode", "--protocol", "flood", "--key", c.Key, c.Hex)
	var got map[string]any
	if err := json.Unmarshal([]byte(stdout), &got); code != 0 || err != nil {
		t.Fatalf("exit %d, %s%s", code, stdout, stderr)
	}
	for name, want := range c.Fields {
		if !reflect.DeepEqual(got[name], want) {
			t.Errorf("%s is %v, want %v", name, got[name], want)
		}
	}
}
