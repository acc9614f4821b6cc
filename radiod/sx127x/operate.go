package sx127x

import (
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/radiod/internal/driver"
)

func (c *chip) Listen() error {
	c.tune(c.receiveFrequency())
	c.write(regDioMapping, dioRxDone)
	c.bus.Route(driver.Receiving)
	c.setMode(modeRX)
	return c.bus.Err()
}

func (c *chip) Verify() error {
	c.checkVersion()
	switch mode := c.read(regOpMode); {
	case mode&modeLoRa == 0:
		c.bus.Fail(driver.ErrChipReset)
	case mode&modeMask != modeRX && mode&modeMask != modeStartingRX:
		c.bus.Fail(driver.ErrNotListening)
	}
	return c.bus.Err()
}

func (c *chip) Events() (driver.Events, error) {
	const signalDetected, synchronised = 0x01, 0x02
	flags, status := c.read(regIrqFlags), c.read(regModemStatus)
	if flags != 0 {
		// On a dead bus, and in the FSK mode after a reset, the flags are nonsense.
		c.checkVersion()
		if c.read(regOpMode)&modeLoRa == 0 {
			c.bus.Fail(driver.ErrChipReset)
		}
		c.write(regIrqFlags, flags)
	}
	var events driver.Events
	if status&(signalDetected|synchronised) != 0 {
		events |= driver.Preamble
	}
	for _, meaning := range []struct {
		flags, unless byte
		events        driver.Events
	}{
		{irqValidHeader, 0, driver.Header},
		{irqRxDone, irqCRCError, driver.Received},
		{irqCRCError, 0, driver.Damaged},
		{irqTxDone, 0, driver.Sent | driver.Stopped},
		{irqCadDone, irqCadDetected, driver.ChannelClear | driver.Stopped},
		{irqCadDetected, 0, driver.ChannelBusy | driver.Stopped},
	} {
		if flags&meaning.flags != 0 && flags&meaning.unless == 0 {
			events |= meaning.events
		}
	}
	return events, c.bus.Err()
}

func (c *chip) Read() (core.Heard, error) {
	const announcedCRC = 0x40
	length := int(c.read(regRxLength))
	c.write(regFifoPointer, c.read(regFifoRxStart))
	data := c.readBurst(regFifo, length)
	status := c.readBurst(regPacketSNR, 4)
	snr, strength, header := float64(int8(status[0]))/4, float64(status[1]), status[3]
	c.checkVersion() // a bus that died meanwhile has filled the frame with 00 or FF
	if !c.modem.NoCRC && header&announcedCRC == 0 {
		return core.Heard{}, c.bus.Err() // nothing was checked, so it may well be noise
	}
	signal := mesh.Signal{RSSI: c.strengthOffset() + strength*17/16 + min(snr, 0), SNR: snr}
	return core.Heard{Data: data, Signal: signal}, c.bus.Err()
}

func (c *chip) Strength() (float64, error) {
	return c.strengthOffset() + float64(c.read(regRSSI)), c.bus.Err()
}

func (c *chip) strengthOffset() float64 {
	if c.lowBand() {
		return -164
	}
	return -157
}

func (c *chip) Sense() (driver.Events, error) {
	c.setMode(modeStandby)
	c.write(regDioMapping, dioCadDone)
	c.setMode(modeCAD)
	return 0, c.bus.Err()
}

func (c *chip) Standby() error {
	c.setMode(modeStandby)
	return c.bus.Err()
}

func (c *chip) Load(frame core.Frame) error {
	c.tune(c.modem.FrequencyHz)
	c.setPower(c.modem.Airtime(len(frame.Data)))
	c.write(regTxLength, byte(len(frame.Data)))
	c.write(regFifoPointer, 0)
	c.write(regFifo, frame.Data...)
	c.write(regDioMapping, dioTxDone)
	c.bus.Route(driver.Sending)
	return c.bus.Err()
}

func (c *chip) Send() error {
	c.setMode(modeTX)
	c.boost = c.boost.after(c.bus.Clock.Now(), c.boostedAirtime)
	return c.bus.Err()
}

// Lead is the synthesiser's lock and the amplifier's ramp.
func (c *chip) Lead() time.Duration { return 120 * time.Microsecond }

func (c *chip) Sleep() error {
	c.write(regOpMode, c.read(regOpMode)&^modeMask|modeSleep)
	c.bus.Route(driver.Idle)
	return c.bus.Err()
}
