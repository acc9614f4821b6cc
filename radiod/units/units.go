// Package units reads radio settings as people type them: with or without
// their unit, in any letter case, and with a decimal point or comma.
package units

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/larchmesh/larch/services/textfile"
)

// split returns a number and its unit in lower case. A lone comma is the decimal
// mark: nobody writes 869,525 MHz and means thousands.
func split(text string) (number float64, unit string, ok bool) {
	text = strings.ToLower(strings.TrimSpace(text))
	digits := strings.TrimRight(text, "abcdefghijklmnopqrstuvwxyz%/")
	number, err := textfile.Decimal(strings.ReplaceAll(digits, "_", ""))
	return number, text[len(digits):], err == nil
}

// scaled reads a number that may end in k, M or G and one of the units. One
// with neither gets the prefix that brings it between least and most, a range
// too narrow for two to fit.
func scaled(text string, least, most float64, units ...string) (float64, bool) {
	number, unit, ok := split(text)
	scales := []float64{1, 1e3, 1e6, 1e9}
	if unit != "" {
		for _, name := range units {
			unit = strings.TrimSuffix(unit, name)
		}
		scale, known := map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9}[unit]
		scales, ok = []float64{scale}, ok && known
	}
	for _, scale := range scales {
		if value := math.Round(number * scale); ok && least <= value && value <= most {
			return value, true
		}
	}
	return 0, false
}

// Frequency reads a centre frequency, and returns Hz.
func Frequency(text string) (int64, error) {
	hz, ok := scaled(text, 100e6, 3e9, "hz")
	if !ok {
		return 0, errors.New("want a frequency from 100 MHz to 3 GHz, as in 869.525MHz")
	}
	return int64(hz), nil
}

// Bandwidth reads a channel's width, and returns Hz.
func Bandwidth(text string) (int, error) {
	hz, ok := scaled(text, 7e3, 500e3, "hz")
	if !ok {
		return 0, errors.New("want a bandwidth from 7.8 to 500 kHz, as in 125kHz")
	}
	return int(hz), nil
}

// BitRate reads bits per second.
func BitRate(text string) (int, error) {
	rate, ok := scaled(text, 250e3, 2e6, "bps", "bit/s", "b/s", "bit")
	if !ok {
		return 0, errors.New("want a bit rate of 250k, 1M or 2M")
	}
	return int(rate), nil
}

// Count reads a whole number.
func Count(text string) (int, error) {
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 16)
	if err != nil {
		return 0, errors.New("want a whole number up to 65535")
	}
	return int(n), nil
}

// SpreadingFactor reads "8" or "SF8".
func SpreadingFactor(text string) (int, error) {
	n, err := Count(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(text)), "sf"))
	if err != nil {
		return 0, errors.New("want a spreading factor from 5 to 12")
	}
	return n, nil
}

// CodingRate reads "5" or "4/5", and returns the denominator.
func CodingRate(text string) (int, error) {
	n, err := Count(strings.TrimPrefix(strings.TrimSpace(text), "4/"))
	if err != nil {
		return 0, errors.New("want a coding rate from 4/5 to 4/8")
	}
	return n, nil
}

// SyncWord reads a byte in hex. Two digits without 0x are refused, since some
// firmware means them as decimal and some as hex, and either would be silently
// deaf to the other.
func SyncWord(text string) (byte, error) {
	digits, isHex := strings.CutPrefix(strings.ToLower(strings.TrimSpace(text)), "0x")
	if n, err := strconv.ParseUint(digits, 10, 8); err == nil && !isHex && n > 9 {
		if len(digits) > 2 {
			return 0, fmt.Errorf("write it in hex: 0x%02X", n)
		}
		return 0, fmt.Errorf("write 0x%s if that is hex, or 0x%02X if it is decimal", digits, n)
	}
	n, err := strconv.ParseUint(digits, 16, 8)
	if err != nil {
		return 0, errors.New("want one byte in hex, as in 0x12")
	}
	return byte(n), nil
}

// Power reads whole dBm, or milliwatts or watts, which it rounds to the nearest.
func Power(text string) (int, error) {
	number, unit, ok := split(text)
	if milliwatts, isWatts := map[string]float64{"mw": 1, "w": 1000}[unit]; isWatts {
		if _, err := textfile.Number(strings.TrimRight(strings.TrimSpace(text), "mMwW")); err != nil && ok {
			return 0, err // 1,000 mW is in range either way
		}
		number, unit = math.Round(10*math.Log10(number*milliwatts)), ""
	}
	if !ok || unit != "" && unit != "dbm" || number != math.Trunc(number) || math.Abs(number) > 40 {
		return 0, errors.New("want whole dBm from -40 to 40, as in 14 or 14dBm, or milliwatts, as in 25mW")
	}
	return int(number), nil
}

// Gain reads an antenna's gain, and returns dBi.
func Gain(text string) (float64, error) {
	number, unit, ok := split(text)
	offset, known := map[string]float64{"": 0, "db": 0, "dbi": 0, "dbd": 2.15}[unit]
	if !ok || !known || math.Abs(number) > 40 {
		return 0, errors.New("want a gain from -40 to 40 dBi, as in 5.8 or 5.8dBi")
	}
	return number + offset, nil
}

// Duty reads a share of the time, as a fraction or in percent.
func Duty(text string) (float64, error) {
	number, unit, ok := split(text)
	if unit == "%" {
		number, unit = number/100, ""
	}
	if !ok || unit != "" || number <= 0 || number > 1 {
		return 0, errors.New("want a share above 0 and up to 1, as in 0.1, or with a percent sign, as in 10%")
	}
	return number, nil
}
