package routed

import (
	"flag"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
)

func TestSettings(t *testing.T) {
	chosen := core.Protocol{Name: "chosen", Addresses: mesh.Hex16, ExampleAddress: func(int) mesh.Address { return "0x0001" }}
	parse := func(protocol core.Protocol, arguments ...string) (s Settings, err error) {
		flags := flag.NewFlagSet("", flag.ContinueOnError)
		flags.SetOutput(io.Discard)
		s.Bind(flags)
		if err := flags.Parse(arguments); err != nil {
			return s, err
		}
		return s.complete(protocol)
	}
	if s, err := parse(chosen, "--address= a:BC "); s.Address != "0x0ABC" || s.retention.String() != "90d" {
		t.Errorf("got %+v, %v", s, err)
	}
	for text, want := range map[string]time.Duration{"7d": 7 * day, "1,5 Days": 36 * time.Hour, "12h": 12 * time.Hour} {
		if s, err := parse(chosen, "--retention", text); s.history().Age != want {
			t.Errorf("%q is %s, %v", text, s.history().Age, err)
		}
	}
	for argument, words := range map[string]string{
		"--address=xyz": "--address: ", "--address=ffff": "not one node's", "--outbox-limit=0": "want 1 to 10000",
		"--retention=90": "with its unit", "--retention=-1d": "from 1s", "--retention=1e300d": "to 36500d", "--retention=nand": "90d",
		"--retention-messages=0": "at least 1", "--retention-mb=-1": "want 1 to",
	} {
		if _, err := parse(chosen, argument); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("%s: got %v, want %q", argument, err, words)
		}
	}
	if _, err := parse(core.Protocol{Name: "keyed"}, "--address=1"); err == nil || !strings.Contains(err.Error(), "the keyed protocol") {
		t.Errorf("got %v", err)
	}
}
