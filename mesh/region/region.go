// Package region holds the radio rules of each part of the world: sub-bands,
// power, duty, dwell and listen-before-talk. It is not legal advice, and
// national rules differ.
package region

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
)

// A Region is one set of rules for LoRa. Besides, every region lets an nRF24
// use 2.4 GHz.
type Region struct {
	Name string
	// Bands are in rising order, and do not overlap.
	Bands []Band
	// Dwell is the longest transmission; zero is no limit.
	Dwell  time.Duration
	Listen Listen

	centreKHz    int64
	note         string        // a warning for every LoRa channel
	wantsWide    bool          // channels under 500 kHz are disputed
	advisedDwell time.Duration // a limit that others keep, though it is not law
}

// A Band is a sub-band with limits of its own.
type Band struct {
	LowHz, HighHz int64
	// MaxEIRP is in dBm, and includes the antenna's gain.
	MaxEIRP float64
	// Duty is the share of any hour that may be used; 1 is no limit.
	Duty float64
}

// String returns the band's edges, as in "869.4-869.65 MHz".
func (b Band) String() string { return fmt.Sprintf("%g-%g MHz", mhz(b.LowHz), mhz(b.HighHz)) }

// Listen is a listen-before-talk rule: the power on the channel must stay under
// the threshold for that long before each frame. The zero value is no rule.
type Listen struct {
	For          time.Duration
	ThresholdDBm int
	// Pause is the least time from the end of one frame to the next.
	Pause time.Duration
}

// Names returns the name of every region.
func Names() (names []string) {
	for _, r := range All() {
		names = append(names, r.Name)
	}
	return names
}

// Find returns the region of that name, in any letter case and with or without
// spaces, dashes and underscores.
func Find(name string) (Region, error) {
	wanted := cmp.Or(aliases[canonical(name)], canonical(name))
	for _, r := range All() {
		if canonical(r.Name) == wanted {
			return r, nil
		}
	}
	return Region{}, fmt.Errorf("unknown region %.32q: want one of %s", name, strings.Join(Names(), ", "))
}

func canonical(name string) string {
	return strings.NewReplacer(" ", "", "-", "", "_", "").Replace(strings.ToUpper(strings.TrimSpace(name)))
}

// DefaultModem returns settings that suit the region, but for their power,
// which MaxPower may have to lower. The zero Region gives Larch's own defaults.
func (r Region) DefaultModem(modulation mesh.Modulation) mesh.Modem {
	if modulation == mesh.GFSK {
		// Channel 76 lies above most Wi-Fi, and the slowest rate reaches furthest.
		return mesh.Modem{Modulation: mesh.GFSK, FrequencyHz: 2_476_000_000, BitRate: 250_000}
	}
	m := mesh.DefaultModem()
	m.FrequencyHz = cmp.Or(r.centreKHz*1000, m.FrequencyHz)
	switch {
	case r.wantsWide: // about the range and speed of SF8 at 125 kHz
		m.SpreadingFactor, m.BandwidthHz = 10, 500_000
	case r.Dwell == shortDwell || r.advisedDwell == shortDwell: // the slowest that fits a full frame
		m.SpreadingFactor, m.Preamble = 7, 8
	}
	return m
}

// A Permit is what a region allows on one channel.
type Permit struct {
	// Bands are those that the channel touches. Each frame counts in all of them.
	Bands []Band
	// MaxFrame is the largest frame in bytes, after the dwell limit.
	MaxFrame int
	// Warnings say where the law is disputed.
	Warnings []string
}

// Check returns the terms on which valid settings may be used with an antenna
// of that gain in dBi. Its errors are of type *core.Refusal, and say what is
// allowed.
func (r Region) Check(m mesh.Modem, antennaGain float64) (Permit, error) {
	bands, err := r.cover(m)
	if err != nil {
		return Permit{}, err
	}
	if most, limit := maxPower(bands, antennaGain); m.PowerDBm > most {
		return Permit{}, core.Refuse(core.Invalid, "power_dbm", "%d dBm is too much: %s allows %.4g dBm EIRP in %s, so at most %d dBm with an antenna of %g dBi",
			m.PowerDBm, r.Name, limit.MaxEIRP, limit, most, antennaGain)
	}
	permit := Permit{Bands: bands, MaxFrame: m.MaxFrame()}
	if m.Modulation == mesh.GFSK {
		if r.wantsWide && float64(m.PowerDBm)+antennaGain > narrowEIRP {
			permit.Warnings = []string{"FCC 15.249 allows about -1 dBm EIRP at 2.4 GHz, and more needs a signal of 500 kHz or hopping under 15.247: check the module's approval, or lower --power"}
		}
		return permit, nil
	}
	if r.Dwell > 0 {
		if permit.MaxFrame = m.LargestFrame(r.Dwell); permit.MaxFrame == 0 {
			return Permit{}, core.Refuse(core.Invalid, "spreading_factor", "%s allows %s on air at a time, and at %s one byte takes %s: lower the spreading factor or the preamble",
				r.Name, r.Dwell, m, m.Airtime(1).Round(time.Millisecond))
		}
	}
	permit.Warnings = r.warnings(m, permit)
	return permit, nil
}

// MaxPower returns the most dBm at the antenna connector on the modem's
// channel. ok is false if the channel is not allowed at all.
func (r Region) MaxPower(m mesh.Modem, antennaGain float64) (dBm int, ok bool) {
	bands, err := r.cover(m)
	if err != nil {
		return 0, false
	}
	dBm, _ = maxPower(bands, antennaGain)
	return dBm, true
}

func maxPower(bands []Band, antennaGain float64) (dBm int, strictest Band) {
	strictest = slices.MinFunc(bands, func(a, b Band) int { return cmp.Compare(a.MaxEIRP, b.MaxEIRP) })
	const rounding = 1e-9 // 14 + 2.15 - 2.15 must not fall short of 14
	return int(math.Floor(strictest.MaxEIRP - antennaGain + rounding)), strictest
}

// cover returns the bands that hold the whole channel, with no gap between them.
func (r Region) cover(m mesh.Modem) ([]Band, error) {
	bands, width := r.Bands, int64(m.BandwidthHz)
	if m.Modulation == mesh.GFSK {
		bands, width = []Band{worldwide()}, int64(max(m.BitRate, 1_000_000))
	}
	if len(bands) == 0 {
		return nil, core.Refuse(core.Invalid, "frequency_hz", "%s is for the nRF24 only: a LoRa radio needs the region where it stands", r.Name)
	}
	channel := Band{LowHz: m.FrequencyHz - width/2, HighHz: m.FrequencyHz + width/2}
	var touched []Band
	var centres []string
	reached := channel.LowHz
	for _, b := range bands {
		if b.LowHz <= reached && reached < b.HighHz && reached < channel.HighHz {
			touched, reached = append(touched, b), b.HighHz
		}
		if fit := (Band{LowHz: b.LowHz + width/2, HighHz: b.HighHz - width/2}); fit.LowHz == fit.HighHz {
			centres = append(centres, fmt.Sprintf("%g MHz", mhz(fit.LowHz)))
		} else if fit.LowHz < fit.HighHz {
			centres = append(centres, fit.String())
		}
	}
	if reached < channel.HighHz {
		return nil, core.Refuse(core.Invalid, "frequency_hz", "%g MHz is not allowed in %s: the centre of a %g kHz channel must be in %s",
			mhz(m.FrequencyHz), r.Name, float64(width)/1e3, strings.Join(centres, ", "))
	}
	return touched, nil
}

func (r Region) warnings(m mesh.Modem, permit Permit) (warnings []string) {
	if r.note != "" {
		warnings = append(warnings, r.note)
	}
	if len(permit.Bands) > 1 {
		warnings = append(warnings, fmt.Sprintf("the channel spans the sub-bands %s and %s, which a strict reading forbids: each frame counts against both",
			permit.Bands[0], permit.Bands[1]))
	}
	if r.wantsWide && m.BandwidthHz < 500_000 {
		warnings = append(warnings, "FCC 15.247 allows this power only on a channel of 500 kHz or with hopping; a fixed narrower one falls under 15.249, about -1 dBm EIRP. Many meshes use one and dispute the rule")
	}
	if r.advisedDwell > 0 && m.Airtime(permit.MaxFrame) > r.advisedDwell {
		warnings = append(warnings, fmt.Sprintf("LoRaWAN devices here start with a limit of %s on air, which Larch does not apply: a full frame is longer", r.advisedDwell))
	}
	if permit.MaxFrame < m.MaxFrame() {
		warnings = append(warnings, fmt.Sprintf("the limit of %s on air cuts frames to %d bytes", r.Dwell, permit.MaxFrame))
	}
	return warnings
}

func mhz(hz int64) float64 { return float64(hz) / 1e6 }
