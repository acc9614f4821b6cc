package sx127x

import "github.com/larchmesh/larch/radiod/internal/driver"

// Registers, as they are in LoRa mode.
const (
	regFifo               = 0x00
	regOpMode             = 0x01
	regFrequency          = 0x06
	regPaConfig           = 0x09
	regCurrentLimit       = 0x0B
	regLna                = 0x0C
	regFifoPointer        = 0x0D
	regFifoTxBase         = 0x0E
	regFifoRxStart        = 0x10
	regIrqMask            = 0x11
	regIrqFlags           = 0x12
	regRxLength           = 0x13
	regModemStatus        = 0x18
	regPacketSNR          = 0x19
	regRSSI               = 0x1B
	regModemConfig1       = 0x1D
	regPreamble           = 0x20
	regTxLength           = 0x22
	regMaxLength          = 0x23
	regModemConfig3       = 0x26
	regIfFrequency        = 0x2F
	regDetectOptimize     = 0x31
	regInvertIQ           = 0x33
	regHighBandwidth1     = 0x36
	regDetectionThreshold = 0x37
	regSyncWord           = 0x39
	regHighBandwidth2     = 0x3A
	regInvertIQ2          = 0x3B
	regDioMapping         = 0x40
	regVersion            = 0x42
	regPaDac              = 0x4D

	regImageCalibration = 0x3B // in FSK mode
)

// The fields of regOpMode.
const (
	modeSleep      = 0x00
	modeStandby    = 0x01
	modeTX         = 0x03
	modeStartingRX = 0x04
	modeRX         = 0x05
	modeCAD        = 0x07
	modeMask       = 0x07
	modeLowBand    = 0x08
	modeLoRa       = 0x80
)

// Interrupt flags, and what DIO0 can show.
const (
	irqCadDetected = 1 << 0
	irqCadDone     = 1 << 2
	irqTxDone      = 1 << 3
	irqValidHeader = 1 << 4
	irqCRCError    = 1 << 5
	irqRxDone      = 1 << 6

	dioRxDone, dioTxDone, dioCadDone = 0x00, 0x40, 0x80
)

func (c *chip) readBurst(address byte, n int) []byte {
	return c.bus.Transfer(append([]byte{address}, make([]byte, n)...)...)[1:]
}

func (c *chip) read(address byte) byte { return c.readBurst(address, 1)[0] }

func (c *chip) write(address byte, values ...byte) {
	c.bus.Transfer(append([]byte{address | 0x80}, values...)...)
}

// modify sets the bits of mask to value.
func (c *chip) modify(address, mask, value byte) { c.write(address, c.read(address)&^mask|value) }

func (c *chip) setMode(mode byte) {
	c.write(regOpMode, modeLoRa|driver.Bit(c.lowBand(), modeLowBand)|mode)
}

func (c *chip) tune(hz int64) {
	steps := (hz<<19 + 16e6) / 32e6
	c.write(regFrequency, byte(steps>>16), byte(steps>>8), byte(steps))
}

func (c *chip) lowBand() bool { return c.modem.FrequencyHz <= 525_000_000 }
