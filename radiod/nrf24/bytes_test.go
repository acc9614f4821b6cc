package nrf24

import (
	"errors"
	"testing"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/radiod/internal/bustest"
	"github.com/larchmesh/larch/radiod/internal/driver"
)

// The expected bytes are worked out from the register tables, not recorded.

const idleStatus = 0x0E

func pipe(first byte) core.Pipe { return core.Pipe{first, 0xB2, 0xB3, 0xB4, 0xB5} }

func settings(bitRate, dBm int) mesh.Modem {
	return mesh.Modem{Modulation: mesh.GFSK, FrequencyHz: 2476e6, BitRate: bitRate, PowerDBm: dBm}
}

func listening(t *testing.T) (*bustest.Script, *chip) {
	s := bustest.New(t, idleStatus)
	c := &chip{bus: s.Bus}
	s.Run(`
		CE Low
		20 0C              # powered down
		23 03
		03 00 -> 03
		E1
		E2
		27 70
	`, func() error { _, err := c.Reset(); return err })
	s.Run(`
		25 4C              # channel 76
		26 26              # 250 kbit/s, 0 dBm
		21 3F
		3D 05
		3C 3F
		1D 00 -> 05
		06 00 -> 26
		31 20              # a fixed length for each pipe
		32 20
		33 20
		34 20
		35 20
		36 20
		20 0E
		CE Low
		E1
		2A 06 B2 B3 B4 B5  # the sixth address, low byte first
		2B 01 B2 B3 B4 B5
		2C 02
		2D 03
		2E 04
		2F 05
		22 3F
		20 0F
		CE High
	`, func() error {
		pipes := []core.Pipe{pipe(1), pipe(2), pipe(3), pipe(4), pipe(5), pipe(6)}
		return errors.Join(c.Configure(settings(250_000, 0)), c.SetPipes(pipes), c.Listen())
	})
	return s, c
}

func TestRatesAndPowers(t *testing.T) {
	for modem, want := range map[mesh.Modem]byte{
		settings(1e6, -18): 0x00, settings(1e6, -12): 0x02, settings(2e6, -6): 0x0C, settings(250_000, -1): 0x24,
	} {
		if got := (&chip{modem: modem}).rfSetup(); got != want {
			t.Errorf("%v at %d dBm: RF_SETUP %02X, want %02X", modem, modem.PowerDBm, got, want)
		}
	}
}

func TestOlderChipIsRefused(t *testing.T) {
	s := bustest.New(t, idleStatus)
	err := s.Try("25 4C\n26 26\n21 3F\n3D 05\n3C 3F\n1D 00 -> 00\n03 00 -> 03", func() error {
		return New(s.Bus).Configure(settings(250_000, 0))
	})
	if !errors.Is(err, driver.ErrWrongChip) {
		t.Errorf("got %v", err)
	}
}

func TestAcknowledgedSendBorrowsPipe0(t *testing.T) {
	s, c := listening(t)
	s.Run(`
		CE Low
		20 0E
		30 09 B2 B3 B4 B5
		2A 09 B2 B3 B4 B5
		22 3F
		24 AF              # 2750 µs, 15 retries
		A0 68 69
	`, func() error {
		return errors.Join(c.Standby(), c.Load(core.Frame{Data: []byte("hi"), Pipe: pipe(9), AutoAck: true}))
	})
	s.Run("CE High", c.Send)
	var events driver.Events
	s.Run("FF -> 1E\nCE Low\n27 10", func() (err error) { events, err = c.Events(); return err })
	if events != driver.Unacknowledged|driver.Stopped {
		t.Errorf("events %09b", events)
	}
	s.Run("CE Low\nE1\n2A 06 B2 B3 B4 B5\n22 3F\n20 0F\nCE High", c.Listen)
}

func TestBroadcastAsksForNoAcknowledgement(t *testing.T) {
	s, c := listening(t)
	s.Run("20 0E\n30 FF B2 B3 B4 B5\nB0 68 69", func() error { return c.Load(core.Frame{Data: []byte("hi"), Pipe: pipe(0xFF)}) })
	s.Run("CE Low\n20 0C", c.Sleep)
}

func TestReceive(t *testing.T) {
	s, c := listening(t)
	var heard core.Heard
	read := func() (err error) { heard, err = c.Read(); return err }
	s.Run("60 00 -> 06 02 # pipe 3\n61 00 00 -> 68 69\n03 00 -> 03", read)
	if string(heard.Data) != "hi" || heard.Pipe != pipe(3) {
		t.Errorf("heard %+v", heard)
	}
	for _, width := range []string{"00", "21"} {
		if s.Run("60 00 -> 06 "+width+"\nE2\n03 00 -> 03", read); heard.Data != nil {
			t.Errorf("width %s: heard %+v", width, heard)
		}
	}
}
