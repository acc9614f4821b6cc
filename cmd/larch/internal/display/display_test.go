package display

import (
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"
)

func TestEscape(t *testing.T) {
	for text, want := range map[string]string{
		"Grüße, مرحبا, 👩\u200d🌾 \"a\\b\"": "Grüße, مرحبا, 👩\u200d🌾 \"a\\b\"",
		"\x1b]0;title\a\r\n\t\x7f":        `\x1b]0;title\a\r\n\t\x7f`,
		"\u009b2J \x9b2J":                 `\u009b2J \x9b2J`,
		"\u202egnp.exe\u2066\u061c\u2028": `\u202egnp.exe\u2066\u061c\u2028`,
	} {
		if got := Escape(text); got != want {
			t.Errorf("Escape(%q) = %q, want %q", text, got, want)
		}
	}
}

func TestLayout(t *testing.T) {
	var text strings.Builder
	p := NewPrinter(&text)
	p.Table([]string{"A", "EMPTY", "C"}, Rows{{"one\ttwo", "", "x\ny"}, {"山頂e\u0301", "", "z"}})
	p.Hanging("from  ", "first\r\nfrom  forged")
	const want = "A         C\none\\ttwo  x\\ny\n山頂e\u0301     z\nfrom  first\n    | from  forged\n"
	if text.String() != want {
		t.Errorf("got\n%swant\n%s", &text, want)
	}
}

func TestDuration(t *testing.T) {
	for text, want := range map[string]string{
		"0s": "0 s", "-120us": "-0.12 ms", "412.3ms": "412 ms", "999.7ms": "1 s", "7.64s": "7.6 s", "5m59.7s": "6 min",
		"3h5m10s": "3 h 5 min", "24h": "24 h", "170h": "7 d 2 h",
	} {
		if d, _ := time.ParseDuration(text); Duration(d) != want {
			t.Errorf("Duration(%s) = %q, want %q", text, Duration(d), want)
		}
	}
}

func FuzzPrinter(f *testing.F) {
	f.Add("\x1b[2J\u202e\n\xff\t")
	f.Fuzz(func(t *testing.T, text string) {
		var out strings.Builder
		p := NewPrinter(&out)
		p.Line("%s", text)
		p.Table(nil, Rows{{text, "b"}})
		if lines := strings.Count(out.String(), "\n"); lines != 2 {
			t.Errorf("%d lines: %q", lines, &out)
		}
		p.Hanging("> ", text)
		if !utf8.ValidString(out.String()) || strings.ContainsFunc(out.String(), func(r rune) bool {
			return r != '\n' && unicode.In(r, unicode.Cc, unicode.Bidi_Control)
		}) {
			t.Errorf("a terminal would obey %q", &out)
		}
	})
}
