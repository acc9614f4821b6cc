// Package loraconfig reads and writes radio settings the way flood devices do:
// as one of five named presets, or as a free triple.
package loraconfig

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"

	"github.com/larchmesh/larch/mesh"
)

// A Triple is the three settings that the devices' users can change.
type Triple struct {
	BandwidthKHz    int
	CodingRate      int // the denominator: 5 means 4/5
	SpreadingFactor int
}

// A Preset is a triple with a name. The number after "Sf" counts chips a symbol.
type Preset struct {
	Name string
	Triple
}

// Presets returns the five presets, fastest first.
func Presets() []Preset {
	return []Preset{
		{"Bw500Cr45Sf128", Triple{500, 5, 7}},
		{"Bw125Cr45Sf128", Triple{125, 5, 7}},
		{"Bw250Cr47Sf1024", Triple{250, 7, 10}},
		{"Bw250Cr46Sf2048", Triple{250, 6, 11}},
		{"Bw125Cr48Sf4096", Triple{125, 8, 12}},
	}
}

var (
	spelled = regexp.MustCompile(`^(?i)bw(\d{1,4})cr4/(\d)sf(\d{1,2})$`)
	listed  = regexp.MustCompile(`^\[?\s*(\d{1,4})\s*[, ]\s*(?:4/)?(\d{1,2})\s*[, ]\s*(\d{1,2})\s*\]?$`)
)

// Parse reads a preset's name, the form that String writes, or kHz, coding rate
// and spreading factor as in "500,6,9" or "[500, 6, 9]". Case does not matter.
func Parse(text string) (Triple, error) {
	text = strings.TrimSpace(text)
	var names []string
	for _, preset := range Presets() {
		if strings.EqualFold(preset.Name, text) {
			return preset.Triple, nil
		}
		names = append(names, preset.Name)
	}
	for _, form := range []*regexp.Regexp{spelled, listed} {
		if parts := form.FindStringSubmatch(text); parts != nil {
			var n [3]int
			for i := range n {
				n[i], _ = strconv.Atoi(parts[i+1]) // the forms let only short numbers through
			}
			return New(n[0], n[1], n[2])
		}
	}
	return Triple{}, fmt.Errorf("%.64q is not a LoRa configuration: want kHz, coding rate and spreading factor, as in 500,6,9, or one of %s",
		text, strings.Join(names, ", "))
}

// New returns a triple, or an error if the devices do not offer it.
func New(bandwidthKHz, codingRate, spreadingFactor int) (Triple, error) {
	switch {
	case bandwidthKHz != 125 && bandwidthKHz != 250 && bandwidthKHz != 500:
		return Triple{}, fmt.Errorf("bandwidth %d kHz is not 125, 250 or 500", bandwidthKHz)
	case codingRate < 5 || codingRate > 8:
		return Triple{}, fmt.Errorf("coding rate %d is outside 5 to 8 (4/5 to 4/8)", codingRate)
	case spreadingFactor < 7 || spreadingFactor > 12:
		return Triple{}, fmt.Errorf("spreading factor %d is outside 7 to 12", spreadingFactor)
	}
	return Triple{bandwidthKHz, codingRate, spreadingFactor}, nil
}

// Of returns a modem's triple, with its bandwidth rounded to whole kHz.
func Of(modem mesh.Modem) Triple {
	return Triple{int(math.Round(float64(modem.BandwidthHz) / 1000)), modem.CodingRate, modem.SpreadingFactor}
}

// Apply returns modem with the triple's settings, and with low data rate
// optimisation chosen as the devices choose it.
func (t Triple) Apply(modem mesh.Modem) mesh.Modem {
	modem.BandwidthHz, modem.CodingRate, modem.SpreadingFactor = t.BandwidthKHz*1000, t.CodingRate, t.SpreadingFactor
	modem.LowDataRate = mesh.LowDataRateAuto
	return modem
}

// PresetName returns the name of the preset with these settings, or nothing.
func (t Triple) PresetName() string {
	for _, preset := range Presets() {
		if preset.Triple == t {
			return preset.Name
		}
	}
	return ""
}

// String returns the triple as the devices show it: "Bw500Cr4/6Sf9".
func (t Triple) String() string {
	return fmt.Sprintf("Bw%dCr4/%dSf%d", t.BandwidthKHz, t.CodingRate, t.SpreadingFactor)
}
