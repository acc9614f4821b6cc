package radiod

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/radiod/radio"
	"github.com/larchmesh/larch/services/bus"
	"github.com/larchmesh/larch/services/clock"
	"github.com/larchmesh/larch/services/convert"
	"github.com/larchmesh/larch/services/store"
)

// onePercent is a channel with 36 s an hour, where a full frame takes 1.28 s.
const onePercent = "--region EU868 --frequency 868.1 --spreading-factor 9"

func TestFramesAreCapturedStreamedAndPublished(t *testing.T) {
	b := newBench(t)
	published := make(chan *larchv1.HeardFrame, 1)
	b.must(bus.Subscribe(b.env.Bus, "radiod", "heard", func(_ context.Context, heard *larchv1.HeardFrame) { published <- heard }))
	b.start("", "")
	stream, err := b.public.StreamFrames(b.ctx, &larchv1.StreamFramesRequest{})
	b.must(err)
	_, err = stream.Header()
	b.must(err)

	b.chip.with(func() { b.chip.sendErrs = []error{radio.ErrBusy, radio.ErrBusy} })
	sent, err := b.sendRaw(255)
	b.must(err)
	heard := core.Heard{Data: make([]byte, 255), Signal: mesh.Signal{RSSI: -99, SNR: -3}, End: clock.Now()}
	b.chip.heard <- heard
	if got := convert.HeardFromProto(<-published); got.Signal != heard.Signal || got.End != heard.End || len(got.Data) != 255 {
		t.Errorf("published %+v", got)
	}
	for i, want := range []larchv1.Direction{larchv1.Direction_DIRECTION_OUT, larchv1.Direction_DIRECTION_IN} {
		if frame, err := stream.Recv(); err != nil || frame.GetDirection() != want || frame.GetSequence() != uint64(i+1) {
			t.Errorf("streamed %v, %v", frame, err)
		}
	}
	list, err := b.public.ListFrames(b.ctx, &larchv1.ListFramesRequest{Limit: 1})
	if b.must(err); len(list.GetFrames()) != 1 || list.GetFrames()[0].GetRssi() != -99 {
		t.Errorf("listed %v", list)
	}
	airtime, got := mesh.DefaultModem().Airtime(255), b.await("")
	if sent.GetAirtime().AsDuration() != airtime || got.GetDuty().GetUsed().AsDuration() != airtime || got.GetChannelLoad() != 2*airtime.Seconds()/60 {
		t.Errorf("after one frame each way: %v", got)
	}
}

func TestCaptureIsBoundedAndLoadFades(t *testing.T) {
	var c capture
	for range keptFrames + 5 {
		c.sent(nil, clock.Now(), time.Second)
	}
	if frames := c.newest(0); len(frames) != keptFrames || frames[0].GetSequence() != 6 {
		t.Errorf("%d frames, from %d", len(frames), frames[0].GetSequence())
	}
	if now, later := c.load(clock.Now()), c.load(clock.Now().Add(61*time.Second)); now != 1 || later != 0 {
		t.Errorf("load is %g, then %g", now, later)
	}
}

func TestDutyLimitKeepsAReserveAndTellsTheWait(t *testing.T) {
	b := newBench(t)
	b.start(onePercent, "")
	began := clock.Now()
	var err error
	for err == nil {
		_, err = b.sendRaw(255)
	}
	b.wantStatus(err, codes.ResourceExhausted, "for the duty limit")
	wait := status.Convert(err).Details()[0].(*errdetails.RetryInfo).GetRetryDelay().AsDuration()
	if wait < time.Hour-clock.Now().Sub(began) || wait > time.Hour+5*time.Second {
		t.Errorf("the wait is %s", wait)
	}
	if got := b.transmit(frameOf(255, core.PriorityControl)); got.Outcome != core.OutcomeDutyLimited || got.Wait > wait {
		t.Errorf("a control frame: %+v", got)
	}
	if got := b.transmit(frameOf(255, core.PriorityAck)); got.Outcome != core.OutcomeSent {
		t.Errorf("an acknowledgement: %+v", got)
	}
	_, err = b.public.UpdateModem(b.ctx, &larchv1.UpdateModemRequest{FrequencyHz: new(uint32(869_525_000))})
	if b.must(err); b.transmit(frameOf(255, core.PriorityNormal)).Outcome != core.OutcomeSent {
		t.Error("another sub-band is held too")
	}
}

func TestFiftyRestartsStayLegal(t *testing.T) {
	b := newBench(t)
	ledger := filepath.Join(b.env.DataDir, ledgerFile)
	for i := range 50 {
		b.start(onePercent, "")
		b.transmit(frameOf(255, core.PriorityAck))
		b.transmit(frameOf(20, core.PriorityAck))
		if i%2 == 0 { // a kill leaves the file as it is while radiod runs
			file, err := os.ReadFile(ledger)
			b.must(err)
			b.stop()
			b.must(os.WriteFile(ledger, file, 0o600))
		}
	}
	b.stop()
	if b.chip.onAir > 36*time.Second || b.chip.onAir < 20*time.Second {
		t.Errorf("%s on air, of 36 s", b.chip.onAir)
	}
}

func TestFailedFrameIsChargedIfTheTransmitterWasKeyed(t *testing.T) {
	b := newBench(t)
	b.start("", "")
	for cause, want := range map[error]core.Outcome{
		radio.ErrBusy: core.OutcomeBusy, radio.ErrLate: core.OutcomeLate,
		radio.ErrUnacknowledged: core.OutcomeUnacknowledged, radio.ErrUnavailable: core.OutcomeUnavailable,
	} {
		b.chip.with(func() { b.chip.sendErrs = []error{cause} })
		if got := b.transmit(frameOf(9, core.PriorityNormal)); got.Outcome != want || got.Reason != cause.Error() {
			t.Errorf("%v: %+v", cause, got)
		}
	}
	if used := b.await("").GetDuty().GetUsed().AsDuration(); used != 2*mesh.DefaultModem().Airtime(9) {
		t.Errorf("%s used", used)
	}
}

func TestTimedFrameLeavesTheRadioFreeUntilItsTime(t *testing.T) {
	b := newBench(t)
	b.start("", "")
	distant := frameOf(1, core.PriorityNormal)
	distant.At = clock.Now().Add(30 * time.Minute)
	ctx, cancel := context.WithCancel(b.ctx)
	defer cancel()
	go b.own.Transmit(ctx, convert.TransmitToProto(distant)) //nolint:errcheck // it is cancelled
	soon := frameOf(2, core.PriorityNormal)
	soon.At = clock.Now().Add(2 * handover)
	if got := b.transmit(soon); got.Outcome != core.OutcomeSent || got.Start < soon.At {
		t.Errorf("for %d: %+v", soon.At, got)
	}
	distant.At = clock.Now().Add(2 * furthestAhead)
	if got := b.transmit(distant); got.Outcome != core.OutcomeRefused {
		t.Errorf("on another clock: %+v", got)
	}
}

func TestNoRegionNoTransmission(t *testing.T) {
	b := newBench(t)
	if got := b.start("--board meshadv-mini", "give --region"); got.GetBoard() != "meshadv-mini" {
		t.Errorf("board %q", got.GetBoard())
	}
	_, err := b.sendRaw(1)
	b.wantStatus(err, codes.FailedPrecondition, "no region")
	b.chip.heard <- core.Heard{Data: []byte("it still listens")}
	if got := b.transmit(frameOf(1, core.PriorityAck)); got.Outcome != core.OutcomeRefused {
		t.Errorf("an acknowledgement: %+v", got)
	}
}

func TestDwellLimitCutsFrames(t *testing.T) {
	b := newBench(t)
	if got := b.start("--region AS923 --spreading-factor 10", ""); got.GetMaxFrameBytes() != 24 {
		t.Errorf("frames of up to %d bytes", got.GetMaxFrameBytes())
	}
	_, err := b.sendRaw(25)
	b.wantStatus(err, codes.InvalidArgument, "over the limit of 24")
	if b.transmit(frameOf(25, core.PriorityAck)).Outcome != core.OutcomeRefused || b.transmit(frameOf(24, core.PriorityAck)).Outcome != core.OutcomeSent {
		t.Error("the limit is not at 24 bytes")
	}
}

func TestModemChangesAreCheckedAnnouncedAndKept(t *testing.T) {
	b := newBench(t)
	b.start("--region EU868", "")
	links, err := b.own.Attach(b.ctx, &larchv1.RadiodAttachRequest{})
	b.must(err)
	_, err = links.Recv()
	b.must(err)
	for want, request := range map[string]*larchv1.UpdateModemRequest{
		"frequency_hz: 915 MHz is not allowed": {FrequencyHz: new(uint32(915e6))},
		"spreading_factor: spreading factor 0": {SpreadingFactor: new(uint32(0))},
		"power_dbm: 28 dBm is too much":        {PowerDbm: new(int32(28))},
		"sync_word":                            {SyncWord: new(uint32(256))},
		"it has no SF5":                        {SpreadingFactor: new(uint32(5))},
	} {
		_, err := b.public.UpdateModem(b.ctx, request)
		b.wantStatus(err, codes.InvalidArgument, want)
	}
	_, err = b.public.UpdateModem(b.ctx, &larchv1.UpdateModemRequest{FrequencyHz: new(uint32(868_100_000))})
	b.must(err)
	if next, err := links.Recv(); err != nil || next.GetLink().GetDuty() != 0.01 || !next.GetModemChanged() {
		t.Errorf("syncd was told %v, %v", next, err)
	}

	got := b.start("--region EU868 --spreading-factor 9", "")
	if b.stop(); b.chip.modem.String() != "868.1 MHz SF9 125 kHz 4/5" || len(got.GetWarnings()) != 1 {
		t.Errorf("after a restart: %s, %q", b.chip.modem, got.GetWarnings())
	}
	if got := b.start("--region US915", ""); got.GetModem().GetFrequencyHz() != 915e6 || !strings.Contains(got.GetWarnings()[0], "are ignored") {
		t.Errorf("in another region: %v", got)
	}
	b.start("--region EU868", "")
	_, err = b.public.UpdateModem(b.ctx, &larchv1.UpdateModemRequest{ResetFirst: true})
	if b.must(err); convert.ModemFromProto(b.start("--region EU868", "").GetModem()) != mesh.DefaultModem() {
		t.Error("a reset did not last")
	}
}

func TestModemChangeThatCannotBeStoredIsUndone(t *testing.T) {
	b := newBench(t)
	b.start("", "")
	b.must(os.MkdirAll(filepath.Join(b.env.DataDir, modemFile, "in the way"), 0o700))
	_, err := b.public.UpdateModem(b.ctx, &larchv1.UpdateModemRequest{SpreadingFactor: new(uint32(9))})
	b.wantStatus(err, codes.FailedPrecondition, "cannot be stored")
	if b.stop(); b.chip.modem != mesh.DefaultModem() {
		t.Errorf("the chip is left on %s", b.chip.modem)
	}
}

func TestStoredFilesAreNotTakenOnTrust(t *testing.T) {
	b := newBench(t)
	b.must(os.WriteFile(filepath.Join(b.env.DataDir, ledgerFile), []byte("rubbish"), 0o600))
	b.start("", "damaged")
	if got := b.transmit(frameOf(1, core.PriorityAck)); got.Outcome != core.OutcomeDutyLimited || got.Wait < 58*time.Minute {
		t.Errorf("with a damaged ledger: %+v", got)
	}
	if err := Run(b.ctx, b.env, b.settings("")); err == nil || !strings.Contains(err.Error(), "is another Larch running") {
		t.Errorf("a second radiod: %v", err)
	}
	b.stop()
	b.must(os.WriteFile(filepath.Join(b.env.DataDir, modemFile), []byte(`{"format":2,"frequency_hz":"new"}`), 0o600))
	if err := Run(b.ctx, b.env, b.settings("")); !errors.Is(err, store.ErrNewerFormat) {
		t.Errorf("a newer format: %v", err)
	}
}

func TestRadioIsReopenedForEver(t *testing.T) {
	b := newBench(t)
	b.chip.openErr = errors.New("no such device")
	b.start("", "cannot open the radio: no such device")
	b.awaitHealth(grpc_health_v1.HealthCheckResponse_NOT_SERVING)
	if got := b.transmit(frameOf(1, core.PriorityNormal)); got.Outcome != core.OutcomeUnavailable || !strings.Contains(got.Reason, "no such device") {
		t.Errorf("with no radio: %+v", got)
	}
	pipes := []core.Pipe{{1, 2, 3, 4, 5}}
	links, err := b.own.Attach(b.ctx, &larchv1.RadiodAttachRequest{Pipes: convert.PipesToProto(pipes)})
	b.must(err)
	_, err = links.Recv()
	b.must(err)

	b.chip.with(func() { b.chip.openErr = nil })
	b.awaitHealth(grpc_health_v1.HealthCheckResponse_SERVING)
	b.chip.with(func() { b.chip.openErr = errors.New("unplugged") })
	b.chip.death <- errors.New("bus error")
	b.await("unplugged")
	b.chip.with(func() { b.chip.openErr = nil })
	counters := b.await("").GetCounters()
	if last := counters[len(counters)-1]; last.GetName() != "resets" || last.GetValue() != 2 {
		t.Errorf("the counters of two radios do not add up: %v", counters)
	}
	if b.stop(); b.chip.modem != mesh.DefaultModem() || !slices.Equal(b.chip.pipes, pipes) {
		t.Errorf("the new radio has %v and %v", b.chip.modem, b.chip.pipes)
	}
}

func TestRadioThatNeverRecoversIsGivenUp(t *testing.T) {
	ctx, fail := context.WithCancelCause(t.Context())
	n := &node{device: &device{Radio: &fakeRadio{problem: "BUSY is stuck"}, fail: fail}}
	if n.checkRecovery(mesh.Instant(recoveryPatience)); ctx.Err() != nil {
		t.Error("it had no time to recover")
	}
	if n.checkRecovery(mesh.Instant(recoveryPatience + 1)); ctx.Err() == nil || !strings.Contains(n.problem(), "BUSY is stuck") {
		t.Errorf("it is still in use, with the problem %q", n.problem())
	}
}
