package config

import (
	"flag"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

func newFlags() *flag.FlagSet {
	flags := flag.NewFlagSet("test", flag.ContinueOnError)
	flags.String("address", "", "")
	flags.Int("grpc-port", 0, "")
	flags.Float64("duty", 0, "")
	flags.Duration("tdma-slot", 0, "")
	flags.Bool("tls", false, "")
	flags.String("network-key", "", "")
	flags.String("token-file", "", "a `file` with the token")
	return flags
}

var known = []string{"address", "grpc-port", "duty", "tdma-slot", "tls", "board", "network-key", "token-file"}

func read(file string, variables map[string]string, args ...string) (string, error) {
	flags := newFlags()
	if err := flags.Parse(args); err != nil {
		return "", err
	}
	parsed, err := parse("larch.yaml", []byte(file), known)
	if err != nil {
		return "", err
	}
	err = Fill(flags, func(name string) string { return variables[name] }, parsed)
	var set []string
	flags.Visit(func(f *flag.Flag) { set = append(set, fmt.Sprintf("%s=%s", f.Name, f.Value)) })
	return strings.Join(set, " "), err
}

func TestFlagBeatsVariableBeatsFile(t *testing.T) {
	got, err := read("address: file\ngrpc-port: 3\nduty: 0.3\n",
		map[string]string{"LARCH_ADDRESS": "variable", "LARCH_GRPC_PORT": "2", "LARCH_DUTY": ""}, "--address=flag")
	if want := "address=flag duty=0.3 grpc-port=2"; got != want {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
}

func TestFilesAsPeopleTypeThem(t *testing.T) {
	const plain = "address: Mühle\ngrpc-port: 9090\nduty: 0.01\ntdma-slot: 2.5s\ntls: true\nboard: another command's\n"
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(plain)
	for name, file := range map[string]string{
		"plain":           plain,
		"byte-order mark": "\uFEFF" + plain,
		"UTF-16":          utf16,
		"Windows":         strings.NewReplacer("\n", "\r\n", "ü", "\xfc").Replace(plain),
		"title":           "\nThe node on the mast\n\n" + plain,
		"letter case":     "ADDRESS: Mühle\ngrpcPort: 9090\nDuty: 0.01\nTDMA_SLOT: 2.5S\nTls: Yes\n",
		"nested, by tabs": "address: Mühle\ngrpc:\n\tport: 09090\nduty: 0,01\ntdma:\n\tslot: 2,5 seconds\ntls: on\n",
		"on one line":     "{address: Mühle, grpc: {port: 9090}, duty: 0,01, tdma: {slot: 2,5s}, tls: true}",
		"tight and curly": "address: “Mühle”\ngrpc-port:9090\nduty:\u00a00.01\ntdma.slot: '2.5s'\ntls: true # yes\ntdma:\nboard:\n",
	} {
		got, err := read(file, nil)
		if want := "address=Mühle duty=0.01 grpc-port=9090 tdma-slot=2.5s tls=true"; got != want {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestTextStaysAsTyped(t *testing.T) {
	for _, text := range []string{"0x0ABC", "00000001", "1e100000", "0o17", "12345678901234567890123456789012", "c0:d3:f0:0d", "No", "1,5", "unix:/run/a",
		"::", "fd00::", "[::1]", "[::]", "[fd00::1]:9090", "~/a", "a#b!c&d"} {
		if got, err := read("address: "+text, nil); got != "address="+text {
			t.Errorf("%s became %q, %v", text, got, err)
		}
	}
	if got, _ := read("address: [01, b]", nil); got != "address=01,b" {
		t.Errorf("a list became %q", got)
	}
	if got, _ := read("address: [db:7422]", nil); got != "address=db:7422" {
		t.Errorf("a list of one host became %q", got)
	}
}

func TestASecretIsNeverDroppedInSilence(t *testing.T) {
	for _, secret := range []string{"!Tr0ub4dor", "!!Tr0ub4dor", "!Tr0ub4dor and more", "&Tr0ub4dor", "#Tr0ub4dor", "*Tr0ub4dor", "@Tr0ub4dor", "%Tr0ub4dor"} {
		for _, below := range []string{"", "\nduty: 1\n"} {
			got, err := read("tls: no\nnetwork-key: "+secret+below, nil)
			if err == nil || !regexp.MustCompile(`line 2: .*single quotes`).MatchString(err.Error()) || strings.Contains(err.Error(), "Tr0ub4dor") {
				t.Errorf("%s: got %q, %v; want a refusal that does not show it", secret, got, err)
			}
		}
		if got, err := read("network-key: '"+secret+"'", nil); got != "network-key="+secret {
			t.Errorf("%s in quotes became %q, %v", secret, got, err)
		}
	}
	got, err := read("network-key: # none yet\nduty: #0.1\naddress: &a !!str 12\ntoken-file: *a", nil)
	if want := "address=12 token-file=12"; got != want {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
}

func TestAPathMayStartAtHome(t *testing.T) {
	t.Setenv("HOME", "/home/me")
	if got, err := read("token-file: ~/mast.token", nil); got != "token-file=/home/me/mast.token" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestErrorsNameTheLineAndCause(t *testing.T) {
	for file, want := range map[string]string{
		"tls: true\naddrss: 1":             `line 2: unknown key "addrss"; did you mean "address"?`,
		"tdma:\n  slots: 1s":               `line 2: unknown key "tdma-slots"; did you mean "tdma-slot"?`,
		"gateway:\n  tls: true":            `did you mean "tls"?`,
		"tls: true\n---\nzzzzzzzz: 1":      `line 3: unknown key "zzzzzzzz"`,
		"grpc-port: 1\ngrpc: {port: 2}":    "line 2: grpc-port is already set on line 1",
		"\ngrpc-port: many":                `line 2: grpc-port: "many" is not a whole number`,
		"tdma-slot: 2":                     "not a duration with a unit",
		"tdma-slot: 1,500 ms":              "write 1.500ms or 1500ms",
		"grpc-port: 9,090":                 "could mark decimals or thousands",
		"tls = true":                       `line 1: write "tls: value"`,
		"tls true":                         `line 1: want one "key: value" a line`,
		"tls: true\naddress: 'open\nduty:": "larch.yaml, line ",
		"tls: true\n duty: 1":              "line 2: mapping values are not allowed in this context: indent the key",
		"tls: true\nduty 1\naddress: 1":    `line 2: could not find expected ':': want one "key: value"`,
		`address: "C:\Users"`:              "not double ones",
		"a: &a {a: *a, b: *a}":             "more than 1000 keys",
	} {
		if _, err := read(file, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", file, err, want)
		}
	}
	if _, err := read("", map[string]string{"LARCH_TLS": "perhaps"}); err == nil || !strings.HasPrefix(err.Error(), "LARCH_TLS: ") {
		t.Errorf("a bad variable: %v", err)
	}
}

func FuzzFile(f *testing.F) {
	f.Add("tdma: {slot: 2,5s}\naddress: &a [1, 2]\nboard: *a\n<<: {tls: yes}")
	f.Fuzz(func(t *testing.T, file string) {
		if _, err := read(file, nil); err != nil && !strings.HasPrefix(err.Error(), "larch.yaml") {
			t.Errorf("%q: the error %q does not name the file", file, err)
		}
	})
}
