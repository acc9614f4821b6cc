package flood

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/loraconfig"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	peerLimit = 256
	// Nodes are silent unless they have something to say, so a neighbour is
	// believed in for long.
	neighborLife = 24 * time.Hour
	// fullQualityMargin is how far above the decoding floor, in dB, a link
	// counts as perfect.
	fullQualityMargin = 15
)

const (
	messagesSent = iota
	messagesReceived
	messagesConfirmed
	messagesUnreadable
	duplicates
	framesRelayed
	relaysSuppressed
	relaysRefused
	framesUnsent
	framesForeign
	framesMalformed
	ownAddressHeard
	counterCount
)

var counterNames = [counterCount]string{
	"messages_sent", "messages_received", "messages_confirmed", "messages_unreadable", "duplicates", "frames_relayed",
	"relays_suppressed", "relays_refused", "frames_unsent", "foreign_frames", "malformed_frames", "own_address_heard",
}

// A peer is a node heard from. Frames do not name the relay that sent them, so
// a neighbour shows only by a frame of its own, or as the end of a path.
type peer struct {
	heard  mesh.Instant
	signal mesh.Signal
	relays *uint32
	via    mesh.Address // the last relay, where a frame told

	neighbor      bool
	heardDirectly mesh.Instant
	directSignal  mesh.Signal
}

func (r *router) notePeer(f frame, signal mesh.Signal) {
	p := r.peer(f.from)
	isNew := r.queue.byKey[f.frameKey] == nil
	relays, known := f.relays()
	last := f.from
	if f.kind == kindTraceReply {
		path := f.path()
		relays, known, last = uint32(len(path)-1), len(f.body) < maxPath, path[len(path)-1]
	}
	// A later copy has usually come a longer way.
	if isNew || known && relays == 0 {
		if p.signal = signal; known {
			p.relays, p.via = &relays, ""
		}
	}
	if known && (relays == 0 || last != f.from) && last != r.self && last != everyone {
		neighbor := r.peer(last)
		neighbor.neighbor, neighbor.heardDirectly, neighbor.directSignal = true, r.now, signal
		if isNew || relays == 0 {
			p.via = last.spelled()
		}
		if relays > 0 {
			neighbor.signal, neighbor.relays, neighbor.via = signal, new(uint32(0)), last.spelled()
		}
	}
	if isNew {
		r.hurry(f.from)
	}
}

// hurry ends the pauses of messages to a node that has just been heard from.
func (r *router) hurry(to address) {
	r.out.Reachable = append(r.out.Reachable, to.spelled())
	for _, e := range r.queue.entries {
		if e.to == to && e.round != nil && e.round.held {
			// Let what was just heard pass first: it may be the late ACK.
			e.due = min(e.due, max(e.round.earliest, r.now.Add(slowestRelay)))
		}
	}
}

// peer returns a node's record, marked as heard now.
func (r *router) peer(a address) *peer {
	if r.peers[a] == nil {
		if len(r.peers) >= peerLimit {
			delete(r.peers, slices.MinFunc(slices.Sorted(maps.Keys(r.peers)), func(a, b address) int {
				return cmp.Compare(r.peers[a].heard, r.peers[b].heard)
			}))
		}
		r.peers[a] = new(peer)
	}
	r.peers[a].heard = r.now
	return r.peers[a]
}

func (r *router) Topology(now mesh.Instant) *larchv1.Topology {
	t := &larchv1.Topology{Joined: true, Details: []*larchv1.Detail{
		{Name: "queue_entries", Value: strconv.Itoa(len(r.queue.entries))},
		{Name: "lora_config", Value: loraconfig.Of(r.link.Modem).String()},
	}}
	quality := func(s mesh.Signal) float64 { return min(max((s.SNR-r.link.Modem.SNRFloor())/fullQualityMargin, 0), 1) }
	for _, a := range slices.Sorted(maps.Keys(r.peers)) {
		p := r.peers[a]
		if age := now.Sub(p.heardDirectly); p.neighbor && age < neighborLife {
			t.Neighbors = append(t.Neighbors, &larchv1.Neighbor{
				Address: a.String(), Usable: true, Quality: quality(p.directSignal), Signal: signalToProto(p.directSignal), LastHeard: durationpb.New(age),
			})
		}
		if p.relays != nil {
			t.Routes = append(t.Routes, &larchv1.Route{
				Destination: a.String(), NextHop: string(p.via), Hops: *p.relays + 1, Quality: quality(p.signal), Age: durationpb.New(now.Sub(p.heard)),
			})
		}
	}
	for i, name := range counterNames {
		t.Counters = append(t.Counters, &larchv1.Counter{Name: name, Value: r.counters[i]})
	}
	return t
}
