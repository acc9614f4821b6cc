package board

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"periph.io/x/conn/v3/gpio"
	"periph.io/x/conn/v3/physic"
	"periph.io/x/conn/v3/spi"

	"github.com/larchmesh/larch/radiod/internal/driver"
	"github.com/larchmesh/larch/radiod/internal/host"
	"github.com/larchmesh/larch/radiod/nrf24"
	"github.com/larchmesh/larch/radiod/sx126x"
	"github.com/larchmesh/larch/radiod/sx127x"
)

var (
	// headerLabels are the GPIO chips behind the header of each Raspberry Pi.
	headerLabels     = []string{"pinctrl-rp1", "pinctrl-bcm2711", "pinctrl-bcm2835"}
	kernelChipSelect = regexp.MustCompile(`^spi(\d+) CS(\d+)$`)
)

// A claim is a plan on its way to holding the hardware. Open and Diagnose take
// the same steps: findGPIO, lock, checkPins, connect.
type claim struct {
	plan
	host     host.Host
	gpio     host.GPIOChip
	kernelCS bool // the chip select turned out to be one of the kernel's
	releases []func()
}

// release gives everything back, last first.
func (c *claim) release() {
	for _, release := range slices.Backward(c.releases) {
		release()
	}
	c.releases = nil
}

func (c *claim) findGPIO() error {
	chips, err := c.host.GPIOChips()
	if err != nil {
		return err
	}
	wanted := headerLabels
	if c.gpioChip != "" {
		wanted = []string{c.gpioChip}
	}
	var labels []string
	var unreadable error
	for _, chip := range chips {
		switch {
		case chip.Err != nil && unreadable == nil:
			unreadable = deviceProblem(c.host, chip.Device, chip.Err)
		case chip.Err != nil:
		case slices.Contains(wanted, chip.Label):
			c.gpio = chip
			c.useKernelChipSelect()
			return nil
		default:
			labels = append(labels, chip.Label)
		}
	}
	switch {
	case unreadable != nil:
		return unreadable
	case len(chips) == 0:
		return &problem{errors.New("there is no /dev/gpiochip*"),
			"run Larch on the board that has the radio; in a container, pass in the header's chip with --device /dev/gpiochipN"}
	}
	return &problem{fmt.Errorf("no GPIO chip is labelled %s", strings.Join(wanted, " or ")),
		fmt.Sprintf("set --board-gpiochip to one of %q, and --board-pins to its line numbers", labels)}
}

// useKernelChipSelect leaves the chip select to the kernel if it holds that pin
// for the same bus, and picks the SPI device that drives it. Whether it does
// depends on the overlays, so a preset cannot know.
func (c *claim) useKernelChipSelect() {
	i := slices.IndexFunc(c.pins, func(p pin) bool { return p.role == roleCS && p.line < len(c.gpio.Holders) })
	if i < 0 {
		return
	}
	match := kernelChipSelect.FindStringSubmatch(c.gpio.Holders[c.pins[i].line])
	if match == nil || !strings.HasPrefix(c.spi, "/dev/spidev"+match[1]+".") {
		return
	}
	c.spi, c.kernelCS = "/dev/spidev"+match[1]+"."+match[2], true
	c.pins = slices.Concat(c.pins[:i], c.pins[i+1:])
}

func (c *claim) lock() error {
	lock, err := c.host.Lock(c.spi)
	if err != nil {
		return deviceProblem(c.host, c.spi, err)
	}
	c.releases = append(c.releases, func() { _ = lock.Close() })
	return nil
}

// checkPins returns a problem for each pin that cannot be had.
func (c *claim) checkPins() []error {
	onHeader := slices.Contains(headerLabels, c.gpio.Label) && strings.HasPrefix(c.spi, "/dev/spidev0.")
	var problems []error
	for _, p := range c.pins {
		switch {
		case p.line >= len(c.gpio.Holders):
			problems = append(problems, &problem{fmt.Errorf("%v is beyond the %d lines of %q", p, len(c.gpio.Holders), c.gpio.Label),
				"give --board-pins the chip's line numbers (BCM numbers on a Raspberry Pi)"})
		case onHeader && p.line >= 9 && p.line <= 11:
			// The kernel would grant it, and the bus would be dead until a reboot.
			problems = append(problems, &problem{fmt.Errorf("%v is a wire of the SPI bus", p),
				"give --board-pins BCM numbers, not positions on the header"})
		case c.gpio.Holders[p.line] != "":
			problems = append(problems, heldProblem(p, c.gpio.Holders[p.line]))
		}
	}
	return problems
}

// connect claims the pins and the SPI device, and returns the chip on them.
func (c *claim) connect(bus *driver.Bus) (driver.Chip, error) {
	bus.Clock, bus.IRQLevel = c.host, c.chip != nrf24l01
	for _, p := range c.pins {
		line, err := c.host.Line(c.gpio, p.line)
		if err == nil {
			c.releases = append(c.releases, line.Close)
			err = c.attach(bus, p.role, line)
		}
		if err != nil {
			return nil, &problem{fmt.Errorf("claiming %v: %w", p, err), "see who has it with `gpioinfo`"}
		}
	}
	port, err := c.host.OpenSPI(c.spi)
	if err != nil {
		return nil, deviceProblem(c.host, c.spi, err)
	}
	c.releases = append(c.releases, func() { _ = port.Close() })
	if bus.SPI, err = port.Connect(physic.Frequency(c.spiHz)*physic.Hertz, spi.Mode0, 8); err != nil {
		return nil, deviceProblem(c.host, c.spi, err)
	}
	switch c.chip {
	case sx1276:
		return sx127x.New(bus), nil
	case nrf24l01:
		return nrf24.New(bus), nil
	}
	return sx126x.New(bus, sx126x.Config{SX1268: c.chip == sx1268, TCXOMillivolts: c.tcxoMillivolts, DIO2Switch: c.dio2Switch}), nil
}

// attach gives a line its direction and idle level. An output starts with a
// short low pulse, which does no harm since the chip is reset afterwards.
// Inputs are pulled so that a loose wire reads as busy, and as no interrupt.
func (c *claim) attach(bus *driver.Bus, r role, line host.Line) error {
	switch r {
	case roleBusy:
		bus.Busy = line
		return line.In(gpio.PullUp, gpio.NoEdge)
	case roleIRQ:
		bus.IRQ = line
		if bus.IRQLevel == gpio.Low {
			return line.In(gpio.PullUp, gpio.FallingEdge)
		}
		return line.In(gpio.PullDown, gpio.RisingEdge)
	case roleCS:
		bus.CS = line
	case roleReset:
		bus.Reset = line
	case roleRXEN:
		bus.RXEN = line
	case roleTXEN:
		bus.TXEN = line
	case roleCE:
		bus.CE = line
	}
	err := line.Out(r == roleCS || r == roleReset || r == roleHold)
	if r == roleHold && err == nil {
		c.releases = append(c.releases, func() { _ = line.Out(gpio.Low) }) // it may power an amplifier
		c.host.Sleep(supplyTime)
	}
	return err
}

// inUse reports whether an error may pass once another program has exited.
func inUse(err error) bool { return errors.Is(err, errPinHeld) || errors.Is(err, host.ErrLocked) }
