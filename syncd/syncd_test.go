package syncd

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/clock"
	"github.com/larchmesh/larch/services/convert"
	"github.com/larchmesh/larch/services/daemon"
)

func TestRepeatedCallQueuesOnce(t *testing.T) {
	r := newRig(t)
	r.up()
	r.enqueue(1, 7, "once")
	r.enqueue(1, 7, "once")
	r.wantFrame("once")
	r.answer(core.OutcomeSent)
	r.wantReport(1, 7, core.FateSent)
	r.enqueue(1, 7, "once")
	r.enqueue(1, 8, "next")
	r.wantFrame("next")
	r.answer(core.OutcomeSent)
	r.wantReport(1, 8, core.FateSent)
}

func TestDeferredFrameIsListedAndCanBeWithdrawn(t *testing.T) {
	r := newRig(t)
	r.up()
	r.enqueue(1, 7, "held")
	r.wantFrame("held")
	r.answer(core.OutcomeDutyLimited)
	if report := r.wantReport(1, 7, core.FateDeferred); report.Wait != time.Hour {
		t.Errorf("it waits %s", report.Wait)
	}
	if queued := r.attach(&larchv1.AttachRequest{Session: 1}, accepted).GetQueued(); !slices.Equal(queued, []uint64{7}) {
		t.Errorf("queued: %v", queued)
	}
	if mac, err := r.GetMacStatus(r.ctx, &larchv1.GetMacStatusRequest{}); err != nil || mac.GetQueueLength() != 1 {
		t.Errorf("status: %v, %v", mac, err)
	}
	_, err := r.WithdrawFrame(r.ctx, &larchv1.WithdrawFrameRequest{Session: 1, Id: 7})
	r.check(err)
	r.wantReport(1, 7, core.FateWithdrawn)
}

func TestNewSessionDropsTheOldRunsFrames(t *testing.T) {
	r := newRig(t)
	r.up()
	r.enqueue(1, 1, "with the radio")
	r.wantFrame("with the radio")
	r.enqueue(1, 2, "waiting")
	if queued := r.attach(&larchv1.AttachRequest{Session: 2}, accepted).GetQueued(); len(queued) > 0 {
		t.Errorf("queued: %v", queued)
	}
	if _, err := r.WithdrawFrame(r.ctx, &larchv1.WithdrawFrameRequest{Session: 1, Id: 1}); status.Code(err) != codes.FailedPrecondition {
		t.Errorf("the old session: %v", err)
	}
	r.enqueue(2, 1, "same id")
	r.answer(core.OutcomeSent)
	r.wantFrame("same id")
	r.answer(core.OutcomeRefused)
	r.wantReport(2, 1, core.FateDropped)
}

func TestFramesAndPipesOutlastRadiod(t *testing.T) {
	r := newRig(t)
	r.startSyncd()
	pipes := []core.Pipe{{1, 2, 3, 4, 5}}
	request := &larchv1.AttachRequest{Session: 1, Pipes: convert.PipesToProto(pipes)}
	if _, err := r.Attach(r.ctx, request); status.Code(err) != codes.Unavailable || !strings.Contains(err.Error(), "waiting for radiod") {
		t.Errorf("before radiod: %v", err)
	}
	r.startRadiod()
	session := r.attach(request, accepted).GetSession()
	next(r, r.radiod.pipes)
	r.enqueue(1, 1, "patient")
	r.wantFrame("patient")
	r.stopRadiod()
	if response, err := r.Attach(r.ctx, request); err != nil || response.GetSession() != session || len(response.GetQueued()) != 1 {
		t.Errorf("while radiod is away: %v, %v", response, err)
	}
	r.startRadiod()
	if got := next(r, r.radiod.pipes); !slices.Equal(got, pipes) {
		t.Errorf("pipes: %v", got)
	}
	r.wantFrame("patient")
	r.answer(core.OutcomeSent)
	r.wantReport(1, 1, core.FateSent)

	r.stopSyncd()
	r.startSyncd()
	if r.attach(request, accepted).GetSession() == session {
		t.Error("a new run of syncd has the old session")
	}
}

func TestHeardFramesAndLinkChangesGoUp(t *testing.T) {
	r := newRig(t)
	if got := convert.LinkFromProto(r.up().GetLink()); got != linkAt(7) {
		t.Errorf("link: %+v", got)
	}
	r.check(r.env.Bus.NATS().Flush())
	r.below.Publish(r.ctx, "heard", &larchv1.HeardFrame{Data: []byte("hello"), EndNs: 5})
	if got := next(r, r.heard); string(got.GetData()) != "hello" || got.GetEndNs() != 5 {
		t.Errorf("heard %v", got)
	}
	r.radiod.later <- &larchv1.RadiodAttachResponse{Link: convert.LinkToProto(linkAt(9))}
	r.attach(&larchv1.AttachRequest{Session: 1}, func(response *larchv1.AttachResponse, _ error) bool {
		return convert.LinkFromProto(response.GetLink()) == linkAt(9)
	})
}

func TestRenamedStationGetsANewMACWithItsFrames(t *testing.T) {
	r := newRig(t)
	r.useMAC(func(config core.MACConfig) (core.MAC, error) {
		return scripted(func(event core.Event) (out core.MACOutput) {
			if enqueue, ok := event.(core.Enqueue); ok && config.Station == 9 {
				out.Transmit = &core.Transmit{Frame: enqueue.Frame}
			}
			return out
		}), nil
	})
	r.up()
	r.enqueue(1, 1, "moved")
	r.attach(&larchv1.AttachRequest{Session: 1, Station: 9}, accepted)
	r.wantFrame("moved")
}

func TestTimedFrameGoesToRadiodAheadAndLeaveIsHeard(t *testing.T) {
	r := newRig(t)
	slot, offered := clock.Now().Add(30*time.Minute), linkAt(7)
	offered.AccessDelay = time.Minute
	r.useMAC(func(core.MACConfig) (core.MAC, error) {
		return scripted(func(event core.Event) (out core.MACOutput) {
			switch event := event.(type) {
			case core.Wake:
				out.Link = &offered
			case core.Enqueue:
				out.Transmit = &core.Transmit{Frame: event.Frame, At: slot, Tolerance: time.Millisecond}
			case core.Leave:
				out.Transmit = &core.Transmit{Frame: core.Frame{Data: []byte("goodbye")}}
			}
			return out
		}), nil
	})
	if got := convert.LinkFromProto(r.up().GetLink()); got != offered {
		t.Errorf("link: %+v", got)
	}
	r.enqueue(1, 1, "timed")
	if got := r.wantFrame("timed"); got.At != slot || got.Tolerance != time.Millisecond {
		t.Errorf("radiod got %+v", got)
	}
	r.answer(core.OutcomeSent)
	r.stopSyncd()
	r.wantFrame("goodbye")
	r.wantReport(1, 1, core.FateDropped)
	r.check(next(r, r.ended))
}

var errSlot = errors.New("a frame does not fit its slot")

func onlySF9(config core.MACConfig) (core.MAC, error) {
	if config.Link != linkAt(9) {
		return nil, errSlot
	}
	return scripted(func(core.Event) (out core.MACOutput) { return out }), nil
}

func refusedForSlot(_ *larchv1.AttachResponse, err error) bool {
	return status.Code(err) == codes.FailedPrecondition && strings.Contains(err.Error(), errSlot.Error())
}

func TestBadMACSettingsStopSyncd(t *testing.T) {
	r := newRig(t)
	r.useMAC(onlySF9)
	r.startRadiod()
	r.startSyncd()
	r.background(func(ctx context.Context) { _, _ = r.Attach(ctx, &larchv1.AttachRequest{Session: 1}) })
	if err := next(r, r.ended); !errors.Is(err, errSlot) {
		t.Errorf("Run: %v", err)
	}
}

func TestModemChangeThatBreaksTheMACCanBeUndone(t *testing.T) {
	r := newRig(t)
	r.useMAC(onlySF9)
	r.radiod.first.ModemChanged = true
	r.startRadiod()
	r.startSyncd()
	r.attach(&larchv1.AttachRequest{Session: 1}, refusedForSlot)
	r.radiod.later <- &larchv1.RadiodAttachResponse{Link: convert.LinkToProto(linkAt(9))}
	r.attach(&larchv1.AttachRequest{Session: 1}, accepted)
}

func TestMACMustSuitTheProtocol(t *testing.T) {
	env := daemon.Env{
		Protocol: core.Protocol{Name: "flood", MACs: []string{"csma"}},
		MACs:     []core.MACKind{{Name: "csma"}, {Name: "tdma"}},
	}
	for name, want := range map[string]string{"TDMA": "the flood protocol runs over csma, not tdma", "aloha": `unknown MAC "aloha"`} {
		if err := Run(t.Context(), env, Settings{MAC: name}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
