package region

import "time"

const (
	// dipoleGain turns ERP into EIRP.
	dipoleGain = 2.15
	unlimited  = 1
	// shortDwell is the longest transmission under LoRaWAN's AS923 plans.
	shortDwell = 400 * time.Millisecond
	// Japan and Korea give a sender that listens for 5 ms up to longDwell on air,
	// and then want listenPause.
	longDwell, listenPause = 4 * time.Second, 50 * time.Millisecond
	// narrowEIRP is FCC 15.249's 50 mV/m at 3 m, in dBm.
	narrowEIRP = -1.25
)

// band takes its edges in kHz, and its power as EIRP.
func band(low, high int64, dBm, duty float64) Band {
	return Band{LowHz: low * 1000, HighHz: high * 1000, MaxEIRP: dBm, Duty: duty}
}

// worldwide is where an nRF24 may send in every region. Its 10 mW is Europe's
// limit for short-range devices, from ERC 70-03.
func worldwide() Band { return band(2_400_000, 2_483_500, 10, unlimited) }

// All returns every region. The figures are those of ETSI EN 300 220-2,
// LoRaMac-node and Meshtastic, and the lower one where these differ.
func All() []Region {
	const (
		as923Note = "AS923 covers many countries, whose rules differ: Larch applies LoRaWAN's defaults of 16 dBm, 400 ms and 1%"
		powerNote = "sources differ on the power allowed here: Larch applies the lower figure"
	)
	as923 := func(name string, low, high, centre int64) Region {
		return Region{Name: name, Bands: []Band{band(low, high, 16, 0.01)}, Dwell: shortDwell, centreKHz: centre, note: as923Note}
	}
	return []Region{
		{Name: "EU868", centreKHz: 869_525, Bands: []Band{
			band(863_000, 865_000, 14+dipoleGain, 0.001),
			band(865_000, 868_000, 14+dipoleGain, 0.01),
			band(868_000, 868_600, 14+dipoleGain, 0.01),
			band(868_700, 869_200, 14+dipoleGain, 0.001),
			band(869_400, 869_650, 27+dipoleGain, 0.1),
			band(869_700, 870_000, 14+dipoleGain, 0.01),
		}},
		{
			Name: "EU433", centreKHz: 433_875, Bands: []Band{band(433_050, 434_790, 10+dipoleGain, 0.1)},
			note: "Larch applies ETSI's 10% duty limit at 433 MHz, where LoRaWAN devices keep to 1%: --duty 1% does the same",
		},
		{Name: "US915", centreKHz: 915_000, Bands: []Band{band(902_000, 928_000, 30, unlimited)}, wantsWide: true},
		{Name: "AU915", centreKHz: 921_500, Bands: []Band{band(915_000, 928_000, 30, unlimited)}, advisedDwell: shortDwell},
		{Name: "NZ915", centreKHz: 921_500, Bands: []Band{band(915_000, 928_000, 30, unlimited)}, advisedDwell: shortDwell},
		as923("AS923", 915_000, 928_000, 923_200),
		as923("AS923-2", 920_000, 923_000, 921_400),
		as923("AS923-3", 915_000, 921_000, 916_600),
		as923("AS923-4", 917_000, 920_000, 917_300),
		{
			Name: "JP920", centreKHz: 923_200, Bands: []Band{band(920_500, 923_500, 13, 0.1)}, Dwell: shortDwell,
			Listen: Listen{For: 5 * time.Millisecond, ThresholdDBm: -80, Pause: listenPause}, note: powerNote,
		},
		{
			Name: "KR920", centreKHz: 922_500, Bands: []Band{band(920_000, 922_000, 10, unlimited), band(922_000, 923_000, 14, unlimited)},
			Dwell: longDwell, Listen: Listen{For: 6 * time.Millisecond, ThresholdDBm: -65, Pause: listenPause}, note: powerNote,
		},
		{
			Name: "IN865", centreKHz: 866_000, Bands: []Band{band(865_000, 867_000, 30, unlimited)},
			note: "India's rules of 2021 are stricter than the 30 dBm with no duty limit that Larch allows: check them, and set --power and --duty",
		},
		{
			Name: "RU864", centreKHz: 868_950, Bands: []Band{band(864_000, 870_000, 16, 0.01)},
			note: "sources differ on Russia's band: only 868.7-869.2 MHz is in all of them",
		},
		{
			Name: "CN470", centreKHz: 478_900, Bands: []Band{band(470_000, 510_000, 19, unlimited)},
			note: "China limits transmit time in ways that Larch does not enforce: check them, and set --duty",
		},
		{Name: "TH920", centreKHz: 923_200, Bands: []Band{band(920_000, 925_000, 16, 0.1)}, Dwell: shortDwell, note: powerNote},
		{Name: "TW920", centreKHz: 923_200, Bands: []Band{band(920_000, 925_000, 16, unlimited)}, Dwell: shortDwell, note: powerNote},
		{Name: "SG920", centreKHz: 923_200, Bands: []Band{band(917_000, 925_000, 16, unlimited)}, Dwell: shortDwell, note: powerNote},
		{Name: "ISM2400"},
	}
}

// aliases are other names in use, as canonical spells them.
var aliases = map[string]string{
	"US": "US915", "AU": "AU915", "ANZ": "AU915", "NZ": "NZ915", "AS9231": "AS923", "JP": "JP920", "JAPAN": "JP920",
	"KR": "KR920", "IN": "IN865", "RU": "RU864", "CN": "CN470", "TH": "TH920", "TW": "TW920", "SG": "SG920",
}
