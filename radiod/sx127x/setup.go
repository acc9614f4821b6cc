package sx127x

import (
	"fmt"
	"slices"
	"time"

	"periph.io/x/conn/v3/gpio"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/radiod/internal/driver"
)

const (
	resetPulse, bootTime = time.Millisecond, 6 * time.Millisecond
	wakeTime             = time.Millisecond
	// calibrationLimit is ten times what image calibration takes.
	calibrationLimit, calibrationPause = 100 * time.Millisecond, 2 * time.Millisecond
)

// bandwidths are in the order of their codes.
var bandwidths = []int{7800, 10400, 15600, 20800, 31250, 41700, 62500, 125000, 250000, 500000}

type chip struct {
	bus   *driver.Bus
	modem mesh.Modem
	boost boostBudget
	// boostedAirtime is what the loaded frame will take from the budget.
	boostedAirtime time.Duration
}

// New returns the chip on a bus that has Reset and IRQ (DIO0).
func New(bus *driver.Bus) driver.Chip { return &chip{bus: bus} }

func (c *chip) Check(modem mesh.Modem) error {
	if err := driver.CheckLoRa(modem, "SX1276", 137, 1020, 2, 20); err != nil {
		return err
	}
	switch hz := modem.FrequencyHz; {
	case modem.SpreadingFactor < 7:
		return fmt.Errorf("spreading factor %d is outside the SX1276's 7 to 12", modem.SpreadingFactor)
	case hz > 175e6 && hz < 410e6, hz > 525e6 && hz < 779e6:
		return fmt.Errorf("%g MHz is outside the SX1276's 137 to 175, 410 to 525 and 779 to 1020 MHz", float64(hz)/1e6)
	}
	return nil
}

func (c *chip) Reset() (string, error) {
	c.bus.Set(c.bus.Reset, gpio.Low)
	c.bus.Route(driver.Idle)
	c.bus.Clock.Sleep(resetPulse)
	c.bus.Set(c.bus.Reset, gpio.High)
	c.bus.Clock.Sleep(bootTime)
	c.checkVersion()
	return "SX1276", c.bus.Err()
}

// checkVersion is the only way to tell a dead bus from a quiet chip.
func (c *chip) checkVersion() {
	switch version := c.read(regVersion); version {
	case 0x11, 0x12, 0x13:
	case 0x00, 0xFF:
		c.bus.Fail(fmt.Errorf("%w: its version reads %02X", driver.ErrNoAnswer, version))
	case 0x22:
		c.bus.Fail(fmt.Errorf("%w: it is an SX1272, whose registers differ from the SX1276's", driver.ErrWrongChip))
	default:
		c.bus.Fail(fmt.Errorf("%w: its version is %02X, and an SX1276's is 12", driver.ErrWrongChip, version))
	}
}

func (c *chip) Configure(modem mesh.Modem) error {
	c.modem = modem
	c.calibrateImage()
	c.write(regOpMode, modeSleep) // the only mode in which the LoRa bit changes
	c.setMode(modeSleep)
	c.setMode(modeStandby)
	c.bus.Clock.Sleep(wakeTime)

	const limit140Milliamps, highestGain, highBandBoost, automaticGain = 0x31, 0x20, 0x03, 0x04
	c.write(regCurrentLimit, limit140Milliamps)
	c.write(regLna, highestGain|driver.Bit(!c.lowBand(), highBandBoost))
	c.write(regFifoTxBase, 0, 0) // both directions get the whole buffer
	c.write(regIrqMask, 0)
	c.write(regModemConfig1,
		byte(slices.Index(bandwidths, modem.BandwidthHz)<<4|(modem.CodingRate-4)<<1),
		byte(modem.SpreadingFactor<<4)|driver.Bit(!modem.NoCRC, 0x04))
	c.write(regModemConfig3, driver.Bit(modem.UsesLowDataRate(), 0x08)|automaticGain)
	c.write(regPreamble, byte(modem.Preamble>>8), byte(modem.Preamble))
	c.write(regMaxLength, mesh.MaxLoRaFrame)
	c.write(regDetectionThreshold, 0x0A)
	c.write(regSyncWord, modem.SyncWord)
	if modem.InvertIQ {
		c.modify(regInvertIQ, 0x41, 0x40)
		c.write(regInvertIQ2, 0x19)
	} else {
		c.modify(regInvertIQ, 0x41, 0x01)
		c.write(regInvertIQ2, 0x1D)
	}
	c.applyErrata()
	c.write(regIrqFlags, 0xFF)
	return c.bus.Err()
}

// calibrateImage runs in the FSK mode that a reset leaves. The chip's own
// calibration at reset is for 434 MHz. Its habit of calibrating again when the
// temperature changes is turned off, as in Semtech's driver.
func (c *chip) calibrateImage() {
	const automatic, start, running = 0x80, 0x40, 0x20
	c.write(regPaConfig, 0)
	c.tune(c.modem.FrequencyHz)
	c.modify(regImageCalibration, automatic|start, start)
	for deadline := c.bus.Clock.Now().Add(calibrationLimit); ; {
		c.bus.Clock.Sleep(calibrationPause)
		overdue := c.bus.Clock.Now() > deadline
		if c.read(regImageCalibration)&running == 0 {
			return
		}
		if overdue {
			c.bus.Fail(fmt.Errorf("%w calibrating", driver.ErrStalled))
			return
		}
	}
}

// applyErrata sets what errata 2.1 and 2.3 ask for, but for the offset in
// receiveFrequency.
func (c *chip) applyErrata() {
	const detectionMask, detectSF7To12, automaticIF = 0x87, 0x03, 0x80
	if c.modem.BandwidthHz == 500_000 {
		sensitivity := byte(0x64)
		if c.lowBand() {
			sensitivity = 0x7F
		}
		c.write(regHighBandwidth1, 0x02)
		c.write(regHighBandwidth2, sensitivity)
		c.modify(regDetectOptimize, detectionMask, automaticIF|detectSF7To12)
		return
	}
	intermediate := byte(0x40)
	if c.modem.BandwidthHz == 7800 {
		intermediate = 0x48
	} else if c.modem.BandwidthHz < 62_500 {
		intermediate = 0x44
	}
	c.write(regHighBandwidth1, 0x03)
	c.modify(regDetectOptimize, detectionMask, detectSF7To12)
	c.write(regIfFrequency, intermediate, 0x00)
}

// receiveFrequency is one bandwidth up on narrow channels, by erratum 2.3.
func (c *chip) receiveFrequency() int64 {
	if c.modem.BandwidthHz < 62_500 {
		return c.modem.FrequencyHz + int64(c.modem.BandwidthHz)
	}
	return c.modem.FrequencyHz
}
