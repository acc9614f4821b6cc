package hub

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
)

// A router is the hub or an endpoint. The two differ only in that the hub has a
// registry and no parent.
type router struct {
	settings settings
	timing   timing
	rand     *rand.Rand
	station  uint16

	id     uint8 // nobody while it has none
	static bool  // the operator chose the id
	// registered is set once the hub has accepted the id in this run. Until then
	// the node does not answer to it, as it may be another's.
	registered bool
	temp       uint32 // stored, so that the hub knows the node again
	boot       uint16 // tells this run from others with the same temp

	parent   uint8 // nobody while it has none
	level    uint8
	children []*child
	routes   [256]route
	registry *registry // nil at an endpoint

	link
	search    search
	upkeep    upkeep
	hosting   hosting
	outbox    outbox
	inbox     inbox
	groups    groups
	probes    probes
	held      []packet // others' commands, on their way up while there is no parent
	local     []packet // errors for this node itself
	complaint [errorIncomplete + 1]complaint

	now      mesh.Instant
	wake     mesh.Instant
	started  bool
	standing core.Standing
	counters [len(counterNames)]uint64
	out      core.Output
}

func newRouter(s settings, config core.RouterConfig) (*router, error) {
	sum := sha256.Sum256(config.Identity[len(config.Identity)/2:])
	r := &router{
		settings: s, timing: newTiming(config.Link), rand: config.Rand, station: binary.BigEndian.Uint16(sum[:])%0xFFFE + 1,
		id: nobody, parent: nobody, boot: uint16(config.Rand.Uint32()),
	}
	if config.Address != "" {
		id, err := mesh.Decimal8.Number(string(config.Address))
		if err != nil {
			return nil, fmt.Errorf("address: %w", err)
		}
		r.id, r.static = uint8(id), true
	}
	if r.id == hubID {
		r.registry, r.registered = new(registry), true
	}
	for i := range r.neighbors {
		r.neighbors[i].nextSerial = uint8(r.rand.Uint32())
	}
	return r, r.load(config.Saved)
}

func (r *router) Address() mesh.Address {
	if r.id == nobody {
		return ""
	}
	return address(r.id)
}

func (r *router) Station() uint16 { return r.station }

func (r *router) isHub() bool    { return r.registry != nil }
func (r *router) joined() bool   { return r.isHub() || r.parent != nobody }
func (r *router) network() uint8 { return uint8(r.settings.network) }

func (r *router) Step(now mesh.Instant, event core.Event) core.Output {
	r.now = now
	if !r.started {
		r.start()
	}
	_, stored := event.(core.Stored)
	mayDeliver := !stored
	switch event := event.(type) {
	case core.Heard:
		r.hear(event)
	case core.FrameReport:
		r.frameEnded(event)
	case core.Link:
		r.relink(event)
	case core.Submit:
		r.submit(event)
		mayDeliver = false
	case core.Cancel:
		r.cancel(event.ID)
		mayDeliver = false
	case core.Stored:
		r.stored(event.OK)
	case core.Call:
		r.call(event)
	}
	if r.wake <= now {
		r.wake = mesh.Never
		r.tick()
	}
	for i := 0; i < len(r.local); i++ {
		r.onError(unpack[failure](r.local[i]))
	}
	r.local = nil
	r.deliverNext(mayDeliver)
	r.pump()
	r.listen()
	if r.joined() != r.standing.Joined {
		r.standing = core.Standing{}
		if r.joined() {
			r.standing = core.Standing{Joined: true, Network: string(address(hubID))}
		}
		r.out.Standing = new(r.standing)
	}
	out := r.out
	r.out, out.Wake = core.Output{}, r.wake
	return out
}

func (r *router) start() {
	r.started, r.wake = true, r.now
	r.out.Standing = new(r.standing)
	r.warnOfLink()
	if r.isHub() {
		r.registry.start = r.now
		r.registry.nextPing = r.after(r.pingGap())
		r.summonChildren()
	} else {
		r.search.due = r.after(r.upTo(r.timing.hops(8)))
	}
}

func (r *router) warnOfLink() {
	if !r.timing.carries() {
		r.warn("the link carries frames of only %d bytes, and the hub protocol needs %d: use a faster modem", r.timing.MaxFrame, singleSize)
	}
}

// tick does whatever is due. Each part asks through due or after for its next wake.
func (r *router) tick() {
	r.tickLanes()
	r.tickHosting()
	if r.isHub() {
		r.tickRegistry()
		r.tickGroups()
	} else {
		r.tickSearch()
	}
	r.tickUpkeep()
	r.tickOutbox()
	r.tickInbox()
	r.tickProbes()
}

// due reports whether a time has come, and otherwise arranges a wake for it.
func (r *router) due(at mesh.Instant) bool {
	if at > r.now {
		r.wake = min(r.wake, at)
	}
	return at <= r.now
}

// after returns the time in d, and arranges a wake for it.
func (r *router) after(d time.Duration) mesh.Instant {
	at := r.now.Add(d)
	r.wake = min(r.wake, at)
	return at
}

func (r *router) upTo(d time.Duration) time.Duration {
	return time.Duration(r.rand.Int64N(int64(max(d, 1))))
}

// about spreads d by a quarter either way, so that nodes do not act in step.
func (r *router) about(d time.Duration) time.Duration { return d*3/4 + r.upTo(d/2) }

func (r *router) warn(format string, args ...any) {
	r.out.Warnings = append(r.out.Warnings, fmt.Sprintf(format, args...))
}

func without[T comparable](list []T, item T) []T {
	return slices.DeleteFunc(list, func(other T) bool { return other == item })
}

func find[T any](list []*T, match func(*T) bool) *T {
	if i := slices.IndexFunc(list, match); i >= 0 {
		return list[i]
	}
	return nil
}
