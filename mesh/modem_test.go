package mesh_test

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/services/reference"
)

func loRa(sf, bandwidth, rate, preamble int) mesh.Modem {
	return mesh.Modem{SpreadingFactor: sf, BandwidthHz: bandwidth, CodingRate: rate, Preamble: preamble}
}

func TestAirtimeEqualsSemtechsDriver(t *testing.T) {
	var vectors struct {
		Cases []struct {
			SF, Preamble int
			CRC, LDRO    bool
			Bandwidth    int   `json:"bandwidth_hz"`
			Rate         int   `json:"coding_rate"`
			Explicit     bool  `json:"explicit_header"`
			Bytes        int   `json:"payload_bytes"`
			Micros       int64 `json:"airtime_us"`
		}
	}
	if err := json.Unmarshal(reference.Read(t, "vectors/airtime.json"), &vectors); err != nil || len(vectors.Cases) == 0 {
		t.Fatalf("%d cases: %v", len(vectors.Cases), err)
	}
	for _, c := range vectors.Cases {
		m := loRa(c.SF, c.Bandwidth, c.Rate, c.Preamble)
		if m.ImplicitHeader, m.NoCRC, m.LowDataRate = !c.Explicit, !c.CRC, mesh.LowDataRateOff; c.LDRO {
			m.LowDataRate = mesh.LowDataRateOn
		}
		if got := m.Airtime(c.Bytes); got != time.Duration(c.Micros)*time.Microsecond {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestAirtime(t *testing.T) {
	for _, c := range []struct {
		modem  mesh.Modem
		bytes  int
		micros time.Duration
	}{
		{loRa(7, 125_000, 5, 8), 13, 46_336},            // 45.25 symbols of 1.024 ms
		{loRa(12, 125_000, 5, 8), 13, 1_155_072},        // 35.25 of 32.768 ms
		{mesh.DefaultModem(), 255, 723_456},             // 353.25 of 2.048 ms
		{loRa(5, 500_000, 8, 12), 1, 2704},              // 42.25 of 64 µs
		{loRa(12, 125_000, 5, 65535), 1, 2_148_016_128}, // 65552.25 of 32.768 ms
		{loRa(12, 7800, 8, 65535), 255, 34_635_093_333}, // the longest that is valid: 65955.25 of 525.128 ms
		{mesh.Modem{Modulation: mesh.GFSK, BitRate: 250_000}, 32, 1316},
	} {
		if got := c.modem.Airtime(c.bytes).Truncate(time.Microsecond); (got - c.micros*time.Microsecond).Abs() > c.micros*time.Microsecond/1e5 {
			t.Errorf("%s, %d bytes: %s, want %s", c.modem, c.bytes, got, c.micros*time.Microsecond)
		}
	}
}

func TestLowDataRateFollowsTheSymbolLength(t *testing.T) {
	for m, want := range map[mesh.Modem]bool{
		loRa(10, 125_000, 5, 8): false, loRa(11, 125_000, 5, 8): true, loRa(11, 250_000, 5, 8): false,
		loRa(12, 250_000, 5, 8): true, loRa(10, 62_500, 5, 8): true,
	} {
		if m.UsesLowDataRate() != want {
			t.Errorf("%s: want %t", m, want)
		}
	}
}

func TestLargestFrame(t *testing.T) {
	for sf, want := range map[int]int{7: 255, 8: 138, 9: 66, 10: 24, 11: 0} {
		if got := loRa(sf, 125_000, 5, 8).LargestFrame(400 * time.Millisecond); got != want {
			t.Errorf("SF%d: %d bytes, want %d", sf, got, want)
		}
	}
}

func TestValidateNamesTheSetting(t *testing.T) {
	for want, m := range map[string]mesh.Modem{
		"spreading factor 13": loRa(13, 125_000, 5, 8), "bandwidth 100000": loRa(8, 100_000, 5, 8),
		"coding rate 4": loRa(8, 125_000, 4, 8), "preamble of 5": loRa(8, 125_000, 5, 5),
		"bit rate 9600": {Modulation: mesh.GFSK, BitRate: 9600}, "modulation 2": {Modulation: 2},
	} {
		if err := m.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestInstantSaturates(t *testing.T) {
	if mesh.Never.Add(-time.Hour) != mesh.Never || (mesh.Never-1).Add(time.Hour) != mesh.Never || mesh.Instant(5).Add(-7) != -2 {
		t.Error("Add left Never, overflowed or is wrong")
	}
}
