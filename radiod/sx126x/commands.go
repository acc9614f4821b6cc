package sx126x

import (
	"cmp"
	"fmt"
	"time"

	"periph.io/x/conn/v3/gpio"

	"github.com/larchmesh/larch/radiod/internal/driver"
)

// Opcodes.
const (
	clearIrqStatus      = 0x02
	clearDeviceErrors   = 0x07
	setDioIrqParams     = 0x08
	writeRegister       = 0x0D
	writeBuffer         = 0x0E
	getPacketType       = 0x11
	getIrqStatus        = 0x12
	getRxBufferStatus   = 0x13
	getPacketStatus     = 0x14
	getRssiInst         = 0x15
	getDeviceErrors     = 0x17
	readRegister        = 0x1D
	readBuffer          = 0x1E
	setStandby          = 0x80
	setRx               = 0x82
	setTx               = 0x83
	setSleep            = 0x84
	setRfFrequency      = 0x86
	setCadParams        = 0x88
	calibrate           = 0x89
	setPacketType       = 0x8A
	setModulationParams = 0x8B
	setPacketParams     = 0x8C
	setTxParams         = 0x8E
	setBufferBase       = 0x8F
	setFallbackMode     = 0x93
	setPaConfig         = 0x95
	setRegulatorMode    = 0x96
	setDio3AsTcxo       = 0x97
	calibrateImage      = 0x98
	setDio2AsSwitch     = 0x9D
	setCad              = 0xC5
)

// Registers.
const (
	regVersion      = 0x0320
	regIQPolarity   = 0x0736
	regSyncWord     = 0x0740
	regHeaderCRC    = 0x076B
	regTxModulation = 0x0889
	regRxGain       = 0x08AC
	regTxClamp      = 0x08D8
	regCurrentLimit = 0x08E7
	regTimerControl = 0x0902
	regEventMask    = 0x0944
)

// Interrupt flags.
const (
	irqTxDone      = 1 << 0
	irqRxDone      = 1 << 1
	irqPreamble    = 1 << 2
	irqHeaderValid = 1 << 4
	irqHeaderError = 1 << 5
	irqCRCError    = 1 << 6
	irqCadDone     = 1 << 7
	irqCadDetected = 1 << 8
	irqTimeout     = 1 << 9
	irqUsed        = 0x03F7 // all but the sync word's, which LoRa lacks
)

// Parameters, and the fields of the status byte.
const (
	standbyRC, standbyCrystal = 0x00, 0x01
	packetTypeLoRa            = 0x01
	errorOscillator           = 1 << 5

	modeStandbyRC, modeRX, modeTX = 2, 5, 6
	statusInvalid, statusFailed   = 4, 5
)

const (
	// busyLimit is many times the slowest command: calibration behind a TCXO.
	busyLimit = 100 * time.Millisecond
	busyPause = 20 * time.Microsecond
	// busyRise is how long BUSY may still read low after a command.
	busyRise = time.Microsecond
)

// waitReady returns once the chip can take a command.
func (c *chip) waitReady() {
	clock := c.bus.Clock
	clock.Sleep(busyRise - clock.Now().Sub(c.lastCommand))
	deadline := clock.Now().Add(busyLimit)
	for pause := busyPause; !c.bus.Failed(); pause = min(2*pause, 16*busyPause) {
		overdue := clock.Now() > deadline
		if c.bus.Busy.Read() == gpio.Low {
			return
		}
		if overdue {
			c.bus.Fail(fmt.Errorf("%w for over %v", driver.ErrBusyStuck, busyLimit))
		}
		clock.Sleep(pause)
	}
}

func (c *chip) exchange(out ...byte) []byte {
	c.waitReady()
	in := c.bus.Transfer(out...)
	c.lastCommand = c.bus.Clock.Now()
	return in
}

// command sends one command, and checks the status that comes back with it.
// That also catches a BUSY line that cannot be read, which periph gives as low.
func (c *chip) command(out ...byte) []byte {
	in := c.exchange(out...)
	if len(in) < 2 || c.bus.Failed() {
		return in
	}
	status := in[1]
	c.mode = status >> 4 & 7
	switch outcome := status >> 1 & 7; {
	case c.mode < modeStandbyRC || c.mode > modeTX:
		c.bus.Fail(fmt.Errorf("%w: its status reads %02X", driver.ErrNoAnswer, status))
	case outcome == statusInvalid || outcome == statusFailed:
		c.bus.Fail(cmp.Or(c.causeOfRefusal(), fmt.Errorf("the chip refused the command before %02X (status %02X)", out[0], status)))
	}
	return in
}

// causeOfRefusal tries the usual causes: a wrong TCXO setting, and a reset, after
// which the chip no longer knows of its TCXO. It ignores the status, which goes
// on showing the refusal through commands that only read.
func (c *chip) causeOfRefusal() error {
	if c.inLoRaMode && c.exchange(getPacketType, 0, 0)[2] != packetTypeLoRa {
		return driver.ErrChipReset
	}
	c.exchange(setStandby, standbyRC) // RadioLib finds the errors empty without it
	if c.exchange(getDeviceErrors, 0, 0, 0)[3]&errorOscillator != 0 {
		return driver.ErrOscillator
	}
	return nil
}

// query sends a command and returns the n bytes that follow the status.
func (c *chip) query(n int, out ...byte) []byte {
	return c.command(append(out, make([]byte, 1+n)...)...)[len(out)+1:]
}

func (c *chip) read(address uint16, n int) []byte {
	return c.query(n, readRegister, byte(address>>8), byte(address))
}

func (c *chip) write(address uint16, values ...byte) {
	c.command(append([]byte{writeRegister, byte(address >> 8), byte(address)}, values...)...)
}

func (c *chip) setBits(address uint16, mask byte, on bool) {
	c.write(address, c.read(address, 1)[0]&^mask|driver.Bit(on, mask))
}

// withTicks appends a time in the chip's steps of 1/64 ms. One that is too long
// for three bytes becomes 0, which means no limit.
func withTicks(d time.Duration, out ...byte) []byte {
	ticks := int64(d / (time.Millisecond / 64))
	if ticks >= 0xFFFFFF {
		ticks = 0
	}
	return append(out, byte(ticks>>16), byte(ticks>>8), byte(ticks))
}
