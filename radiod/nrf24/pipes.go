package nrf24

import (
	"fmt"
	"slices"

	"github.com/larchmesh/larch/mesh/core"
)

const pipeCount = 6

// A layout gives addresses to the chip's pipes.
type layout struct {
	addresses [pipeCount]core.Pipe
	open      byte // one bit a pipe
}

// arrange fills pipes 1 to 5 with addresses that differ only in their first
// byte. Pipe 0 can hold any one more, but is deaf to it around each send.
func arrange(pipes []core.Pipe) (layout, error) {
	var unique []core.Pipe
	for _, pipe := range pipes {
		if !slices.Contains(unique, pipe) {
			unique = append(unique, pipe)
		}
		if len(unique) > pipeCount {
			return layout{}, fmt.Errorf("an nRF24 listens on %d addresses at most", pipeCount)
		}
	}
	if len(unique) == 0 {
		return layout{}, nil
	}
	// At most one address is the odd one out, so one of the first two is not.
	for _, sample := range unique[:min(2, len(unique))] {
		if l, ok := arrangeLike(sample, unique); ok {
			return l, nil
		}
	}
	return layout{}, fmt.Errorf("all but one of an nRF24's addresses must differ in their first byte only, unlike %X", unique)
}

func arrangeLike(sample core.Pipe, pipes []core.Pipe) (layout, bool) {
	var l layout
	next := 1
	for _, pipe := range pipes {
		switch {
		case next < pipeCount && slices.Equal(pipe[1:], sample[1:]):
			l.addresses[next] = pipe
			l.open |= 1 << next
			next++
		case l.open&1 == 0:
			l.addresses[0] = pipe
			l.open |= 1
		default:
			return layout{}, false
		}
	}
	return l, true
}

func (c *chip) SetPipes(pipes []core.Pipe) error {
	wanted, err := arrange(pipes)
	if err == nil {
		c.wanted = wanted
	}
	return err
}

// openPipes gives pipe 0 back to its own address, or closes it: left on the
// address last sent to, it would acknowledge another node's frames.
func (c *chip) openPipes() {
	for pipe, address := range c.wanted.addresses {
		unchanged := pipe > 0 && c.written.open&(1<<pipe) != 0 && c.written.addresses[pipe] == address
		if c.wanted.open&(1<<pipe) == 0 || unchanged {
			continue
		}
		if pipe < 2 {
			c.write(regPipeAddress+byte(pipe), address[:]...)
		} else {
			c.write(regPipeAddress+byte(pipe), address[0])
		}
	}
	c.write(regOpenPipes, c.wanted.open)
	c.written = c.wanted
}
