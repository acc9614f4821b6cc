package routed

import (
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/convert"
)

func TestCallsReachSyncdInOrder(t *testing.T) {
	r := running(t)
	r.syncd.set(func() { r.syncd.hold = true })
	r.play(func(router *toy) core.Output {
		return core.Output{
			Hush: time.Minute, Send: []core.Frame{router.frame("a"), router.frame("b")},
			Withdraw: []core.FrameID{1, 99}, Listen: []core.Pipe{{1, 2, 3, 4, 5}},
		}
	})
	r.transmit("c")
	r.awaitCall("c")
	if calls := r.syncd.calls.all(); !slices.Equal(calls, []string{"hush", "a", "b", "withdraw 1", "c"}) {
		t.Errorf("syncd got %q", calls)
	}
	var attached *larchv1.AttachRequest
	r.syncd.set(func() { attached, r.syncd.link.AccessDelay = r.syncd.attached, time.Minute })
	wantEqual(t, attached, &larchv1.AttachRequest{Session: attached.GetSession(), Station: 7, Pipes: [][]byte{{1, 2, 3, 4, 5}}})

	// Only this run's reports count, and only up to a frame's final one.
	for _, report := range []*larchv1.FrameReport{
		convert.ReportToProto(attached.GetSession()+1, core.FrameReport{ID: 3}),
		convert.ReportToProto(attached.GetSession(), core.FrameReport{ID: 2, Fate: core.FateDeferred}),
		convert.ReportToProto(attached.GetSession(), core.FrameReport{ID: 2}),
		convert.ReportToProto(attached.GetSession(), core.FrameReport{ID: 2}),
		convert.ReportToProto(attached.GetSession(), core.FrameReport{ID: 1, Fate: core.FateWithdrawn}),
	} {
		r.air.Publish(r.ctx(), "report", report)
	}
	eventually(t, "the reports and the new link", func() bool { return len(seen[core.FrameReport](r)) >= 3 && len(seen[core.Link](r)) == 2 })
	want := []core.FrameReport{{ID: 2, Fate: core.FateDeferred}, {ID: 2}, {ID: 1, Fate: core.FateWithdrawn}}
	if reports := seen[core.FrameReport](r); !slices.Equal(reports, want) || seen[core.Link](r)[1].AccessDelay != time.Minute {
		t.Errorf("the router got %v and %v", reports, seen[core.Link](r))
	}
}

func TestEveryFrameGetsAFinalReport(t *testing.T) {
	t.Parallel()
	holdOne := func(r *rig) {
		r.syncd.set(func() { r.syncd.hold = true })
		r.transmit("a")
		r.awaitCall("a")
		r.stopSyncd()
	}
	for name, c := range map[string]struct {
		mishap func(*rig)
		reason string
	}{
		"report lost":     {func(r *rig) { r.syncd.set(func() { r.syncd.mute = true }); r.transmit("a") }, "report was lost"},
		"frame refused":   {func(r *rig) { r.transmit("") }, "syncd refused it: frame.data"},
		"syncd restarted": {func(r *rig) { holdOne(r); r.startSyncd() }, "syncd"},
		"syncd died":      {holdOne, "syncd does not answer"},
		"syncd away":      {func(r *rig) { r.stopSyncd(); r.transmit("a") }, "does not answer"},
	} {
		// The cases mostly wait, so all run at once whatever the number of cores.
		r := newRig(t)
		r.startSyncd()
		r.start()
		began := time.Now()
		c.mishap(r)
		defer func() {
			eventually(t, name, func() bool { return len(seen[core.FrameReport](r)) > 0 })
			reports := seen[core.FrameReport](r)
			if len(reports) != 1 || reports[0].Fate != core.FateDropped || !strings.Contains(reports[0].Reason, c.reason) || time.Since(began) < 2*time.Second {
				t.Errorf("%s: after %s the router got %v", name, time.Since(began), reports)
			}
		}()
	}
}

func TestMessageWaitsForSyncd(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	modem := mesh.DefaultModem()
	modem.SpreadingFactor = 6
	r.env.Protocol.Modem = &modem
	r.start()
	if r.lastConfig().Link.Modem != modem {
		t.Errorf("the router started with %v", r.lastConfig().Link)
	}
	began, id := time.Now(), r.send(text("2", "hello")).GetId()
	eventually(t, "the reason", func() bool { return r.get(id).GetReason() == "syncd does not answer" })
	if waited := time.Since(began); waited < 2*time.Second {
		t.Errorf("a report was made up after %s, which would let a router spin", waited)
	}
	r.startSyncd()
	r.await(id, sent)
}

func TestMessageWaitsForTheBus(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.startSyncd()
	r.server.Close()
	r.server = nil
	eventually(t, "the bus to go", func() bool { return !r.env.Bus.Connected() })
	r.start()
	r.send(text("2", "hello"))
	eventually(t, "the warning", func() bool { return r.warns("the bus is away") })
	if !r.serving() || len(r.syncd.calls.all()) != 0 {
		t.Errorf("serving: %t; syncd got %q", r.serving(), r.syncd.calls.all())
	}
}

// fakeDhtd answers each word with one.
type fakeDhtd struct {
	larchv1.UnimplementedDhtdServiceServer
	deaf bool
}

func (d fakeDhtd) Exchange(stream larchv1.DhtdService_ExchangeServer) error {
	if err := stream.SendHeader(nil); err != nil {
		return err
	}
	for !d.deaf {
		if _, err := stream.Recv(); err != nil {
			return err
		}
		if err := stream.Send(&larchv1.DirectoryOutput{}); err != nil {
			return err
		}
	}
	<-stream.Context().Done()
	return nil
}

func TestDirectoryStream(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.env.Protocol.UsesDirectory = true
	r.start()
	r.output(core.Output{Directory: []*larchv1.DirectoryInput{{}}}) // for nobody
	if !r.warns("dhtd") || !r.serving() {
		t.Errorf("warnings are %q", r.node().GetWarnings())
	}
	startDhtd := func(d fakeDhtd) func() {
		return r.serve(r.env.Addresses.Dhtd, func(s grpc.ServiceRegistrar) { larchv1.RegisterDhtdServiceServer(s, d) })
	}
	words := func() (s string) {
		for _, event := range seen[core.FromDirectory](r) {
			s += map[bool]string{true: "up ", false: "word "}[event.Output == nil]
		}
		return s
	}
	for _, want := range []string{"up word ", "up word up word "} {
		stop := startDhtd(fakeDhtd{})
		eventually(t, want, func() bool { return words() == want })
		stop()
	}

	// A dhtd that stops reading holds nothing up, and gets a new stream.
	startDhtd(fakeDhtd{deaf: true})
	eventually(t, "a third stream", func() bool { return words() == "up word up word up " })
	r.output(core.Output{Directory: slices.Repeat([]*larchv1.DirectoryInput{{}}, 100_000)})
	eventually(t, "a fourth stream", func() bool { return words() == "up word up word up up " })
}

func TestAStoppedRoutedNoLongerListens(t *testing.T) {
	r := running(t)
	r.stop()
	if left := r.env.Bus.NATS().NumSubscriptions(); left != 0 {
		t.Errorf("%d subscriptions outlive Run", left)
	}
}
