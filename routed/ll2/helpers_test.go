package ll2

import (
	"crypto/ed25519"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	me    address = 0x11223344
	alder address = 0xa1a2a3a4
	birch address = 0xb1b2b3b4
	cedar address = 0xc1c2c3c4
	// noTables puts the first regular table off beyond the end of a test.
	noTables = "--ll2-table-interval=720h"
)

// A bench is one router with a radio that sends in no time.
type bench struct {
	t         testing.TB
	router    *router
	now, wake mesh.Instant
	sequences map[address]uint8

	sent     []sentPacket
	inbox    []*larchv1.Message
	progress []core.Progress
	saves    []core.Save
	reply    core.Reply
	reached  []mesh.Address
}

type sentPacket struct {
	packet
	data []byte
	at   time.Duration
}

func build(self mesh.Address, saved []core.Save, args ...string) (core.Router, error) {
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	newRouter := Protocol().Bind(flags)
	if err := flags.Parse(args); err != nil {
		return nil, err
	}
	return newRouter(core.RouterConfig{
		Identity: ed25519.NewKeyFromSeed(make([]byte, 32)), Address: self, Saved: saved, Rand: rand.New(rand.NewPCG(1, 2)),
		Link: core.Link{Modem: *Protocol().Modem, Duty: 1, MaxFrame: 255},
	})
}

func newBench(t testing.TB, self address, args ...string) *bench {
	r, err := build(self.spelled(), nil, args...)
	if err != nil {
		t.Fatal(err)
	}
	b := &bench{t: t, router: r.(*router), sequences: map[address]uint8{}}
	b.step(core.Wake{})
	return b
}

func (b *bench) step(event core.Event) {
	out := b.router.Step(b.now, event)
	b.wake = out.Wake
	b.progress, b.saves, b.reached = append(b.progress, out.Progress...), append(b.saves, out.Saves...), append(b.reached, out.Reachable...)
	for _, reply := range out.Replies {
		b.reply = reply
	}
	if out.Arrival != nil {
		b.inbox = append(b.inbox, out.Arrival.Message)
		b.step(core.Stored{OK: true})
	}
	for _, f := range out.Send {
		p, err := parse(f.Data)
		harmful := err != nil || !p.consistent() || p.sequence != uint8(len(b.sent))
		for _, e := range p.table {
			harmful = harmful || e.distance == 0 || e.distance > firstTTL
		}
		if harmful {
			b.t.Fatalf("sent %x, which could harm a device: %v", f.Data, err)
		}
		b.sent = append(b.sent, sentPacket{p, f.Data, time.Duration(b.now)})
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

// advertise makes the next table due now.
func (b *bench) advertise() {
	b.router.tableDue = b.now
	b.step(core.Wake{})
}

// hear gives the packet its sender's next sequence number.
func (b *bench) hear(p packet) {
	p.sequence = b.sequences[p.sender]
	b.sequences[p.sender]++
	b.step(core.Heard{Data: p.encode()})
}

func (b *bench) send(m *larchv1.Message) {
	b.t.Helper()
	m.Id = fmt.Sprint(len(b.progress), len(b.router.queue))
	if _, err := b.router.Admit(m); err != nil {
		b.t.Fatal(err)
	}
	b.step(core.Submit{Message: m})
}

func (b *bench) call(request proto.Message) core.Reply {
	b.step(core.Call{Request: request})
	return b.reply
}

func (b *bench) datagrams() (sent []sentPacket) {
	for _, p := range b.sent {
		if !p.isTable() {
			sent = append(sent, p)
		}
	}
	return sent
}

// routes lists each as "destination next-hop distance metric".
func (b *bench) routes() string {
	var lines []string
	for _, r := range b.router.Topology(b.now).GetRoutes() {
		lines = append(lines, fmt.Sprintf("%s %s %d %g", r.GetDestination(), r.GetNextHop(), r.GetHops(), math.Round(r.GetQuality()*255)))
	}
	return strings.Join(lines, "; ")
}

// wantRoute checks the next hop and distance; 0 and 0 mean no route.
func (b *bench) wantRoute(to, via address, distance uint8) {
	b.t.Helper()
	rt := b.router.routes.byAddress[to]
	if rt == nil && via != 0 || rt != nil && (rt.via.address != via || rt.distance != distance) {
		b.t.Fatalf("at %s, want %s via %s in %d; routes: %s", time.Duration(b.now), to, via, distance, b.routes())
	}
}

func tableFrom(sender address, entries ...entry) packet {
	return packet{ttl: 1, sender: sender, receiver: tableCast, datagram: datagram{source: sender}, table: entries}
}

func chat(source, sender, receiver, destination address, hops uint8, text string) packet {
	return packet{ttl: firstTTL - hops, hops: hops, sender: sender, receiver: receiver, datagram: datagram{source, destination, typeChat, text}}
}

func text(to, body string) *larchv1.Message {
	return &larchv1.Message{To: to, Body: &larchv1.Message_Text{Text: body}}
}
