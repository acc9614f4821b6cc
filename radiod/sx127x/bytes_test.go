package sx127x

import (
	"errors"
	"testing"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/radiod/internal/bustest"
	"github.com/larchmesh/larch/radiod/internal/driver"
)

// The expected bytes are worked out from the register tables, not recorded.

func TestIdentity(t *testing.T) {
	for version, want := range map[string]error{
		"11": nil, "12": nil, "13": nil, "22": driver.ErrWrongChip, "24": driver.ErrWrongChip, "00": driver.ErrNoAnswer, "FF": driver.ErrNoAnswer,
	} {
		s := bustest.New(t, 0)
		err := s.Try("RESET Low\nRXEN Low\nTXEN Low\nRESET High\n42 00 -> "+version, func() error {
			_, err := New(s.Bus).Reset()
			return err
		})
		if !errors.Is(err, want) {
			t.Errorf("version %s: got %v, want %v", version, err, want)
		}
	}
}

func configured(t *testing.T, dBm int) (*bustest.Script, driver.Chip) {
	s := bustest.New(t, 0)
	c := New(s.Bus)
	modem := mesh.DefaultModem()
	modem.FrequencyHz, modem.PowerDBm = 915e6, dBm
	s.Run(`
		89 00              # image calibration, in FSK mode
		86 E4 C0 00        # 915 MHz * 2^19 / 32 MHz
		3B 00 -> 82
		BB 42
		3B 00 -> A2
		3B 00 -> 82
		81 00              # sleep, LoRa sleep, standby
		81 80
		81 81
		8B 31              # (140 mA + 30) / 10
		8C 23
		8E 00 00
		91 00
		9D 72 84           # 125 kHz, 4/5; SF8, CRC
		A6 04
		A0 00 10
		A3 FF
		B7 0A
		B9 12
		33 00 -> 66
		B3 27
		BB 1D
		B6 03              # erratum 2.1
		31 00 -> C5        # erratum 2.3
		B1 43
		AF 40 00
		92 FF
	`, func() error { return c.Configure(modem) })
	return s, c
}

func TestLowBandAt500kHzWithInvertedIQ(t *testing.T) {
	s := bustest.New(t, 0)
	modem := mesh.Modem{
		FrequencyHz: 434e6, PowerDBm: 2, SpreadingFactor: 12, BandwidthHz: 500_000, CodingRate: 8,
		Preamble: 300, SyncWord: 0x34, InvertIQ: true, NoCRC: true, LowDataRate: mesh.LowDataRateOn,
	}
	s.Run(`
		89 00
		86 6C 80 00
		3B 00 -> 82
		BB 42
		3B 00 -> 82
		81 00
		81 88
		81 89
		8B 31
		8C 20
		8E 00 00
		91 00
		9D 98 C0
		A6 0C
		A0 01 2C
		A3 FF
		B7 0A
		B9 34
		33 00 -> 27
		B3 66
		BB 19
		B6 02              # erratum 2.1
		BA 7F
		31 00 -> 43        # erratum 2.3
		B1 C3
		92 FF
	`, func() error { return New(s.Bus).Configure(modem) })
}

func TestNarrowChannelIsReceivedOneBandwidthUp(t *testing.T) {
	s := bustest.New(t, 0)
	c := &chip{bus: s.Bus, modem: mesh.Modem{FrequencyHz: 915e6, BandwidthHz: 31_250}}
	s.Run(`
		B6 03
		31 00 -> C3
		B1 43
		AF 44 00
		86 E4 C2 00        # 31.25 kHz are 512 steps
		C0 00
		TXEN Low
		RXEN High
		81 85
	`, func() error { c.applyErrata(); return c.Listen() })
}

func TestTransmit(t *testing.T) {
	for dBm, amplifier := range map[int]string{2: "89 F0\nCD 84", 17: "89 FF\nCD 84", 18: "89 FD\nCD 87", 20: "89 FF\nCD 87"} {
		s, c := configured(t, dBm)
		s.Run("81 81\nC0 80\n81 87", func() error { _, err := c.Sense(); return err })
		s.Run("81 81\n86 E4 C0 00\n"+amplifier+`
			A2 02
			8D 00
			80 68 69
			C0 40
			RXEN Low
			TXEN High
		`, func() error { return errors.Join(c.Standby(), c.Load(core.Frame{Data: []byte("hi")})) })
		s.Run("81 83", c.Send)
		s.Run("01 00 -> 81\n81 80\nRXEN Low\nTXEN Low", c.Sleep)
	}
}

func TestEvents(t *testing.T) {
	for flags, want := range map[string]driver.Events{
		"50": driver.Header | driver.Received, "60": driver.Damaged, "08": driver.Sent | driver.Stopped,
		"04": driver.ChannelClear | driver.Stopped, "05": driver.ChannelBusy | driver.Stopped,
	} {
		s, c := configured(t, 14)
		var got driver.Events
		s.Run("12 00 -> "+flags+"\n18 00 -> 04\n42 00 -> 12\n01 00 -> 85\n92 "+flags, func() (err error) { got, err = c.Events(); return err })
		if got != want {
			t.Errorf("flags %s: events %09b, want %09b", flags, got, want)
		}
	}
}

func TestReceive(t *testing.T) {
	s, c := configured(t, 14)
	var heard core.Heard
	s.Run(`
		13 00 -> 02
		10 00 -> 7B
		8D 7B
		00 00 00 -> 68 69
		19 00 00 00 00 -> EB 30 20 40    # -5.25 dB; -157 + 48 + 48/16 - 5.25 dBm; with a CRC
		42 00 -> 12
	`, func() (err error) { heard, err = c.Read(); return err })
	if string(heard.Data) != "hi" || heard.Signal != (mesh.Signal{RSSI: -111.25, SNR: -5.25}) {
		t.Errorf("heard %+v", heard)
	}
}
