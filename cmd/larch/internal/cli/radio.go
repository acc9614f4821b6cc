package cli

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/cmd/larch/internal/display"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/convert"
	"github.com/larchmesh/larch/services/textfile"
)

func init() { register(groupClient, newRadioCommand) }

func newRadioCommand() *cobra.Command {
	cmd := newRadioShowCommand("radio", "Show the radio and its duty budget, or change the modem")
	cmd.Example += "\n  larch radio set --spreading-factor 9 --power 10"
	cmd.AddCommand(newRadioShowCommand("show", "Show the radio's settings and duty budget"), newRadioSetCommand())
	return cmd
}

func newRadioShowCommand(use, short string) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Example: "  larch radio\n  larch radio --json | jq .duty", Args: takes(0, 0)}
	talksToNode(cmd, func(ctx context.Context, r *remote, _ []string) error {
		radio, err := r.GetRadio(ctx, &larchv1.GetRadioRequest{})
		if err != nil {
			return err
		}
		return r.printRadio(radio)
	})
	return cmd
}

func newRadioSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set",
		Short: "Change modem settings, now and across restarts",
		Long: "Changes the settings that are given, within the region's rules. They outrank the node's\n" +
			"configuration until --reset. Only nodes with the same settings hear each other.",
		Example: "  larch radio set --frequency 869.525MHz --spreading-factor 9\n  larch radio set --power 10\n  larch radio set --reset",
		Args:    takes(0, 0),
	}
	request := &larchv1.UpdateModemRequest{}
	talksToNode(cmd, func(ctx context.Context, r *remote, _ []string) error {
		if proto.Size(request) == 0 {
			return badInput("give a setting to change, as in 'larch radio set --spreading-factor 9', or --reset")
		}
		radio, err := r.UpdateModem(ctx, request)
		if err != nil {
			return err
		}
		defer r.note("Only nodes with the same settings hear this one; 'larch radio set --reset' goes back to the configuration.")
		return r.printRadio(radio)
	})
	for _, f := range []struct {
		name, usage string
		target      **uint32
		parse       func(string) (uint32, error)
	}{
		{"frequency", "the centre `frequency`, as in 869.525MHz", &request.FrequencyHz, parseFrequency},
		{"bandwidth", "LoRa: the channel's `width`, as in 125kHz", &request.BandwidthHz, scaledTo(7e3, 500e3, "a bandwidth from 7.8 to 500 kHz", "hz")},
		{"bit-rate", "nRF24: a `rate` of 250k, 1M or 2M", &request.BitRate, scaledTo(250e3, 2e6, "250k, 1M or 2M", "bps")},
		{"spreading-factor", "LoRa: a `number` from 5 to 12; each step doubles the airtime", &request.SpreadingFactor, wholeAfter("sf", "a number from 5 to 12")},
		{"coding-rate", "LoRa: a `rate` from 4/5 to 4/8", &request.CodingRate, wholeAfter("4/", "a rate from 4/5 to 4/8")},
		{"preamble", "LoRa: the preamble in `symbols`", &request.Preamble, wholeAfter("", "a whole number")},
		{"sync-word", "LoRa: one `byte`, as in 0x12", &request.SyncWord, parseSyncWord},
	} {
		cmd.Flags().Var(&parsedFlag{set: func(text string) error {
			value, err := f.parse(strings.ToLower(strings.TrimSpace(text)))
			*f.target = &value
			return err
		}}, f.name, f.usage)
	}
	cmd.Flags().Var(&parsedFlag{set: func(text string) error {
		dBm, err := strconv.ParseInt(strings.TrimSpace(strings.TrimSuffix(strings.ToLower(text), "dbm")), 10, 8)
		if request.PowerDbm = new(int32(dBm)); err != nil {
			return errors.New("want whole dBm, as in 14")
		}
		return nil
	}}, "power", "`dBm` at the antenna connector")
	cmd.Flags().BoolVar(&request.ResetFirst, "reset", false, "first drop all earlier changes")
	return cmd
}

var parseFrequency = scaledTo(100e6, 3e9, "a frequency from 100 MHz to 3 GHz, as in 869.525MHz", "hz")

// scaledTo reads a number with k, M or G and the unit. A bare one gets the
// prefix that brings it into a range too narrow for two to fit.
func scaledTo(least, most float64, want, unit string) func(string) (uint32, error) {
	return func(text string) (uint32, error) {
		text = strings.TrimSuffix(strings.ToLower(strings.TrimSpace(text)), unit)
		digits := strings.TrimRight(text, "kmg")
		number, err := textfile.Decimal(strings.TrimSpace(digits))
		for prefix, scale := range map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9} {
			value := math.Round(number * scale)
			if err == nil && (digits == text || text[len(digits):] == prefix) && least <= value && value <= most {
				return uint32(value), nil
			}
		}
		return 0, errors.New("want " + want)
	}
}

func wholeAfter(prefix, want string) func(string) (uint32, error) {
	return func(text string) (uint32, error) {
		number, err := strconv.ParseUint(strings.TrimPrefix(text, prefix), 10, 16)
		if err != nil {
			return 0, errors.New("want " + want)
		}
		return uint32(number), nil
	}
}

// parseSyncWord insists on 0x: some firmware means "12" as decimal, and some as hex.
func parseSyncWord(text string) (uint32, error) {
	digits, isHex := strings.CutPrefix(text, "0x")
	number, err := strconv.ParseUint(digits, 16, 8)
	if err != nil || !isHex {
		return 0, errors.New("want one byte in hex with 0x, as in 0x12")
	}
	return uint32(number), nil
}

func (r *remote) printRadio(radio *larchv1.Radio) error {
	return r.result(radio, func() {
		rows := radioRows(radio)
		frames := "up to " + display.Count(radio.GetMaxFrameBytes(), "byte")
		if modem := radio.GetModem(); modem.GetBitRate() == 0 {
			frames += fmt.Sprintf(", preamble %d, sync word 0x%02X", modem.GetPreamble(), modem.GetSyncWord())
		}
		rows.Field("Frames", frames)
		for _, warning := range radio.GetWarnings() {
			rows.Field("Warning", warning)
		}
		rows.Field("PROBLEM", radio.GetProblem())
		r.out.Table(nil, rows)
	})
}

func radioRows(radio *larchv1.Radio) (rows display.Rows) {
	chip := radio.GetChip()
	if chip == "ether" {
		chip = "virtual air"
	}
	rows.Field("Radio", display.List(chip, radio.GetBoard(), radio.GetRegion()))
	rows.Field("Modem", fmt.Sprintf("%s, %d dBm", convert.ModemFromProto(radio.GetModem()), radio.GetModem().GetPowerDbm()))
	duty := radio.GetDuty()
	budget := display.Duration(duty.GetUsed().AsDuration()) + " used in the last hour, "
	if duty.GetLimit() < 1 {
		budget += display.Duration(duty.GetLeft().AsDuration()) + " left of " + display.Percent(duty.GetLimit())
	} else {
		budget += "no limit"
	}
	rows.Field("Duty", budget)
	rows.Field("Channel", "busy "+display.Percent(radio.GetChannelLoad())+" of the last minute")
	return rows
}
