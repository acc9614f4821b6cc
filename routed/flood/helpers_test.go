package flood

import (
	"crypto/ed25519"
	"flag"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// A bench is one router with a disk and a radio that sends in no time.
type bench struct {
	t        testing.TB
	router   core.Router
	address  mesh.Address
	disk     map[string][]byte
	diskFull bool
	now      mesh.Instant
	wake     mesh.Instant

	sent     []sentFrame
	inbox    []*larchv1.Message
	progress []core.Progress
	replies  []core.Reply
	warnings []string
	spans    []core.Span
}

type sentFrame struct {
	frame
	data []byte
	at   time.Duration
}

func newBench(t testing.TB, address mesh.Address, args ...string) *bench {
	b := &bench{t: t, address: address, disk: map[string][]byte{}}
	if err := b.boot(args...); err != nil {
		t.Fatal(err)
	}
	return b
}

func (b *bench) boot(args ...string) (err error) {
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	build := Protocol().Bind(flags)
	if err := flags.Parse(args); err != nil {
		return err
	}
	config := core.RouterConfig{
		Identity: ed25519.NewKeyFromSeed(make([]byte, 32)), Address: b.address, Rand: rand.New(rand.NewPCG(1, uint64(b.now))),
		Link: core.Link{Modem: *Protocol().Modem, Duty: 1, MaxFrame: 255},
	}
	for _, key := range slices.Sorted(maps.Keys(b.disk)) {
		config.Saved = append(config.Saved, core.Save{Key: key, Value: b.disk[key]})
	}
	if b.router, err = build(config); err == nil {
		b.step(core.Wake{})
	}
	return err
}

func (b *bench) restart(args ...string) {
	b.t.Helper()
	if err := b.boot(args...); err != nil {
		b.t.Fatal(err)
	}
}

func (b *bench) write(saves []core.Save) {
	for _, s := range saves {
		if b.disk[s.Key] = s.Value; s.Value == nil {
			delete(b.disk, s.Key)
		}
	}
}

func (b *bench) step(event core.Event) {
	out := b.router.Step(b.now, event)
	b.wake = out.Wake
	b.write(out.Saves)
	b.progress, b.replies = append(b.progress, out.Progress...), append(b.replies, out.Replies...)
	b.warnings, b.spans = append(b.warnings, out.Warnings...), append(b.spans, out.Spans...)
	if out.Arrival != nil {
		if !b.diskFull {
			b.write(out.Arrival.Saves)
			b.inbox = append(b.inbox, out.Arrival.Message)
		}
		b.step(core.Stored{OK: !b.diskFull})
	}
	for _, f := range out.Send {
		parsed, err := parse(f.Data)
		if err != nil || len(f.Data) > 252 || len(f.Data) < 14 || f.Data[10] > 5 {
			b.t.Fatalf("sent %x, which could harm a device: %v", f.Data, err)
		}
		b.sent = append(b.sent, sentFrame{parsed, f.Data, time.Duration(b.now)})
		b.step(core.FrameReport{ID: f.ID, Fate: core.FateSent})
	}
}

func (b *bench) run(d time.Duration) {
	end := b.now.Add(d)
	for b.wake <= end {
		b.now = max(b.now, b.wake)
		b.step(core.Wake{})
	}
	b.now = end
}

func (b *bench) hearBytes(data []byte, snr float64) {
	b.step(core.Heard{Data: data, Signal: mesh.Signal{RSSI: -100, SNR: snr}})
}

func (b *bench) hear(f frame) { b.hearBytes(f.encode(), 0) }

// send returns the message's token.
func (b *bench) send(m *larchv1.Message) []byte {
	b.t.Helper()
	m.Id, m.Attempts = "m", 1
	admission, err := b.router.Admit(m)
	if err != nil {
		b.t.Fatal(err)
	}
	b.step(core.Submit{Message: m, Token: admission.Token})
	return admission.Token
}

func (b *bench) call(request proto.Message) core.Reply {
	b.t.Helper()
	b.step(core.Call{ID: 99, Request: request})
	if len(b.replies) == 0 {
		b.t.Fatalf("no reply to %T", request)
	}
	reply := b.replies[len(b.replies)-1]
	b.replies = b.replies[:len(b.replies)-1]
	return reply
}

func (b *bench) dump() *larchv1.DumpFloodQueueResponse {
	return b.call(&larchv1.DumpFloodQueueRequest{}).Response.(*larchv1.DumpFloodQueueResponse)
}

func (b *bench) last() core.Progress { return b.progress[len(b.progress)-1] }

func text(to, body string, receipt bool) *larchv1.Message {
	return &larchv1.Message{To: to, Body: &larchv1.Message_Text{Text: body}, Receipt: receipt}
}

// onAir returns a device's message under the factory key, with three hops or 50 s.
func onAir(from, to address, id uint32, k kind, body string) frame {
	f := frame{frameKey: frameKey{from, id}, to: to, kind: k, maxHop: 3, initialMaxHop: 3, body: []byte(body)}
	if k == kindSensor {
		f.maxHop, f.initialMaxHop, f.ttl = 0, 0, 50
	}
	stream, _ := newKeystream(factoryKey)
	f.body = stream.apply(f)
	return f
}

func ackOf(f frame, id uint32) frame {
	return frame{frameKey: frameKey{f.to, id}, to: f.from, kind: kindAck, acked: f.id}
}

func relayed(f frame) frame {
	f.maxHop--
	return f
}
