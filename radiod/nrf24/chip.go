package nrf24

import (
	"errors"
	"fmt"
	"time"

	"periph.io/x/conn/v3/gpio"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/radiod/internal/driver"
)

const (
	supplyTime  = 100 * time.Millisecond
	powerUpTime = 5 * time.Millisecond
	// turnaround is the time to start receiving or sending.
	turnaround = 130 * time.Microsecond
	// ackMargin brings the wait for an acknowledgement to what RF24 allows.
	ackMargin = 120 * time.Microsecond
	// detectorTime is how long after CE rises the power detector is valid.
	detectorTime = 200 * time.Microsecond
	// The detector's one bit says whether the signal reaches detectorDBm.
	detectorDBm, floorDBm = -64, -128

	firstChannelHz, lastChannelHz = 2_400_000_000, 2_525_000_000
	leastDBm, stepDB              = -18, 6
	retries                       = 15
)

type chip struct {
	bus     *driver.Bus
	modem   mesh.Modem
	ackTime time.Duration
	powered bool // the supply has had its time
	// wanted is what Listen will set, and written what the chip holds.
	wanted, written layout
}

// New returns the chip on a bus that has CE, and perhaps IRQ.
func New(bus *driver.Bus) driver.Chip { return &chip{bus: bus} }

func (c *chip) Check(modem mesh.Modem) error {
	switch hz := modem.FrequencyHz; {
	case modem.Modulation != mesh.GFSK:
		return errors.New("an nRF24 is not a LoRa radio: it needs a bit rate")
	case hz < firstChannelHz || hz > lastChannelHz || hz%1e6 != 0:
		return fmt.Errorf("%g MHz is not one of the nRF24's channels: whole MHz from 2400 to 2525", float64(hz)/1e6)
	case modem.PowerDBm < leastDBm || modem.PowerDBm > 0:
		return fmt.Errorf("%d dBm is outside the nRF24's %d to 0 dBm", modem.PowerDBm, leastDBm)
	}
	return nil
}

// Reset does by commands what other chips do by a pin. The chip keeps whatever
// the last program left in it, so Configure writes every register that matters.
func (c *chip) Reset() (string, error) {
	c.stopReceiver()
	if !c.powered {
		c.bus.Clock.Sleep(supplyTime)
		c.powered = true
	}
	c.written = layout{}
	c.write(regConfig, configOff)
	c.write(regAddressWidth, fiveAddressBytes)
	c.checkAlive()
	c.bus.Transfer(flushTX)
	c.bus.Transfer(flushRX)
	c.write(regStatus, statusFlags)
	return "nRF24L01+", c.bus.Err()
}

// Configure rounds the power down to one of the chip's four levels.
func (c *chip) Configure(modem mesh.Modem) error {
	c.modem, c.ackTime = modem, turnaround+modem.Airtime(0)+ackMargin
	c.write(regChannel, c.channel())
	c.write(regRFSetup, c.rfSetup())
	c.write(regAutoAck, allPipes)
	c.write(regFeature, features)
	c.write(regDynamicLengths, allPipes)
	if c.read(regFeature) != features || c.read(regRFSetup) != c.rfSetup() {
		c.checkAlive()
		c.bus.Fail(fmt.Errorf("%w: it lacks features of the nRF24L01+, as the older nRF24L01 does", driver.ErrWrongChip))
	}
	// Dynamic lengths should make these idle, but RF24 never leaves them at 0.
	for pipe := range byte(pipeCount) {
		c.write(regFixedLength+pipe, mesh.MaxGFSKFrame)
	}
	c.write(regConfig, configSender)
	c.bus.Clock.Sleep(powerUpTime)
	return c.bus.Err()
}

func (c *chip) channel() byte { return byte((c.modem.FrequencyHz - firstChannelHz) / 1e6) }

func (c *chip) rfSetup() byte {
	level := byte((c.modem.PowerDBm - leastDBm) / stepDB)
	return driver.Bit(c.modem.BitRate == 250_000, 0x20) | driver.Bit(c.modem.BitRate == 2_000_000, 0x08) | level<<1
}

func (c *chip) Listen() error {
	c.bus.Set(c.bus.CE, gpio.Low)
	c.bus.Transfer(flushTX) // a frame that was given up on, or loaded too late
	c.openPipes()
	c.write(regConfig, configReceiver)
	c.bus.Set(c.bus.CE, gpio.High)
	return c.bus.Err()
}

func (c *chip) Verify() error {
	c.checkAlive()
	switch config := c.read(regConfig); {
	case config|1 != configReceiver, c.read(regChannel) != c.channel(), c.read(regFeature) != features:
		c.bus.Fail(driver.ErrChipReset)
	case config != configReceiver:
		c.bus.Fail(driver.ErrNotListening)
	}
	return c.bus.Err()
}

func (c *chip) Events() (driver.Events, error) {
	status := c.bus.Transfer(noOperation)[0]
	if status == 0x00 || status == 0xFF {
		c.checkAlive()
	}
	var events driver.Events
	if status&statusGaveUp != 0 {
		c.bus.Set(c.bus.CE, gpio.Low) // or clearing the flag would send the frame again
		events |= driver.Unacknowledged | driver.Stopped
	}
	if status&statusSent != 0 {
		events |= driver.Sent | driver.Stopped
	}
	if status&statusFlags != 0 {
		c.write(regStatus, status&statusFlags)
	}
	// One flag can stand for three frames, so the queue itself decides.
	if _, waiting := waitingPipe(status); waiting {
		events |= driver.Received
	}
	return events, c.bus.Err()
}

func (c *chip) Read() (core.Heard, error) {
	reply := c.bus.Transfer(readPayloadWidth, 0)
	pipe, waiting := waitingPipe(reply[0])
	width := int(reply[1])
	var heard core.Heard
	if waiting && width > 0 && width <= mesh.MaxGFSKFrame {
		heard.Data = c.bus.Transfer(append([]byte{readPayload}, make([]byte, width)...)...)[1:]
		heard.Pipe = c.written.addresses[pipe]
	} else {
		c.bus.Transfer(flushRX) // the only way past a frame with a corrupt length
	}
	c.checkAlive()
	return heard, c.bus.Err()
}

func (c *chip) Strength() (float64, error) {
	if c.detect() {
		return detectorDBm, c.bus.Err()
	}
	return floorDBm, c.bus.Err()
}

// Sense notices only senders close by: the detector is some 30 dB less
// sensitive than the receiver.
func (c *chip) Sense() (driver.Events, error) {
	if c.detect() {
		return driver.ChannelBusy, c.bus.Err()
	}
	return driver.ChannelClear, c.bus.Err()
}

// detect does not trust a high reading, which stays latched after a frame. Only
// restarting the receiver clears it, so a frame under way gets time to end first.
func (c *chip) detect() bool {
	if c.read(regPowerDetector)&1 == 0 {
		return false
	}
	c.bus.Clock.Sleep(c.modem.Airtime(mesh.MaxGFSKFrame))
	c.stopReceiver()
	c.bus.Set(c.bus.CE, gpio.High)
	c.bus.Clock.Sleep(detectorTime)
	return c.read(regPowerDetector)&1 != 0
}

// stopReceiver leaves time for an acknowledgement that the chip has begun.
func (c *chip) stopReceiver() {
	c.bus.Set(c.bus.CE, gpio.Low)
	c.bus.Clock.Sleep(c.ackTime)
}

func (c *chip) Standby() error {
	c.stopReceiver()
	return c.bus.Err()
}

func (c *chip) Load(frame core.Frame) error {
	c.write(regConfig, configSender)
	c.write(regTxAddress, frame.Pipe[:]...)
	command := byte(writePayloadNoAck)
	if frame.AutoAck {
		command = writePayload
		c.write(regPipeAddress, frame.Pipe[:]...) // the acknowledgement comes on pipe 0
		c.write(regOpenPipes, c.written.open|1)
		// Two nodes that collided would do so on every retry if they waited alike,
		// so each takes 1500 to 3250 µs from the addresses that it listens on.
		var own byte
		for _, address := range c.written.addresses {
			own += address[0]
		}
		c.write(regRetries, (5+own%8)<<4|retries)
	}
	c.bus.Transfer(append([]byte{command}, frame.Data...)...)
	return c.bus.Err()
}

// Send leaves CE high. With one frame loaded the chip stops by itself.
func (c *chip) Send() error {
	c.bus.Set(c.bus.CE, gpio.High)
	return c.bus.Err()
}

func (c *chip) Lead() time.Duration { return turnaround }

func (c *chip) Sleep() error {
	c.stopReceiver()
	c.write(regConfig, configOff)
	return c.bus.Err()
}
