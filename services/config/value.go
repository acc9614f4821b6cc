package config

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"
)

var (
	decimalComma = regexp.MustCompile(`^([-+]?\d+),(\d+)(\s*[^\d,.]*)$`)
	// "1,500" may be either; nobody means thousands of megahertz.
	thousandsOrDecimal = regexp.MustCompile(`^[-+]?[1-9]\d{0,2},\d{3}(\D|$)`)
	leadingZeros       = regexp.MustCompile(`^([-+]?)0+(\d+)$`)
	timeUnit           = regexp.MustCompile(`[a-zµ]+`)

	truths = map[string]string{"yes": "true", "y": "true", "on": "true", "no": "false", "n": "false", "off": "false"}
	// timeUnits are the spellings that time.ParseDuration lacks.
	timeUnits = map[string]string{
		"sec": "s", "secs": "s", "second": "s", "seconds": "s", "min": "m", "mins": "m", "minute": "m", "minutes": "m",
		"hr": "h", "hrs": "h", "hour": "h", "hours": "h",
	}
)

// Set gives a setting a value as people type it: with a decimal comma, a space
// before its unit, or "yes" for true. Text settings stay exactly as typed, but
// for the "~/" of a file or folder.
func Set(flags *flag.FlagSet, name, text string) error {
	f := flags.Lookup(name)
	if f == nil {
		return fmt.Errorf("there is no setting %q", name)
	}
	text, err := expandHome(f, text)
	if err != nil {
		return err
	}
	plain, want := tidy(f.Value, text)
	err = flags.Set(name, plain)
	if err != nil && decimalComma.MatchString(plain) {
		if thousandsOrDecimal.MatchString(plain) && !strings.HasSuffix(strings.ToLower(plain), "mhz") {
			return fmt.Errorf("the comma in %q could mark decimals or thousands: write %s or %s",
				text, strings.Replace(plain, ",", ".", 1), strings.Replace(plain, ",", "", 1))
		}
		err = flags.Set(name, decimalComma.ReplaceAllString(plain, "$1.$2$3"))
	}
	if err != nil && want != "" {
		// The flag package says no more than "parse error".
		return fmt.Errorf("%.64q is not %s", text, want)
	}
	return err
}

// expandHome does what no shell does for a configuration file or for --flag=~/x.
// A setting is a path if its usage calls its value a `file` or a `folder`.
func expandHome(f *flag.Flag, text string) (string, error) {
	rest, inHome := strings.CutPrefix(text, "~/")
	if kind, _ := flag.UnquoteUsage(f); !inHome || kind != "file" && kind != "folder" {
		return text, nil
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return "", fmt.Errorf("write out the ~ of %.64q: %w", text, err)
	}
	return filepath.Join(home, rest), nil
}

// tidy respells text for one of the flag package's own types, and says what
// that type wants.
func tidy(value flag.Value, text string) (plain, want string) {
	getter, ok := value.(flag.Getter)
	if !ok {
		return text, ""
	}
	lower := strings.ToLower(strings.TrimSpace(text))
	// The flag package would read "010" as octal.
	decimal := leadingZeros.ReplaceAllString(lower, "$1$2")
	switch getter.Get().(type) {
	case bool:
		if truth, ok := truths[lower]; ok {
			lower = truth
		}
		return lower, "true or false"
	case int, int64:
		return decimal, "a whole number"
	case uint, uint64:
		return decimal, "a whole number from 0"
	case float64:
		return lower, "a number"
	case time.Duration:
		return timeUnit.ReplaceAllStringFunc(strings.Join(strings.Fields(lower), ""), func(unit string) string {
			if short, ok := timeUnits[unit]; ok {
				return short
			}
			return unit
		}), "a duration with a unit, such as 500ms, 30s or 2h"
	}
	return text, ""
}
