package tree

import (
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/locate"
	"github.com/larchmesh/larch/routed/tree/internal/seal"
	"github.com/larchmesh/larch/routed/tree/internal/spanning"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

// The keys of what the router saves.
const (
	serialKey      = "serial"
	placeKey       = "place"
	peerKeyPrefix  = "peer/"
	groupKeyPrefix = "group/"
)

// A router is one node of the tree protocol. Its parts each have a file:
// relay.go and forward.go move packets hop by hop, send.go and receive.go are the
// two ends of a message, lookup.go talks to the directory, and cast.go carries
// group messages. The tree itself is in package spanning.
type router struct {
	identity ed25519.PrivateKey
	id       locate.ID
	secrets  seal.Identity
	network  seal.Network
	rand     *rand.Rand
	verify   core.Verifier
	serial   *spanning.Serial
	boot     uint32 // tells this run's tokens from earlier ones'
	timing   spanning.Timing
	tree     *spanning.Tree

	radio     radio
	relay     relay
	flows     flows
	peers     peers
	exchanges []*exchange
	slowness  float64 // of recent round trips, against a quiet mesh
	assembler assembler
	directory directoryLink
	casts     casts
	groups    []*group
	counters  counters

	started  bool
	standing core.Standing
	// overBackhaul says how the last frame came, and so how its answer goes.
	overBackhaul bool
	onStored     func(ok bool)
	now          mesh.Instant
	out          core.Output
}

func newRouter(config core.RouterConfig, network seal.Network) (*router, error) {
	if config.Address != "" {
		return nil, errors.New("the tree protocol derives a node's address from its key: leave --address out")
	}
	r := &router{identity: config.Identity, network: network, rand: config.Rand, verify: config.Verify, boot: config.Rand.Uint32()}
	r.id = locate.IDOf(r.publicKey())
	r.setLink(config.Link)
	var err error
	if r.secrets, err = seal.NewIdentity(config.Identity); err != nil {
		return nil, err
	}
	var reserved uint64
	var place []byte
	for _, save := range config.Saved {
		switch {
		case save.Key == serialKey && len(save.Value) == 8:
			reserved = binary.BigEndian.Uint64(save.Value)
		case save.Key == placeKey:
			place = save.Value
		case strings.HasPrefix(save.Key, peerKeyPrefix):
			err = r.peers.restore(save.Value)
		case strings.HasPrefix(save.Key, groupKeyPrefix):
			err = r.restoreGroup(strings.TrimPrefix(save.Key, groupKeyPrefix), save.Value)
		default:
			err = errors.New("it is damaged, or from a newer release")
		}
		if err != nil {
			return nil, fmt.Errorf("the tree protocol's stored %q: %w", save.Key, err)
		}
	}
	r.serial, r.directory.returning = spanning.NewSerial(reserved), reserved > 0
	r.tree, err = spanning.New(spanning.Config{
		Identity: config.Identity, Rand: config.Rand, Verify: config.Verify, Serial: r.serial, Timing: r.timing, Saved: place,
	})
	return r, err
}

func (r *router) publicKey() ed25519.PublicKey {
	return ed25519.PublicKey(r.identity[ed25519.SeedSize:])
}

func (r *router) Address() mesh.Address { return r.id.Address() }

func (r *router) Station() uint16 { return min(max(r.id.Short(), 1), 0xFFFE) }

func (r *router) setLink(link core.Link) {
	if link.MaxFrame -= r.network.Overhead(); link.MaxFrame < minFrame {
		r.warn("the tree protocol needs frames of %d bytes, and this channel allows %d: choose a faster modem",
			minFrame+r.network.Overhead(), link.MaxFrame+r.network.Overhead())
		link.MaxFrame = minFrame
	}
	r.timing = spanning.NewTiming(link)
}

func (r *router) Step(now mesh.Instant, event core.Event) core.Output {
	if r.now = now; !r.started {
		r.started = true
		r.tree.Start(now)
	}
	switch event := event.(type) {
	case core.Heard:
		r.hear(event)
	case core.FrameReport:
		r.frameReport(event)
	case core.Link:
		r.setLink(event)
		r.tree.SetTiming(now, r.timing)
	case core.Submit:
		r.submit(event)
	case core.Cancel:
		r.cancel(event.ID)
	case core.Stored:
		if done := r.onStored; done != nil {
			r.onStored = nil
			done(event.OK)
		}
	case core.Call:
		r.call(event)
	case core.FromDirectory:
		r.fromDirectory(event.Output)
	}
	wake := r.advance()
	if reserved, changed := r.serial.Reserved(); changed {
		r.save(serialKey, binary.BigEndian.AppendUint64(nil, reserved))
	}
	out := r.out
	r.out, out.Wake = core.Output{}, wake
	return out
}

// advance lets every part do what is due, and returns when the next thing is.
func (r *router) advance() mesh.Instant {
	wake := min(r.advanceLoad(), r.tree.Advance(r.now))
	r.applyTreeWork()
	wake = min(wake, r.advanceQueries(), r.advanceCasts())
	// Each can give the other work: a failed packet ends an attempt, and the next
	// attempt is a new packet.
	r.advanceExchanges()
	for r.relay.dueAt <= r.now {
		r.advanceRelay()
		r.advanceExchanges()
	}
	wake = min(wake, r.tree.Advance(r.now))
	r.applyTreeWork()
	for _, x := range r.exchanges {
		wake = min(wake, x.dueAt)
	}
	return min(wake, r.relay.dueAt)
}

func (r *router) applyTreeWork() {
	work := r.tree.Drain()
	for _, frame := range work.Send {
		r.sendTreeFrame(frame)
	}
	if work.Save != nil {
		r.save(placeKey, work.Save)
	}
	for _, id := range work.Met {
		r.out.Reachable = append(r.out.Reachable, id.Address())
	}
	r.out.Warnings = append(r.out.Warnings, work.Warnings...)
	if work.Rerouted {
		r.relay.reroute(r.now)
	}
	r.reportPlace()
}

func (r *router) hear(heard core.Heard) {
	if r.overBackhaul = heard.Backhaul; !heard.Backhaul {
		r.noteBusy(r.timing.Modem.Airtime(len(heard.Data)))
	}
	data, ours := r.network.Unmark(heard.Data)
	frame, err := wire.Decode(data)
	switch {
	case !ours || errors.Is(err, wire.ErrForeign):
		r.counters.foreign++
		return
	case err != nil:
		r.counters.corrupt++
		return
	}
	switch frame := frame.(type) {
	case *wire.Pulse:
		r.tree.HearPulse(r.now, frame, heard.Signal, heard.Backhaul)
	case *wire.Echo:
		r.tree.HearEcho(r.now, frame)
	case *wire.Solicit:
		r.tree.HearSolicit(r.now, frame)
	case *wire.Alive:
		r.tree.HearAlive(r.now, frame)
	case *wire.Doubt:
		r.tree.HearDoubt(r.now, frame)
	case *wire.Ack:
		r.hearAck(frame)
	case *wire.Packet:
		r.hearPacket(frame, data, heard.Signal)
	case *wire.Cast:
		r.hearCast(frame, heard.Signal)
	case *wire.Have:
		r.hearHave(frame.Flow, frame.From)
	}
}

func (r *router) save(key string, value []byte) {
	r.out.Saves = append(r.out.Saves, core.Save{Key: key, Value: value})
}

func (r *router) warn(format string, args ...any) {
	r.out.Warnings = append(r.out.Warnings, fmt.Sprintf(format, args...))
}

func (r *router) span(span core.Span) {
	if span.Trace != (core.TraceID{}) {
		r.out.Spans = append(r.out.Spans, span)
	}
}

func (r *router) jitter(limit time.Duration) time.Duration {
	return time.Duration(r.rand.Float64() * float64(limit))
}

// traceOf names a message's trace from what each of its frames carries in clear.
func traceOf(flow uint32, from, to uint16) core.TraceID {
	return core.NewTraceID(name, binary.BigEndian.AppendUint64(nil, uint64(flow)<<32|uint64(from)<<16|uint64(to)))
}
