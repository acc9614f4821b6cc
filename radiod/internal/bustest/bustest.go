// Package bustest holds a driver to an exact sequence of bytes and pin changes.
package bustest

import (
	"encoding/hex"
	"fmt"
	"strings"
	"testing"
	"time"

	"periph.io/x/conn/v3/gpio"
	"periph.io/x/conn/v3/spi"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/radiod/internal/driver"
)

// A Script is a bus with every pin but chip select. BUSY is always low, and time
// passes only in Sleep.
type Script struct {
	spi.Conn
	Bus *driver.Bus

	t     *testing.T
	idle  byte
	steps []string
	now   mesh.Instant
}

// New returns a script whose chip answers idle wherever no reply is given.
func New(t *testing.T, idle byte) *Script {
	s := &Script{t: t, idle: idle}
	s.Bus = &driver.Bus{
		SPI: s, Clock: s, Busy: pin{},
		Reset: pin{script: s, name: "RESET"}, CE: pin{script: s, name: "CE"},
		RXEN: pin{script: s, name: "RXEN"}, TXEN: pin{script: s, name: "TXEN"},
	}
	return s
}

// Run checks that action does just what the text says, and succeeds. Each line
// is "PIN High", "PIN Low" or the hex of a transfer, which "->" and the last
// bytes of the reply may follow. "#" starts a comment.
func (s *Script) Run(text string, action func() error) {
	s.t.Helper()
	if err := s.Try(text, action); err != nil {
		s.t.Fatal(err)
	}
}

// Try is Run for an action that may fail.
func (s *Script) Try(text string, action func() error) error {
	s.t.Helper()
	for line := range strings.Lines(text) {
		if step, _, _ := strings.Cut(line, "#"); strings.TrimSpace(step) != "" {
			s.steps = append(s.steps, strings.TrimSpace(step))
		}
	}
	err := action()
	if len(s.steps) > 0 {
		s.t.Fatalf("the driver stopped before %q (error: %v)", s.steps[0], err)
	}
	return err
}

func (s *Script) next(got string) (reply string) {
	if len(s.steps) == 0 {
		s.t.Fatalf("the driver went on with %s", got)
	}
	want, reply, _ := strings.Cut(s.steps[0], "->")
	if s.steps = s.steps[1:]; got != strings.TrimSpace(want) {
		s.t.Fatalf("the driver did %s, want %s", got, want)
	}
	return reply
}

// Tx checks one transfer.
func (s *Script) Tx(out, in []byte) error {
	reply, err := hex.DecodeString(strings.ReplaceAll(s.next(fmt.Sprintf("% X", out)), " ", ""))
	for i := range in {
		in[i] = s.idle
	}
	copy(in[len(out)-len(reply):], reply)
	return err
}

// Now returns the time slept so far.
func (s *Script) Now() mesh.Instant { return s.now }

// Sleep lets time pass.
func (s *Script) Sleep(d time.Duration) { s.now = s.now.Add(max(d, 0)) }

type pin struct {
	gpio.PinIO
	script *Script
	name   string
}

func (pin) Read() gpio.Level { return gpio.Low }

func (p pin) Out(level gpio.Level) error {
	p.script.next(p.name + " " + level.String())
	return nil
}
