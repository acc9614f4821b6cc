package chipmodel

import (
	"bytes"
	"time"

	"github.com/larchmesh/larch/mesh"
)

const nrfTurnaround = 130 * time.Microsecond

// nrf24 models an nRF24L01+ with five address bytes and dynamic lengths.
type nrf24 struct {
	*Machine
	nrf24State
}

// nrf24State is all that a loss of power forgets.
type nrf24State struct {
	registers [0x20]byte
	addresses map[byte][5]byte // of pipes 0 and 1, and to send to
	rx        []nrf24Frame
	tx        []*flight
	standbyAt mesh.Instant
	sequence  byte
	previous  *flight // the last one received, to tell a repeat by
	inFlight  bool    // sending, or waiting for the acknowledgement
	acking    bool
	latched   bool // the power detector
}

type nrf24Frame struct {
	pipe byte
	data []byte
}

func (c *nrf24) powerOn() {
	c.stop()
	e7, c2 := [5]byte(bytes.Repeat([]byte{0xE7}, 5)), [5]byte(bytes.Repeat([]byte{0xC2}, 5))
	c.nrf24State = nrf24State{
		registers: [0x20]byte{0x08, 0x3F, 0x03, 0x03, 0x03, 0x02, 0x0E, 0x0C: 0xC3, 0xC4, 0xC5, 0xC6},
		addresses: map[byte][5]byte{0x0A: e7, 0x0B: c2, 0x10: e7},
	}
}

func (c *nrf24) busy() bool         { return false }
func (c *nrf24) preambleHeard()     {}
func (c *nrf24) headerHeard()       {}
func (c *nrf24) interrupting() bool { return c.registers[0x07]&^c.registers[0x00]&0x70 != 0 }
func (c *nrf24) poweredUp() bool    { return c.registers[0x00]&2 != 0 }

func (c *nrf24) status() byte {
	pipe := byte(7)
	if len(c.rx) > 0 {
		pipe = c.rx[0].pipe
	}
	return c.registers[0x07] | pipe<<1 | byte(len(c.tx)/3)
}

func (c *nrf24) transfer(out []byte) []byte {
	in := make([]byte, len(out))
	in[0] = c.status()
	switch command, p := out[0], out[1:]; {
	case command < 0x20:
		copy(in[1:], c.read(command))
	case command < 0x40 && len(p) > 0:
		c.write(command&0x1F, p)
	case command == 0x60 && len(p) == 1 && len(c.rx) > 0:
		in[1] = byte(len(c.rx[0].data))
	case command == 0x61 && len(c.rx) > 0 && len(p) == len(c.rx[0].data):
		copy(in[1:], c.rx[0].data)
		c.rx = c.rx[1:]
	case (command == 0xA0 || command == 0xB0 && c.registers[0x1D]&1 != 0) && len(p) >= 1 && len(p) <= 32 && len(c.tx) < 3:
		c.sequence = (c.sequence + 1) & 3
		c.tx = append(c.tx, &flight{data: p, sequence: c.sequence, wantsAck: command == 0xA0})
		c.startSending()
	case command == 0xE1:
		c.tx = nil
	case command == 0xE2:
		c.rx = nil
	default:
		c.require(command == 0xFF, "command %02X with %d bytes", command, len(p))
	}
	return in
}

func (c *nrf24) read(address byte) []byte {
	if wide, ok := c.addresses[address]; ok {
		return wide[:]
	}
	switch {
	case address == 0x07:
		return []byte{c.status()}
	case address == 0x09 && (c.latched || c.listeningSince.Add(40*time.Microsecond) <= c.air.now && c.air.strength(c.Machine) >= -64):
		return []byte{1}
	}
	return []byte{c.registers[address]}
}

func (c *nrf24) write(address byte, p []byte) {
	_, wide := c.addresses[address]
	switch {
	case !c.require(wide && len(p) == 5 || !wide && len(p) == 1, "%d bytes for register %02X", len(p), address):
	case address == 0x07:
		c.registers[0x07] &^= p[0] & 0x70
		c.startSending()
	case address == 0x00 && p[0]&2 == 0:
		c.stop()
		c.registers[0x00], c.inFlight, c.acking = p[0], false, false
		c.faults.Deaf, c.faults.Stalled = false, false
	case !c.require(!c.poweredUp() || !c.level(CE) && !c.inFlight && !c.acking, "writing register %02X outside standby", address):
	case wide:
		c.addresses[address] = [5]byte(p)
	default:
		if address == 0x00 && !c.poweredUp() {
			c.standbyAt = c.air.now.Add(4500 * time.Microsecond)
		}
		c.registers[address] = p[0]
	}
}

func (c *nrf24) pinChanged(pin Pin) {
	switch {
	case pin != CE || c.inFlight || c.acking: // what has begun is finished
	case !c.level(CE):
		c.stop()
	case !c.poweredUp() || !c.require(c.air.now >= c.standbyAt, "CE rises before the oscillator runs"):
	case c.registers[0x00]&1 == 0:
		c.startSending()
	case c.tuneIn():
		c.latched = false
		c.listen(nrfTurnaround)
	}
}

func (c *nrf24) tuneIn() bool {
	r := &c.registers
	rates := map[byte]int{0x00: 1_000_000, 0x08: 2_000_000, 0x20: 250_000}
	return c.require(r[0x03] == 3 && r[0x00]&0x0C == 0x0C && r[0x05] <= 125, "not five address bytes, two of CRC and a channel") &&
		c.require(r[0x1D]&4 != 0 && r[0x02]&^(r[0x1C]&r[0x01]) == 0, "an open pipe lacks dynamic lengths or auto-acknowledge") &&
		c.tune(mesh.Modem{Modulation: mesh.GFSK, FrequencyHz: (2400 + int64(r[0x05])) * 1e6, BitRate: rates[r[0x06]&0x28]})
}

func (c *nrf24) power() int { return -18 + 6*int(c.registers[0x06]>>1&3) }

func (c *nrf24) startSending() {
	gaveUp := c.registers[0x07]&0x10 != 0
	if c.level(CE) && c.registers[0x00]&3 == 2 && len(c.tx) > 0 && !c.inFlight && !gaveUp && c.tuneIn() {
		c.inFlight = true
		c.attempt(*c.tx[0], c.registers[0x04]&0x0F)
	}
}

func (c *nrf24) attempt(f flight, retriesLeft byte) {
	c.stop()
	f.address = c.addresses[0x10]
	c.send(&f, c.power(), nrfTurnaround, func() {
		if !f.wantsAck {
			c.finish(0x20)
			return
		}
		c.listen(nrfTurnaround)
		c.later(time.Duration(c.registers[0x04]>>4+1)*250*time.Microsecond, func() {
			if retriesLeft == 0 {
				c.finish(0x10)
			} else {
				c.attempt(f, retriesLeft-1)
			}
		})
	})
}

// finish ends a send. A frame that was given up on stays in the queue.
func (c *nrf24) finish(flag byte) {
	c.stop()
	c.registers[0x07] |= flag
	c.inFlight = false
	if flag == 0x20 && len(c.tx) > 0 {
		c.tx = c.tx[1:]
	}
	c.startSending()
}

// pipeFor returns the open pipe that has an address.
func (c *nrf24) pipeFor(address [5]byte) (byte, bool) {
	for pipe := range byte(6) {
		own := c.addresses[0x0A+min(pipe, 1)]
		if pipe > 1 {
			own[0] = c.registers[0x0A+pipe]
		}
		if c.registers[0x02]>>pipe&1 != 0 && own == address {
			return pipe, true
		}
	}
	return 0, false
}

func (c *nrf24) arrived(f *flight, signal mesh.Signal, intact bool) {
	pipe, ours := c.pipeFor(f.address)
	if !intact || !ours || f.isAck != c.inFlight {
		return
	}
	if f.isAck {
		if pipe == 0 {
			c.finish(0x20)
		}
		return
	}
	if p := c.previous; p == nil || p.sequence != f.sequence || p.address != f.address || !bytes.Equal(p.data, f.data) {
		if len(c.rx) == 3 {
			return
		}
		c.rx, c.previous = append(c.rx, nrf24Frame{pipe, f.data}), f
		c.registers[0x07] |= 0x40
	}
	c.latched = signal.RSSI >= -64
	if f.wantsAck {
		c.stop()
		c.acking = true
		c.send(&flight{address: f.address, isAck: true}, c.power(), nrfTurnaround, func() {
			if c.acking = false; c.level(CE) {
				c.listen(nrfTurnaround)
			}
		})
	}
}
