package chipmodel

import (
	"time"

	"github.com/larchmesh/larch/mesh"
)

// sx127x models an RFM95: an SX1276 in LoRa mode with only PA_BOOST wired.
type sx127x struct {
	*Machine
	sx127xState
}

// sx127xState is all that a reset forgets.
type sx127xState struct {
	registers        [0x80]byte
	fifo             [256]byte
	readyAt, awakeAt mesh.Instant
	calibratedAt     mesh.Instant
	imageHz          int64
	rxNext           byte
}

func (c *sx127x) powerOn() {
	c.stop()
	c.sx127xState = sx127xState{
		registers: [0x80]byte{
			0x01: 0x09, 0x06: 0x6C, 0x07: 0x80, 0x09: 0x4F, 0x0B: 0x2B, 0x0C: 0x20, 0x0E: 0x80, 0x1D: 0x72, 0x1E: 0x70,
			0x21: 0x08, 0x22: 0x01, 0x23: 0xFF, 0x2F: 0x45, 0x30: 0x55, 0x31: 0xC3, 0x33: 0x27, 0x36: 0x03, 0x37: 0x0A,
			0x39: 0x12, 0x3A: 0x52, 0x3B: 0x1D, 0x42: 0x12, 0x4D: 0x84,
		},
		readyAt: c.air.now.Add(5 * time.Millisecond), imageHz: 434e6,
	}
}

func (c *sx127x) pinChanged(pin Pin) {
	if pin == Reset {
		c.faults.Stalled = false
		c.powerOn()
	}
}

func (c *sx127x) busy() bool { return false }
func (c *sx127x) loRa() bool { return c.registers[0x01]&0x80 != 0 }
func (c *sx127x) mode() byte { return c.registers[0x01] & 7 }

func (c *sx127x) interrupting() bool {
	return c.loRa() && c.registers[0x12]&[]byte{0x40, 0x08, 0x04, 0}[c.registers[0x40]>>6] != 0
}

func (c *sx127x) raise(flags byte) { c.registers[0x12] |= flags &^ c.registers[0x11] }

func (c *sx127x) transfer(out []byte) []byte {
	if !c.level(Reset) || c.air.now < c.readyAt {
		return nil
	}
	in := make([]byte, len(out))
	address := out[0] & 0x7F
	for i := 1; i < len(out); i++ {
		if out[0]&0x80 == 0 {
			in[i] = c.read(address)
		} else {
			c.write(address, out[i])
		}
		if address != 0 {
			address = (address + 1) & 0x7F
		}
	}
	return in
}

func (c *sx127x) read(address byte) byte {
	switch {
	case !c.loRa() && address == 0x3B && c.air.now < c.calibratedAt:
		return 0xA2
	case !c.loRa() && address == 0x3B:
		return 0x82
	case !c.loRa() && address == 0x12:
		return 0x15 // in FSK mode, the receiver's bandwidth
	case address == 0x00:
		c.require(c.loRa() && c.mode() != 0, "reading the FIFO in sleep")
		c.registers[0x0D]++
		return c.fifo[c.registers[0x0D]-1]
	case address == 0x18 && c.mode() == 5 && (c.locked != nil || c.faults.FalsePreamble):
		return 0x07
	case address == 0x1B:
		c.require(c.listeningSince <= c.air.now, "reading the signal strength with the receiver off")
		return byte(c.air.strength(c.Machine) - c.strengthOffset())
	}
	return c.registers[address]
}

func (c *sx127x) write(address, value byte) {
	c.require(c.air.now >= c.calibratedAt, "writing during calibration")
	switch {
	case address == 0x01:
		c.setMode(value)
	case !c.loRa() && address == 0x3B:
		c.require(value&0x80 == 0, "calibration is left to start by itself")
		if value&0x40 != 0 && c.require(c.mode() == 1, "calibrating outside standby") {
			c.imageHz, c.calibratedAt, c.faults.Deaf = c.frequency(), c.air.now.Add(10*time.Millisecond), false
		}
	case !c.loRa() && (address == 0x00 || address >= 0x0D && address <= 0x3F):
		c.require(false, "writing LoRa register %02X in FSK mode", address)
	case address == 0x00:
		if c.require(c.mode() == 1 && c.air.now >= c.awakeAt, "writing the FIFO outside standby") {
			c.fifo[c.registers[0x0D]] = value
			c.registers[0x0D]++
		}
	case address == 0x12:
		c.registers[0x12] &^= value
	case address == 0x10, address >= 0x13 && address <= 0x1C, address == 0x42:
		c.require(false, "writing read-only register %02X", address)
	case address == 0x0D, c.require(c.mode() <= 1, "writing register %02X in mode %d", address, c.mode()):
		c.registers[address] = value
	}
}

func (c *sx127x) setMode(value byte) {
	if !c.require(c.mode() == 0 || value&0x80 == c.registers[0x01]&0x80, "changing the LoRa bit outside sleep") {
		value ^= 0x80
	}
	if c.mode() == 0 {
		c.awakeAt = c.air.now.Add(250 * time.Microsecond)
	}
	c.stop()
	c.registers[0x01] = value
	if c.mode() <= 1 || !c.require(c.loRa(), "going on the air in FSK mode") || !c.tuneIn() {
		return
	}
	toStandby := func(flags byte) {
		c.raise(flags)
		c.registers[0x01] = c.registers[0x01]&^7 | 1
	}
	switch c.mode() {
	case 3:
		data := make([]byte, c.registers[0x22])
		for i := range data {
			data[i] = c.fifo[c.registers[0x0E]+byte(i)]
		}
		c.send(&flight{data: data}, c.power(), 120*time.Microsecond, func() { toStandby(0x08) })
	case 5:
		c.rxNext = c.registers[0x0F]
		c.listen(115 * time.Microsecond)
	case 7:
		c.later(2*c.modem.Symbol(), func() {
			if c.channelActive() {
				c.raise(0x01)
			}
			toStandby(0x04)
		})
	default:
		c.require(false, "mode %d is not modelled", c.mode())
	}
}

func (c *sx127x) frequency() int64 {
	r := &c.registers
	return (int64(r[0x06])<<16 | int64(r[0x07])<<8 | int64(r[0x08])) * 32e6 >> 19
}

func (c *sx127x) strengthOffset() float64 {
	if c.frequency() > 525e6 {
		return -157
	}
	return -164
}

func (c *sx127x) power() int {
	r := &c.registers
	c.require(r[0x09]&0x80 != 0, "sending on the RFO pin, which is not wired")
	if r[0x4D]&7 == 7 {
		c.require(r[0x0B]&0x1F >= 0x10, "the current limit starves the amplifier")
		return 5 + int(r[0x09]&0x0F)
	}
	return 2 + int(r[0x09]&0x0F)
}

// tuneIn decodes the settings, and checks what any use of the air needs.
func (c *sx127x) tuneIn() bool {
	r := &c.registers
	bandwidths := [16]int{7800, 10400, 15600, 20800, 31250, 41700, 62500, 125000, 250000, 500000}
	modem := mesh.Modem{
		FrequencyHz: c.frequency(), BandwidthHz: bandwidths[r[0x1D]>>4], CodingRate: int(r[0x1D]>>1&7) + 4, ImplicitHeader: r[0x1D]&1 != 0,
		SpreadingFactor: int(r[0x1E] >> 4), NoCRC: r[0x1E]&4 == 0, LowDataRate: lowDataRate(r[0x26]&8 != 0),
		Preamble: int(r[0x20])<<8 | int(r[0x21]), SyncWord: r[0x39], InvertIQ: r[0x33]&0x40 != 0,
	}
	c.require(max(modem.FrequencyHz-c.imageHz, c.imageHz-modem.FrequencyHz) < 20e6, "the image is calibrated for another band")
	c.require(modem.SpreadingFactor >= 7 && r[0x31]&7 == 3 && r[0x37] == 0x0A, "detection is not set for SF7 to SF12")
	c.require(r[0x33]&1 == 0 == modem.InvertIQ && r[0x3B] == 0x19 == modem.InvertIQ, "the IQ settings disagree")
	wide, narrow := modem.BandwidthHz == 500_000, modem.BandwidthHz < 62_500
	c.require(r[0x36] == 2 == wide && (!wide || r[0x3A] == 0x64 == (modem.FrequencyHz > 525e6)), "erratum 2.1 is not applied")
	c.require(r[0x31]&0x80 != 0 == wide && (wide || r[0x30] == 0 && r[0x2F] == 0x40 != narrow), "erratum 2.3 is not applied")
	if narrow && c.mode() != 3 {
		modem.FrequencyHz -= int64(modem.BandwidthHz) // the erratum's IF moves the receiver down
	}
	if near(modem, c.modem) {
		modem.FrequencyHz = c.modem.FrequencyHz // rounding is no retuning
	}
	return c.tune(modem)
}

func (c *sx127x) preambleHeard() {}
func (c *sx127x) headerHeard()   { c.raise(0x10) }

func (c *sx127x) arrived(f *flight, signal mesh.Signal, intact bool) {
	r := &c.registers
	if len(f.data) > int(r[0x23]) {
		return
	}
	r[0x10], r[0x13], r[0x1C] = c.rxNext, byte(len(f.data)), 0x40
	for _, value := range damage(f.data, intact) {
		c.fifo[c.rxNext] = value
		c.rxNext++
	}
	r[0x19] = byte(int8(4 * signal.SNR))
	r[0x1A] = byte((signal.RSSI-min(signal.SNR, 0)-c.strengthOffset())*16/17 + 0.5)
	c.raise(0x40)
	if f.modem.NoCRC {
		r[0x1C] = 0
	} else if !intact {
		c.raise(0x20)
	}
}
