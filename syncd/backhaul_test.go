package syncd

import (
	"context"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/bus"
	"github.com/larchmesh/larch/services/convert"
	"github.com/larchmesh/larch/services/daemon"
)

// upWithBackhaul is up on a bus with an uplink. It returns a connection that plays
// the other gateways, and syncd's reports and heard frames come as usual.
func (r *rig) upWithBackhaul() *nats.Conn {
	mute, err := net.Listen("tcp", "127.0.0.1:0")
	r.check(err)
	server, err := bus.StartServer(bus.ServerConfig{Log: r.env.Log, Uplink: bus.Uplink{URLs: mute.Addr().String()}})
	r.check(err)
	r.Cleanup(func() { mute.Close(); server.Close() })
	r.env.Bus.Close()
	r.env.Node, r.env.Protocol.Name = "n", "tree"
	r.env.Bus, err = bus.Connect(bus.Config{Server: server, Node: "n", Service: "syncd", Log: r.env.Log, Fleet: true})
	r.check(err)
	r.Cleanup(r.env.Bus.Close)
	r.check(bus.Subscribe(r.env.Bus, "syncd", "report", func(_ context.Context, report *larchv1.FrameReport) { r.reports <- report }))
	r.check(bus.Subscribe(r.env.Bus, "syncd", "heard", func(_ context.Context, heard *larchv1.HeardFrame) { r.heard <- heard }))
	others, err := r.env.Bus.JoinFleet()
	r.check(err)
	r.Cleanup(others.Close)
	r.startRadiod()
	r.background(func(ctx context.Context) { _ = Run(ctx, r.env, Settings{Backhaul: "farms"}) })
	r.attach(&larchv1.AttachRequest{Session: 1}, accepted)
	return others
}

func (r *rig) enqueueForBackhaul(id core.FrameID, text string) {
	r.Helper()
	_, err := r.EnqueueFrame(r.ctx, &larchv1.EnqueueFrameRequest{Session: 1, Frame: convert.FrameToProto(core.Frame{ID: id, Data: []byte(text), BackhaulOnly: true})})
	r.check(err)
}

func TestFramesCrossTheBackhaul(t *testing.T) {
	r := newRig(t)
	others := r.upWithBackhaul()
	mirrored := make(chan *nats.Msg, 10)
	_, err := others.ChanSubscribe("fleet.n.backhaul.farms", mirrored)
	r.check(err)
	r.check(others.Flush())

	// The radio never finishes the first, and the second does not wait for it.
	r.enqueue(1, 1, "both ways")
	r.wantFrame("both ways")
	r.enqueueForBackhaul(2, "network only")
	r.enqueueForBackhaul(2, "network only")
	r.wantReport(1, 2, core.FateSent)
	r.answer(core.OutcomeSent)
	r.wantReport(1, 1, core.FateSent)
	r.enqueue(1, 3, "last")
	r.wantFrame("last")
	for _, want := range []string{"both ways", "network only", "last"} {
		if got := next(r, mirrored); string(got.Data) != want {
			t.Errorf("mirrored %q, want %q", got.Data, want)
		}
	}

	for _, sent := range [][2]string{
		{"n.backhaul.farms", "its own"}, {"far.backhaul.towns", "another mesh's"}, {"far.backhaul.farms", ""},
		{"far.backhaul.farms", strings.Repeat("x", 256)}, {"far.backhaul.farms", "good"},
	} {
		r.check(others.Publish("fleet."+sent[0], []byte(sent[1])))
	}
	if heard := convert.HeardFromProto(next(r, r.heard)); string(heard.Data) != "good" || !heard.Backhaul || heard.Signal != perfectSignal {
		t.Errorf("heard %+v", heard)
	}
	status, err := r.GetMacStatus(r.ctx, &larchv1.GetMacStatusRequest{})
	r.check(err)
	counts := map[string]uint64{}
	for _, counter := range status.GetCounters() {
		counts[counter.GetName()] = counter.GetValue()
	}
	if counts["backhaul_sent"] != 3 || counts["backhaul_heard"] != 1 || counts["backhaul_refused"] != 3 {
		t.Errorf("counted %v", counts)
	}
}

func TestBackhaulOnlyFrameIsDroppedWithoutOne(t *testing.T) {
	r := newRig(t)
	r.up()
	r.enqueueForBackhaul(1, "nowhere")
	if report := r.wantReport(1, 1, core.FateDropped); !strings.Contains(report.Reason, "no backhaul") {
		t.Errorf("the reason is %q", report.Reason)
	}
}

func TestBackhaulIsBounded(t *testing.T) {
	b, now := newBackhaul("n", "farms"), time.Now()
	admitted := func(tries int, from func(int) string) (count int) {
		for i := range tries {
			if b.admit(now, from(i), 20) {
				count++
			}
		}
		return count
	}
	if got := admitted(10_000, func(int) string { return "loud" }); got != 2*backhaulPeerRate {
		t.Errorf("%d frames of one gateway at once", got)
	}
	if got := admitted(1000, func(i int) string { return fmt.Sprint(i) }); got != maxBackhaulPeers-1 {
		t.Errorf("%d more gateways", got)
	}
	now = now.Add(backhaulPeerLife + time.Second)
	if got := admitted(10_000, func(i int) string { return fmt.Sprint("new", i%10) }); got != 2*backhaulHearRate || len(b.peers) != 10 {
		t.Errorf("%d frames at once from %d gateways", got, len(b.peers))
	}
	b.sending.AllowN(now, 2*backhaulSendRate) // spent, and far ahead
	if err := b.send([]byte("x")); err == nil || !strings.Contains(err.Error(), "frames a second") {
		t.Errorf("past its rate, a send gets %v", err)
	}
}

func TestBackhaulNeedsTreeAndAFleet(t *testing.T) {
	for _, test := range []struct {
		name, protocol, want string
		inFleet              bool
	}{{"farms", "flood", "only the tree protocol", true}, {"farms", "tree", "--fleet-url", false}, {"a.>", "tree", "letters", true}} {
		err := Settings{Backhaul: test.name}.Check(daemon.Env{Protocol: core.Protocol{Name: test.protocol}}, test.inFleet)
		if err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("got %v, want %q", err, test.want)
		}
	}
}
