package chipmodel

import (
	"errors"
	"fmt"
	"time"

	"periph.io/x/conn/v3/gpio"
	"periph.io/x/conn/v3/physic"
)

// A line is a GPIO line that behaves as gpioioctl's do, pitfalls included.
type line struct {
	machine      *Machine
	number       int
	output, high bool
	pull         gpio.Pull
	edge         gpio.Edge
	edges        chan struct{}
}

func (l *line) String() string                        { return l.Name() }
func (l *line) Name() string                          { return fmt.Sprint("GPIO", l.number) }
func (l *line) Number() int                           { return l.number }
func (l *line) Function() string                      { return "" }
func (l *line) Halt() error                           { return nil }
func (l *line) Pull() gpio.Pull                       { return gpio.PullNoChange }
func (l *line) DefaultPull() gpio.Pull                { return gpio.PullNoChange }
func (l *line) PWM(gpio.Duty, physic.Frequency) error { return errors.ErrUnsupported }

// pin returns what the line is wired to, if anything.
func (l *line) pin() Pin {
	for pin, number := range l.machine.board.Lines {
		if number == l.number {
			return pin
		}
	}
	return ""
}

func (l *line) claim() error {
	d := &l.machine.devices
	if d.claimed[l.number] != l && d.Holders[l.number] != "" {
		return errors.New("line_request ioctl: device or resource busy")
	}
	d.claimed[l.number], d.Holders[l.number] = l, "larch@4242"
	return nil
}

func (l *line) Close() {
	defer l.machine.air.enter()()
	if d := &l.machine.devices; d.claimed[l.number] == l {
		delete(d.claimed, l.number)
		delete(d.Holders, l.number)
	}
}

func (l *line) In(pull gpio.Pull, edge gpio.Edge) error {
	defer l.machine.air.enter()()
	l.output, l.pull, l.edge = false, pull, edge
	return l.claim()
}

func (l *line) Out(level gpio.Level) error {
	m := l.machine
	defer m.air.enter()()
	if err := l.claim(); err != nil {
		return err
	}
	pin := l.pin()
	m.require(pin != Busy && pin != IRQ, "driving %s against the chip", pin)
	if !l.output {
		l.output = true
		m.chip.pinChanged(pin) // the direction is set before the level
	}
	if l.high != bool(level) {
		l.high = bool(level)
		m.devices.selected = m.devices.selected && pin != CS
		m.chip.pinChanged(pin)
	}
	m.require(!m.level(RXEN) || !m.level(TXEN), "RXEN and TXEN are both high")
	return nil
}

func (l *line) Read() gpio.Level {
	m := l.machine
	defer m.air.enter()()
	m.require(!l.output, "reading %s, which turns an output into an input", l.Name())
	switch pin := l.pin(); {
	case pin == Busy && !m.faults.BusyCut:
		return gpio.Level(m.chip.busy())
	case pin == IRQ && !m.faults.IRQCut:
		return gpio.Level(m.interruptUp() == m.interruptIsHigh())
	}
	return l.pull == gpio.PullUp
}

func (l *line) WaitForEdge(timeout time.Duration) bool {
	leave := l.machine.air.enter()
	ok := l.machine.require(timeout > 0 && l.edge != gpio.NoEdge, "waiting for an edge for %v, with %v", timeout, l.edge)
	leave()
	if !ok {
		return false
	}
	select {
	case <-l.edges:
		return true
	case <-time.After(timeout):
		return false
	}
}

// level returns the level on an input of the radio. Only reset has a pull-up.
func (m *Machine) level(pin Pin) bool {
	number, wired := m.board.Lines[pin]
	if l := m.devices.claimed[number]; wired && l != nil && l.output {
		return l.high
	}
	return pin == Reset
}

func (m *Machine) interruptUp() bool     { return m.faults.IRQStuck || m.chip.interrupting() }
func (m *Machine) interruptIsHigh() bool { return m.board.Chip != "nRF24L01+" }

// updateInterrupt queues an edge if the interrupt line has made the awaited one.
func (m *Machine) updateInterrupt() {
	up, wasUp := m.interruptUp(), m.interruptWasUp
	m.interruptWasUp = up
	l := m.devices.claimed[m.board.Lines[IRQ]]
	if up == wasUp || l == nil || m.faults.EdgesLost || m.faults.IRQCut {
		return
	}
	edge := gpio.FallingEdge
	if up == m.interruptIsHigh() {
		edge = gpio.RisingEdge
	}
	if l.edge == edge || l.edge == gpio.BothEdges {
		select {
		case l.edges <- struct{}{}:
		default:
		}
	}
}
