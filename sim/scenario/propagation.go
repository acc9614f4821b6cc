package scenario

import (
	"math"
	"math/rand/v2"
)

const (
	// The frequency and the spread of Meshtastic's simulator.
	frequencyMHz  = 908.75
	offsetSigmaDB = 3
	// listedBelowDB is how far under the sensitivity links are still listed.
	listedBelowDB = 6
)

// A Site is a place for a node, in metres.
type Site struct {
	Name string
	X, Y float64
	// HeightM is the antenna's height above the ground. Less than 1 counts as 1.
	HeightM float64
}

func (s Site) distance(to Site) float64 {
	dx, dy := s.X-to.X, s.Y-to.Y
	return math.Sqrt(dx*dx + dy*dy)
}

// pathLossDB is the 3GPP suburban macro model, with the higher antenna as the
// base station. It knows no terrain, and never loses less than free space.
func pathLossDB(a, b Site) float64 {
	const maxMobileM = 10 // the model's term for the lower antenna holds no further
	decades, frequency := math.Log10(max(a.distance(b), 1)/1000), math.Log10(frequencyMHz)
	base, mobile := math.Log10(max(a.HeightM, b.HeightM, 1)), min(max(min(a.HeightM, b.HeightM), 1), maxMobileM)
	suburban := (44.9-6.55*base)*decades + 45.5 + (35.46-1.1*mobile)*frequency - 13.82*base + 0.7*mobile
	return max(suburban, 32.45+20*frequency+20*decades)
}

// rangeM returns the distance at which antennas at 1 m are marginDB above the
// sensitivity, without any offset.
func (p Plan) rangeM(marginDB float64) float64 {
	spare := p.PowerDBm - pathLossDB(Site{}, Site{X: 1000}) - p.Modem.SensitivityDBm() - marginDB
	return 1000 * math.Pow(10, spare/44.9)
}

// connect appends the links between two sites, and reports whether both decode.
// With a random source, each direction gets an offset of its own.
func (p Plan) connect(links []Link, sites []Site, a, b int, random *rand.Rand) (_ []Link, twoWay bool) {
	mean, sensitivity := p.PowerDBm-pathLossDB(sites[a], sites[b]), p.Modem.SensitivityDBm()
	twoWay = true
	for _, l := range [...]Link{{From: a, To: b, RSSI: mean}, {From: b, To: a, RSSI: mean}} {
		if random != nil {
			l.RSSI += offsetSigmaDB * random.NormFloat64()
		}
		if l.RSSI = tenths(l.RSSI); l.RSSI >= sensitivity-listedBelowDB {
			l.SNR = tenths(l.RSSI - p.Modem.noiseDBm())
			links = append(links, l)
		}
		twoWay = twoWay && l.RSSI >= sensitivity
	}
	return links, twoWay
}
