package nrf24

import (
	"fmt"

	"github.com/larchmesh/larch/radiod/internal/driver"
)

// Commands.
const (
	writeRegister     = 0x20
	readPayloadWidth  = 0x60
	readPayload       = 0x61
	writePayload      = 0xA0
	writePayloadNoAck = 0xB0
	flushTX           = 0xE1
	flushRX           = 0xE2
	noOperation       = 0xFF
)

// Registers.
const (
	regConfig         = 0x00
	regAutoAck        = 0x01
	regOpenPipes      = 0x02
	regAddressWidth   = 0x03
	regRetries        = 0x04
	regChannel        = 0x05
	regRFSetup        = 0x06
	regStatus         = 0x07
	regPowerDetector  = 0x09
	regPipeAddress    = 0x0A // and the next five
	regTxAddress      = 0x10
	regFixedLength    = 0x11 // and the next five
	regDynamicLengths = 0x1C
	regFeature        = 0x1D
)

// Register values.
const (
	configOff      = 0x0C // a two-byte CRC, and no interrupt masked
	configSender   = configOff | 0x02
	configReceiver = configSender | 0x01

	statusGaveUp   = 1 << 4
	statusSent     = 1 << 5
	statusReceived = 1 << 6
	statusFlags    = statusGaveUp | statusSent | statusReceived

	fiveAddressBytes = 0x03
	allPipes         = 0x3F
	features         = 0x05 // dynamic lengths, and frames that ask for no acknowledgement
)

// waitingPipe returns the pipe of the oldest frame in the chip, if there is one.
func waitingPipe(status byte) (int, bool) {
	pipe := int(status >> 1 & 7)
	return pipe, pipe < pipeCount
}

func (c *chip) read(address byte) byte { return c.bus.Transfer(address, 0)[1] }

func (c *chip) write(address byte, values ...byte) {
	c.bus.Transfer(append([]byte{writeRegister | address}, values...)...)
}

// checkAlive reads a register that is never 00 or FF. The chip has no ID.
func (c *chip) checkAlive() {
	if width := c.read(regAddressWidth); width != fiveAddressBytes {
		c.bus.Fail(fmt.Errorf("%w: a register set to 03 reads %02X", driver.ErrNoAnswer, width))
	}
}
