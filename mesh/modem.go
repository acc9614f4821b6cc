package mesh

import (
	"fmt"
	"slices"
	"time"
)

// Largest frames, in bytes, that the radios carry.
const (
	MaxLoRaFrame = 255
	MaxGFSKFrame = 32
)

// A Modulation is a family of radios that can hear each other.
type Modulation uint8

// The modulations that Larch drives.
const (
	LoRa Modulation = iota
	GFSK            // nRF24L01+, with five address bytes and a two-byte CRC
)

// LowDataRate selects LoRa's low data rate optimisation. Both ends must agree.
type LowDataRate uint8

// The choices for low data rate optimisation.
const (
	LowDataRateAuto LowDataRate = iota // on when a symbol lasts 16 ms or more
	LowDataRateOn
	LowDataRateOff
)

// A Modem is everything a radio needs to send and receive.
type Modem struct {
	Modulation  Modulation
	FrequencyHz int64
	PowerDBm    int // at the antenna connector, after any amplifier

	// LoRa only.
	SpreadingFactor int
	BandwidthHz     int
	CodingRate      int // the denominator: 5 means 4/5
	Preamble        int // symbols
	SyncWord        byte
	ImplicitHeader  bool
	NoCRC           bool
	InvertIQ        bool
	LowDataRate     LowDataRate

	// GFSK only.
	BitRate int
}

// Signal is how well a frame was heard. An nRF24 measures neither figure.
type Signal struct {
	RSSI float64 // dBm
	SNR  float64 // dB
}

var (
	loRaBandwidths = []int{7800, 10400, 15600, 20800, 31250, 41700, 62500, 125000, 250000, 500000}
	gfskBitRates   = []int{250_000, 1_000_000, 2_000_000}
)

// DefaultModem returns Larch's own settings: the EU868 sub-band with a 10%
// duty limit, and the one private sync word that every chip family agrees on.
func DefaultModem() Modem {
	return Modem{
		FrequencyHz: 869_525_000, PowerDBm: 14,
		SpreadingFactor: 8, BandwidthHz: 125_000, CodingRate: 5, Preamble: 16, SyncWord: 0x12,
	}
}

// Validate reports the first setting that no supported radio accepts. What the
// law allows is the region's business.
func (m Modem) Validate() error {
	switch {
	case m.Modulation == GFSK && !slices.Contains(gfskBitRates, m.BitRate):
		return fmt.Errorf("bit rate %d is not one of %v", m.BitRate, gfskBitRates)
	case m.Modulation == GFSK:
		return nil
	case m.Modulation != LoRa:
		return fmt.Errorf("modulation %d is neither LoRa nor GFSK", m.Modulation)
	case m.SpreadingFactor < 5 || m.SpreadingFactor > 12:
		return fmt.Errorf("spreading factor %d is outside 5 to 12", m.SpreadingFactor)
	case !slices.Contains(loRaBandwidths, m.BandwidthHz):
		return fmt.Errorf("bandwidth %d Hz is not one of %v", m.BandwidthHz, loRaBandwidths)
	case m.CodingRate < 5 || m.CodingRate > 8:
		return fmt.Errorf("coding rate %d is outside 5 to 8 (4/5 to 4/8)", m.CodingRate)
	case m.Preamble < 6 || m.Preamble > 65535:
		return fmt.Errorf("preamble of %d symbols is outside 6 to 65535", m.Preamble)
	}
	return nil
}

// MaxFrame returns the size of the largest frame in bytes.
func (m Modem) MaxFrame() int {
	if m.Modulation == GFSK {
		return MaxGFSKFrame
	}
	return MaxLoRaFrame
}

// Symbol returns the length of a LoRa symbol or a GFSK bit.
func (m Modem) Symbol() time.Duration {
	if m.Modulation == GFSK {
		return time.Second / time.Duration(m.BitRate)
	}
	return time.Second << m.SpreadingFactor / time.Duration(m.BandwidthHz)
}

// UsesLowDataRate reports whether low data rate optimisation is on.
func (m Modem) UsesLowDataRate() bool {
	if m.LowDataRate == LowDataRateAuto {
		return m.Symbol() >= 16*time.Millisecond
	}
	return m.LowDataRate == LowDataRateOn
}

// SenseSlot returns how long after one node starts to send another can tell:
// 8.5 symbols of activity detection, plus turnaround and processing.
func (m Modem) SenseSlot() time.Duration {
	if m.Modulation == GFSK {
		return time.Millisecond
	}
	return m.Symbol()*17/2 + 7600*time.Microsecond
}

// Airtime returns the time on air of a frame of n bytes. m must be valid.
func (m Modem) Airtime(n int) time.Duration {
	if m.Modulation == GFSK {
		const preamble, address, crc, controlBits = 1, 5, 2, 9
		return time.Duration(8*(preamble+address+n+crc)+controlBits) * time.Second / time.Duration(m.BitRate)
	}
	sf := m.SpreadingFactor
	bits, bitsPerBlock := 8*n-4*sf, 4*sf
	if !m.NoCRC {
		bits += 16
	}
	if !m.ImplicitHeader {
		bits += 20
	}
	quarterSymbols := 4*m.Preamble + 57 // SF5 and SF6 need 14.25 fixed symbols
	if sf > 6 {
		quarterSymbols = 4*m.Preamble + 49 // the others 12.25
		bits += 8
		if m.UsesLowDataRate() {
			bitsPerBlock -= 8
		}
	}
	blocks := (max(bits, 0) + bitsPerBlock - 1) / bitsPerBlock
	quarterSymbols += 4 * blocks * m.CodingRate
	return time.Duration(quarterSymbols) << (sf - 2) * time.Second / time.Duration(m.BandwidthHz)
}

// LargestFrame returns the most bytes that fit in d, or 0 if none does.
func (m Modem) LargestFrame(d time.Duration) int {
	n := m.MaxFrame()
	for n > 0 && m.Airtime(n) > d {
		n--
	}
	return n
}

// SNRFloor returns the lowest signal-to-noise ratio, in dB, that decodes.
func (m Modem) SNRFloor() float64 { return 10 - 2.5*float64(m.SpreadingFactor) }

// String describes the settings, as in "869.525 MHz SF8 125 kHz 4/5".
func (m Modem) String() string {
	mhz := float64(m.FrequencyHz) / 1e6
	if m.Modulation == GFSK {
		return fmt.Sprintf("%g MHz GFSK %d kbit/s", mhz, m.BitRate/1000)
	}
	return fmt.Sprintf("%g MHz SF%d %g kHz 4/%d", mhz, m.SpreadingFactor, float64(m.BandwidthHz)/1e3, m.CodingRate)
}
