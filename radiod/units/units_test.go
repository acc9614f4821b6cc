package units

import (
	"math"
	"testing"
)

func check[T comparable](t *testing.T, parse func(string) (T, error), good map[T][]string, bad ...string) {
	t.Helper()
	for want, spellings := range good {
		for _, text := range spellings {
			if got, err := parse(text); got != want || err != nil {
				t.Errorf("%q = %v, %v; want %v", text, got, err, want)
			}
		}
	}
	for _, text := range append(bad, "", "x", "NaN", "inf", "1e999", "1.2.3") {
		if got, err := parse(text); err == nil {
			t.Errorf("%q = %v, want an error", text, got)
		}
	}
}

func TestSpellings(t *testing.T) {
	check(t, Frequency, map[int64][]string{
		869_525_000: {
			"869.525MHz", "869,525MHz", " 869,525 mhz ", "869.525", "869,525", "869525000", "869525 kHz", "869.525M",
			"869,525,000 Hz", "869.525.000", "869_525_000", "869.525e6", "869.525\u00a0MHz",
		},
		2_476_000_000: {"2.476GHz", "2476", "2,476"},
	}, "869.525kHz", "869.525Hz", "-868", "868dBm", "0")
	check(t, Bandwidth, map[int][]string{125_000: {"125", "125k", "125 kHz", "125000", "125,000"}, 62_500: {"62,5kHz"}, 7800: {"7.8"}}, "1MHz", "125Hz")
	check(t, BitRate, map[int][]string{250_000: {"250k", "250", "250 kbit/s", "250000"}, 2_000_000: {"2M", "2Mbps", "2"}}, "9600")
	check(t, SpreadingFactor, map[int][]string{8: {"8", "SF8", "sf 8", "08"}}, "8.5", "-8")
	check(t, CodingRate, map[int][]string{5: {"5", "4/5"}}, "3/5")
	check(t, SyncWord, map[byte][]string{0x12: {"0x12", "0X12"}, 0x2B: {"2B", "0x2b"}, 7: {"7"}}, "12", "18", "180", "0x1424")
	check(t, Power, map[int][]string{14: {"14", "+14 dBm", "25mW"}, -9: {"-9", "−9dBm"}, 30: {"1W", "1000 mW"}}, "14.5", "100", "0mW", "-1W", "1,000mW")
	check(t, Gain, map[float64][]string{5.8: {"5.8", "5,8 dBi"}, 2.15: {"0dBd"}, -1: {"-1dB"}}, "99", "3dBm")
	check(t, Duty, map[float64][]string{0.1: {"0.1", "0,1", "10%", "10 %"}, 0.001: {"0,1%"}, 1: {"1", "100%"}}, "10", "0", "101%")
}

func FuzzUnits(f *testing.F) {
	for _, seed := range []string{"869,525MHz", "10%", "25mW", "0x12", "4/5"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if hz, err := Frequency(text); err == nil && (hz < 100e6 || hz > 3e9) {
			t.Errorf("frequency %d", hz)
		}
		if share, err := Duty(text); err == nil && !(share > 0 && share <= 1) {
			t.Errorf("duty %g", share)
		}
		if dBm, err := Power(text); err == nil && (dBm < -40 || dBm > 40) {
			t.Errorf("power %d", dBm)
		}
		if gain, err := Gain(text); err == nil && !(math.Abs(gain) < 43) {
			t.Errorf("gain %g", gain)
		}
		_, _ = Bandwidth(text)
		_, _ = BitRate(text)
		_, _ = SyncWord(text)
		_, _ = CodingRate(text)
		_, _ = SpreadingFactor(text)
	})
}
