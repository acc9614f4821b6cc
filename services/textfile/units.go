package textfile

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"
	"unicode"
)

// Units gives the factor of each unit, in lower case, that a number may carry.
type Units map[string]float64

// Seconds returns the units of time. They may be combined, as in "1h30m".
func Seconds() Units { return Units{"ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400} }

// Hertz returns the units of frequency.
func Hertz() Units { return Units{"hz": 1, "k": 1e3, "khz": 1e3, "mhz": 1e6} }

// Metres returns the units of length.
func Metres() Units { return Units{"m": 1, "km": 1e3, "ft": 0.3048} }

// Share returns the unit of a fraction of 1.
func Share() Units { return Units{"%": 0.01} }

// Parse reads a Number, with or without a unit after it.
func (u Units) Parse(text string) (float64, error) {
	text = strings.TrimSpace(text)
	if d, err := time.ParseDuration(strings.ToLower(strings.ReplaceAll(text, " ", ""))); err == nil && u["s"] == 1 {
		return d.Seconds(), nil
	}
	digits := strings.TrimRightFunc(text, func(r rune) bool { return unicode.IsLetter(r) || r == '%' })
	if !strings.ContainsAny(digits, "0123456789") || digits == text || u == nil {
		return Number(text)
	}
	factor, known := u[strings.ToLower(text[len(digits):])]
	if !known {
		return 0, fmt.Errorf("%.40q has an unknown unit: want %s", text, strings.Join(slices.Sorted(maps.Keys(u)), ", "))
	}
	number, err := Number(digits)
	return math.Round(number*factor*1e9) / 1e9, err // so that 7% is exactly 0.07
}
