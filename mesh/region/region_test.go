package region

import (
	"fmt"
	"strings"
	"testing"

	"github.com/larchmesh/larch/mesh"
)

func find(t *testing.T, name string) Region {
	t.Helper()
	r, err := Find(name)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestFind(t *testing.T) {
	for text, want := range map[string]string{"eu868": "EU868", " EU_868 ": "EU868", "as923_2": "AS923-2", "AS923-1": "AS923", "jp": "JP920"} {
		if got := find(t, text).Name; got != want {
			t.Errorf("Find(%q) = %s, want %s", text, got, want)
		}
	}
	for alias := range aliases {
		find(t, alias)
	}
	if _, err := Find("EU"); err == nil || !strings.Contains(err.Error(), "EU868, EU433") {
		t.Errorf("Find(EU): %v", err)
	}
}

func TestEveryDefaultIsLegalAndCarriesAFullFrame(t *testing.T) {
	for _, r := range All() {
		for _, modulation := range []mesh.Modulation{mesh.LoRa, mesh.GFSK} {
			if len(r.Bands) == 0 && modulation == mesh.LoRa {
				continue
			}
			m := r.DefaultModem(modulation)
			m.PowerDBm, _ = r.MaxPower(m, dipoleGain)
			if permit, err := r.Check(m, dipoleGain); m.Validate() != nil || err != nil || len(permit.Bands) != 1 || permit.MaxFrame != m.MaxFrame() {
				t.Errorf("%s, %s: %+v, %v", r.Name, m, permit, err)
			}
		}
	}
	for name, want := range map[string]string{
		"EU868": "869.525 MHz SF8 125 kHz 4/5", "KR920": "922.5 MHz SF8 125 kHz 4/5", "JP920": "923.2 MHz SF7 125 kHz 4/5",
	} {
		if got := find(t, name).DefaultModem(mesh.LoRa).String(); got != want {
			t.Errorf("%s defaults to %s", name, got)
		}
	}
}

func TestCheck(t *testing.T) {
	for _, c := range []struct {
		region            string
		kHz               int64
		sf, widthKHz, dBm int
		gain              float64
		want              string // in the permit or the refusal
	}{
		{"EU868", 869_525, 8, 125, 27, 2.15, "[869.4-869.65 MHz] 0.1 255 []"},
		{"EU868", 869_525, 8, 250, 14, 2.15, "[869.4-869.65 MHz] 0.1 255 []"},
		{"EU868", 868_100, 8, 125, 14, 2.15, "[868-868.6 MHz] 0.01 255 []"},
		{"EU868", 864_000, 8, 125, 14, 2.15, "[863-865 MHz] 0.001 255 []"},
		{"EU868", 868_000, 9, 500, 14, 2.15, "[865-868 MHz 868-868.6 MHz] 0.01 255 [the channel spans"},
		{"EU868", 869_526, 8, 250, 14, 2.15, "must be in 863.125-864.875 MHz, 865.125-867.875 MHz, 868.125-868.475 MHz, 868.825-869.075 MHz, 869.525 MHz, "},
		{"EU868", 868_650, 9, 500, 14, 2.15, "868.65 MHz is not allowed"}, // across an alarm band
		{"EU868", 915_000, 8, 125, 14, 2.15, "915 MHz is not allowed in EU868"},
		{"EU868", 862_990, 8, 125, 14, 2.15, "is not allowed"},
		{"EU868", 868_100, 8, 125, 15, 2.15, "at most 14 dBm"},
		{"EU868", 869_525, 8, 125, 22, 8, "at most 21 dBm with an antenna of 8 dBi"},
		{"EU433", 433_875, 8, 125, 11, 2.15, "at most 10 dBm"},
		{"US915", 915_000, 10, 500, 27, 2.15, "[902-928 MHz] 1 255 []"},
		{"US915", 906_875, 11, 250, 22, 2.15, "FCC 15.247"},
		{"AU915", 921_500, 11, 250, 22, 2.15, "1 255 [LoRaWAN devices"},
		{"AS923", 923_200, 8, 125, 13, 2.15, "0.01 138 "},
		{"AS923", 923_200, 10, 125, 13, 2.15, "cuts frames to 24 bytes"},
		{"AS923", 923_200, 11, 125, 13, 2.15, "allows 400ms on air at a time"},
		{"KR920", 921_000, 8, 125, 11, 0, "at most 10 dBm"},
		{"KR920", 922_000, 8, 125, 11, 0, "at most 10 dBm"},
		{"KR920", 922_500, 12, 125, 11, 0, "the limit of 4s on air cuts frames to 100 bytes"},
		{"ISM2400", 869_525, 8, 125, 0, 0, "for the nRF24 only"},
	} {
		m := mesh.Modem{FrequencyHz: c.kHz * 1000, SpreadingFactor: c.sf, BandwidthHz: c.widthKHz * 1000, CodingRate: 5, Preamble: 8, PowerDBm: c.dBm}
		permit, err := find(t, c.region).Check(m, c.gain)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprint(permit.Bands, permit.Bands[0].Duty, permit.MaxFrame, permit.Warnings)
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%s, %s, %d dBm: %s\nwant %s", c.region, m, c.dBm, got, c.want)
		}
	}
}

func TestNRF24IsWarnedOfTheFCCsLimit(t *testing.T) {
	us := find(t, "US915")
	m := us.DefaultModem(mesh.GFSK)
	for dBm, want := range map[int]int{0: 1, -6: 0} {
		m.PowerDBm = dBm
		if permit, err := us.Check(m, dipoleGain); err != nil || len(permit.Warnings) != want {
			t.Errorf("%d dBm: %q, %v", dBm, permit.Warnings, err)
		}
	}
}

func FuzzFind(f *testing.F) {
	f.Add(" as923_2")
	f.Add("\xff")
	f.Fuzz(func(t *testing.T, name string) {
		if r, err := Find(name); err == nil && find(t, r.Name).Name != r.Name {
			t.Errorf("%q gives %s, whose own name gives another region", name, r.Name)
		}
	})
}

func TestNRF24StaysInsideItsBand(t *testing.T) {
	for mhz, allowed := range map[int64]bool{2400: false, 2401: true, 2483: true, 2484: false, 2525: false} {
		m := mesh.Modem{Modulation: mesh.GFSK, FrequencyHz: mhz * 1e6, BitRate: 1e6}
		if _, err := find(t, "EU868").Check(m, 0); (err == nil) != allowed {
			t.Errorf("%d MHz: %v", mhz, err)
		}
	}
}
