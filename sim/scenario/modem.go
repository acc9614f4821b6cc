package scenario

import (
	"math"

	"github.com/larchmesh/larch/mesh"
)

// DefaultModem returns Larch's own settings.
func DefaultModem() Modem {
	m := mesh.DefaultModem()
	return Modem{SF: m.SpreadingFactor, BandwidthHz: m.BandwidthHz, CodingRate: m.CodingRate, Preamble: m.Preamble}
}

// LongFast returns the settings of Meshtastic's default preset.
func LongFast() Modem { return Modem{SF: 11, BandwidthHz: 250_000, CodingRate: 5, Preamble: 16} }

// SensitivityDBm returns the weakest signal that decodes over thermal noise.
func (m Modem) SensitivityDBm() float64 { return tenths(m.noiseDBm() + m.Settings().SNRFloor()) }

func (m Modem) noiseDBm() float64 {
	const thermalDBmPerHz, noiseFigureDB = -174, 6
	return tenths(thermalDBmPerHz + 10*math.Log10(float64(m.BandwidthHz)) + noiseFigureDB)
}

// tenths rounds to one decimal. Adding 0 turns -0 into 0.
func tenths(x float64) float64 { return math.Round(x*10)/10 + 0 }
