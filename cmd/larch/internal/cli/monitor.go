package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"

	"github.com/larchmesh/larch/cmd/larch/internal/client"
	"github.com/larchmesh/larch/cmd/larch/internal/display"
	"github.com/larchmesh/larch/cmd/larch/internal/loratap"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/convert"
)

const (
	// modemLifetime is how long a capture can miss a change of the modem: a frame
	// does not say on which channel it went.
	modemLifetime = time.Second
	frameColumns  = "%-12s  %-3s  %5s  %8s  %5s  %5s  %-12s  %s"
	foreignKind   = "foreign"
)

func init() { register(groupClient, newMonitorCommand) }

type monitor struct {
	path          string
	force, hex    bool
	kinds         []string
	count, recent *uint32

	capture   io.Writer
	modem     *larchv1.Modem
	modemRead time.Time
	last      *larchv1.Frame
	shown     uint32
}

func newMonitorCommand() *cobra.Command {
	m := &monitor{}
	cmd := &cobra.Command{
		Use:   "monitor",
		Short: "Watch decoded radio frames, or capture them for Wireshark",
		Long: "Prints each frame that the node's radio sends or hears, until interrupted.\n" +
			"With --json it prints one frame a line.",
		Example: "  larch monitor\n  larch monitor --recent 20 --kind data --hex\n  larch monitor --pcap field.pcap --count 1000\n" +
			"  larch monitor --pcap - | wireshark -k -i -",
		Args: takes(0, 0),
	}
	talksToNode(cmd, m.run)
	cmd.Flags().StringVar(&m.path, "pcap", "", "also write the frames to this `file` in LoRaTap format; - is a pipe")
	cmd.Flags().BoolVar(&m.force, "force", false, "replace the file of --pcap if it exists")
	cmd.Flags().BoolVar(&m.hex, "hex", false, "add each frame's bytes, as 'larch decode' takes them")
	cmd.Flags().StringSliceVar(&m.kinds, "kind", nil, "only frames of these `kinds`, as the KIND column names them")
	numberFlag(cmd, &m.count, "count", math.MaxInt32, "stop after this `number` of frames")
	numberFlag(cmd, &m.recent, "recent", math.MaxInt32, "start with up to this `number` of frames that the node has kept")
	return cmd
}

func (m *monitor) run(ctx context.Context, r *remote, _ []string) (err error) {
	if m.count != nil && *m.count == 0 {
		return badInput("--count is 0: leave it out to go on until interrupted")
	}
	radio, err := r.GetRadio(ctx, &larchv1.GetRadioRequest{})
	if err != nil {
		return err
	}
	if m.modem, m.modemRead = radio.GetModem(), time.Now(); m.path == "-" {
		if err := r.checkPipe(); err != nil {
			return err
		}
		m.capture = r.cmd.OutOrStdout()
	} else if m.path != "" {
		file, createErr := createFile(m.path, m.force)
		if createErr != nil {
			return createErr
		}
		defer func() {
			if err = cmp.Or(err, file.Close()); err == nil {
				r.notes.Line("Wrote %s to %s.", display.Count(m.shown, "frame"), m.path)
			}
		}()
		m.capture = file
	}
	if m.capture != nil {
		if err := loratap.Start(m.capture); err != nil {
			return err
		}
	}
	first := true
	err = client.Resume(ctx, r.note, func(ctx context.Context) (grpc.ServerStreamingClient[larchv1.Frame], error) {
		return r.StreamFrames(ctx, &larchv1.StreamFramesRequest{})
	}, func() error {
		if !first {
			return nil
		}
		first = false
		return m.begin(ctx, r)
	}, func(frame *larchv1.Frame) error { return m.handle(ctx, r, frame) })
	return unlessInterrupted(ctx, err)
}

// begin runs once the stream is open, so that no frame falls between it and the kept ones.
func (m *monitor) begin(ctx context.Context, r *remote) error {
	r.notes.Line("Listening on %s; Ctrl-C stops.", convert.ModemFromProto(m.modem))
	if !r.asJSON && m.path != "-" {
		r.out.Line(frameColumns, "TIME", "WAY", "BYTES", "AIRTIME", "RSSI", "SNR", "KIND", "SUMMARY")
	}
	replays := m.recent != nil && *m.recent > 0
	if !replays && len(m.kinds) == 0 {
		return nil
	}
	kept, err := r.ListFrames(ctx, &larchv1.ListFramesRequest{})
	if m.noteAbsentKinds(r, kept.GetFrames()); !replays {
		return err
	}
	frames := slices.DeleteFunc(slices.Clone(kept.GetFrames()), func(frame *larchv1.Frame) bool { return !m.wants(frame) })
	for _, frame := range frames[max(0, len(frames)-int(*m.recent)):] {
		if err := m.show(ctx, r, frame); err != nil {
			return err
		}
	}
	if all := kept.GetFrames(); len(all) > 0 {
		m.last = all[len(all)-1]
	}
	return err
}

// noteAbsentKinds explains the silence that a mistyped kind would cause. It is
// no error: the first frame of that kind may be yet to come.
func (m *monitor) noteAbsentKinds(r *remote, kept []*larchv1.Frame) {
	var seen []string
	for _, frame := range kept {
		seen = append(seen, strings.ToLower(cmp.Or(frame.GetKind(), foreignKind)))
	}
	slices.Sort(seen)
	seen = slices.Compact(seen)
	for _, kind := range m.kinds {
		if len(seen) > 0 && !slices.Contains(seen, strings.ToLower(strings.TrimSpace(kind))) {
			r.notes.Line("Note: no recent frame is of the kind %.40q; their kinds are %s.", kind, strings.Join(seen, ", "))
		}
	}
}

func (m *monitor) wants(frame *larchv1.Frame) bool {
	return len(m.kinds) == 0 || slices.ContainsFunc(m.kinds, func(kind string) bool {
		return strings.EqualFold(strings.TrimSpace(kind), cmp.Or(frame.GetKind(), foreignKind))
	})
}

func (m *monitor) handle(ctx context.Context, r *remote, frame *larchv1.Frame) error {
	// A lower sequence with a later time comes from a radiod that has restarted.
	switch now, before := frame.GetSequence(), m.last.GetSequence(); {
	case m.last == nil:
	case now <= before && !frame.GetTime().AsTime().After(m.last.GetTime().AsTime()):
		return nil
	case now > before+1:
		r.notes.Line("Missed %s.", display.Count(now-before-1, "frame"))
	}
	if m.last = frame; !m.wants(frame) {
		return nil
	}
	return m.show(ctx, r, frame)
}

func (m *monitor) show(ctx context.Context, r *remote, frame *larchv1.Frame) (err error) {
	if m.capture != nil {
		if time.Since(m.modemRead) > modemLifetime {
			radio, _ := r.GetRadio(ctx, &larchv1.GetRadioRequest{}) // the last known settings are the best guess
			m.modem, m.modemRead = cmp.Or(radio.GetModem(), m.modem), time.Now()
		}
		err = loratap.Write(m.capture, frame, m.modem)
	}
	if m.path != "-" {
		err = errors.Join(err, r.result(frame, func() { m.print(r.out, frame) }))
	}
	if m.shown++; err == nil && m.count != nil && m.shown == *m.count {
		return client.ErrDone
	}
	return err
}

func (m *monitor) print(out *display.Printer, frame *larchv1.Frame) {
	var rssi, snr string
	if frame.GetDirection() == larchv1.Direction_DIRECTION_IN {
		rssi, snr = fmt.Sprintf("%.0f", frame.GetRssi()), fmt.Sprintf("%.1f", frame.GetSnr())
	}
	out.Line(frameColumns, frame.GetTime().AsTime().Local().Format("15:04:05.000"), enumWord(frame.GetDirection(), "DIRECTION_"),
		fmt.Sprint(len(frame.GetData())), display.Duration(frame.GetAirtime().AsDuration()), rssi, snr, cmp.Or(frame.GetKind(), foreignKind), frame.GetSummary())
	if m.hex {
		out.Line("%14s%x", "", frame.GetData())
	}
}
