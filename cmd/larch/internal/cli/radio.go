package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/cmd/larch/internal/display"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/radiod/units"
	"github.com/larchmesh/larch/services/convert"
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
	modemFlag(cmd, &request.FrequencyHz, "frequency", units.Frequency, "the centre `frequency`, as in 869.525MHz")
	modemFlag(cmd, &request.BandwidthHz, "bandwidth", units.Bandwidth, "LoRa: the channel's `width`, as in 125kHz")
	modemFlag(cmd, &request.BitRate, "bit-rate", units.BitRate, "nRF24: a `rate` of 250k, 1M or 2M")
	modemFlag(cmd, &request.SpreadingFactor, "spreading-factor", units.SpreadingFactor, "LoRa: a `number` from 5 to 12; each step doubles the airtime")
	modemFlag(cmd, &request.CodingRate, "coding-rate", units.CodingRate, "LoRa: a `rate` from 4/5 to 4/8")
	modemFlag(cmd, &request.Preamble, "preamble", units.Count, "LoRa: the preamble in `symbols`")
	modemFlag(cmd, &request.SyncWord, "sync-word", units.SyncWord, "LoRa: one `byte`, as in 0x12")
	modemFlag(cmd, &request.PowerDbm, "power", units.Power, "`dBm` at the antenna connector")
	cmd.Flags().BoolVar(&request.ResetFirst, "reset", false, "first drop all earlier changes")
	return cmd
}

// modemFlag declares a flag that reads as the node's setting of that name does.
// Each parser's range fits the request's field.
func modemFlag[Field uint32 | int32, Value int | int64 | byte](cmd *cobra.Command, target **Field, name string, parse func(string) (Value, error), usage string) {
	cmd.Flags().Var(&parsedFlag{set: func(text string) error {
		value, err := parse(text)
		*target = new(Field(value))
		return err
	}}, name, usage)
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
