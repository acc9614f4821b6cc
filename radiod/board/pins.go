package board

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A role is what a GPIO line does for the radio.
type role string

const (
	roleCS    role = "cs"    // chip select; without it the kernel's serves
	roleReset role = "reset" // low resets the chip
	roleBusy  role = "busy"
	roleIRQ   role = "irq" // DIO1 of an SX126x, DIO0 of an SX1276
	roleRXEN  role = "rxen"
	roleTXEN  role = "txen"
	roleCE    role = "ce"
	roleHold  role = "hold" // high while the radio is open; there may be several
)

// noLine takes a preset's pin away.
const noLine = -1

// A pin is one line of a GPIO chip. On a Raspberry Pi its number is the BCM one.
type pin struct {
	role role
	line int
	chip string // a label or name, for a line that is not on the board's own chip
}

func (p pin) String() string { return fmt.Sprintf("GPIO %s (%s)", p.place(), p.role) }

// place returns the line as --board-pins gives it.
func (p pin) place() string {
	if p.chip == "" {
		return strconv.Itoa(p.line)
	}
	return fmt.Sprintf("%s:%d", p.chip, p.line)
}

// roles returns the pins that a chip must have, and those that it may.
func roles(chip string) (needed, optional []role) {
	switch chip {
	case sx1276:
		return []role{roleReset, roleIRQ}, []role{roleCS, roleRXEN, roleTXEN, roleHold}
	case nrf24l01:
		return []role{roleCE}, []role{roleIRQ, roleCS, roleHold}
	}
	return []role{roleReset, roleBusy, roleIRQ}, []role{roleCS, roleRXEN, roleTXEN, roleHold}
}

// choosePins lays the operator's pins over a preset's, role by role.
func choosePins(chip, presetText, operatorText string) ([]pin, error) {
	pins, err := parsePins(presetText)
	if err != nil {
		return nil, err
	}
	overrides, err := parsePins(operatorText)
	if err != nil {
		return nil, err
	}
	pins = slices.DeleteFunc(pins, func(p pin) bool { return hasRole(overrides, p.role) })
	pins = slices.DeleteFunc(append(pins, overrides...), func(p pin) bool { return p.line == noLine })

	needed, optional := roles(chip)
	for i, p := range pins {
		if all := slices.Concat(needed, optional); !slices.Contains(all, p.role) {
			return nil, fmt.Errorf("--board-pins: the %s has no pin %q, only %v", chip, p.role, all)
		}
		if j := slices.IndexFunc(pins[:i], func(q pin) bool { return q.place() == p.place() }); j >= 0 {
			return nil, fmt.Errorf("--board-pins: GPIO %s cannot be both %s and %s", p.place(), pins[j].role, p.role)
		}
	}
	for _, r := range needed {
		if !hasRole(pins, r) {
			return nil, fmt.Errorf("--board-pins: the %s needs %v, and %s is missing", chip, needed, r)
		}
	}
	return pins, nil
}

func parsePins(text string) ([]pin, error) {
	var pins []pin
	for item := range strings.SplitSeq(word(text), ",") {
		if item = strings.TrimSpace(item); item == "" {
			continue
		}
		name, value, _ := strings.Cut(item, "=")
		p := pin{role: role(strings.TrimSpace(name)), line: noLine}
		if value = strings.TrimSpace(value); value != "none" {
			if i := strings.LastIndex(value, ":"); i > 0 {
				p.chip, value = value[:i], value[i+1:]
			}
			line, err := strconv.ParseUint(strings.TrimPrefix(value, "gpio"), 10, 16)
			if err != nil {
				return nil, fmt.Errorf("--board-pins: %q is not a pin and its GPIO number, as in reset=18,busy=20", item)
			}
			p.line = int(line)
		}
		if p.role != roleHold && hasRole(pins, p.role) {
			return nil, fmt.Errorf("--board-pins: %q is given twice", p.role)
		}
		pins = append(pins, p)
	}
	return pins, nil
}

func hasRole(pins []pin, r role) bool {
	return slices.ContainsFunc(pins, func(p pin) bool { return p.role == r })
}
