package tree

import (
	"bytes"
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/envelope"
	"github.com/larchmesh/larch/mesh/locate"
	"github.com/larchmesh/larch/routed/tree/internal/seal"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

const (
	// partHeader is the message's digest, which starts each fragment's plaintext. It
	// lets a single fragment show that the whole has arrived before.
	partHeader = len(seal.Digest{})
	// burst is how many fragments go between two polls.
	burst = 16
	// maxBitmap bounds an answer to a poll, in bytes.
	maxBitmap = 64

	// maxAssemblies bounds reassembly at about half a megabyte.
	maxAssemblies        = 8
	maxAssembliesPerPeer = 2
	// assemblyHops is how many hop times a stalled transfer keeps its place against
	// newcomers. After that it stays only while there is room.
	assemblyHops = 1200
)

// A transfer is the sending side of selective repeat.
type transfer struct {
	arrived []bool
	next    int // where to look for the next fragment to send
	left    int // fragments to send before the next poll
}

// partsFor returns how many fragments a plaintext takes with these fields.
func (r *router) partsFor(data *wire.Data, size int) int {
	widest := *data
	widest.Part, widest.Parts = wire.MaxParts-1, wire.MaxParts
	return ceilDiv(size, max(r.room(&widest)-partHeader, 1))
}

func (r *router) startTransfer(x *exchange) {
	parts := r.partsFor(r.dataFor(x), len(x.plaintext))
	if parts > wire.MaxParts {
		r.fail(x, "it takes too many fragments on this channel")
		return
	}
	// After a break a single poll tells where to go on.
	resuming := x.transfer != nil || x.message.GetAttempts() > 1
	if x.transfer == nil || len(x.transfer.arrived) != parts {
		x.transfer = &transfer{arrived: make([]bool, parts)}
	}
	if x.transfer.next, x.transfer.left = 0, burst; resuming {
		x.transfer.left = 1
	}
	r.sendPart(x)
}

func (r *router) sendPart(x *exchange) {
	t, data := x.transfer, r.dataFor(x)
	data.Parts = len(t.arrived)
	data.Part = t.next + max(slices.Index(t.arrived[t.next:], false), 0)
	t.next, t.left = data.Part+1, t.left-1
	data.Poll = t.left == 0 || !slices.Contains(t.arrived[t.next:], false)
	data.Bulk = !data.Urgent // so that short messages overtake it at every hop
	// The cuts depend on nothing but the sizes, so one header always seals the same bytes.
	size := ceilDiv(len(x.plaintext), data.Parts)
	chunk := x.plaintext[min(data.Part*size, len(x.plaintext)):min((data.Part+1)*size, len(x.plaintext))]
	r.sendData(x, data, slices.Concat(x.digest[:], chunk))
}

// partGap keeps a fragment from running into the one before, which the third
// node along is sending where the origin cannot hear it.
func (r *router) partGap(x *exchange, airtime time.Duration) time.Duration {
	if r.timing.AccessDelay > 0 {
		return 0
	}
	return time.Duration(min(r.hopsTo(x)-1, 2)) * r.answerTime(airtime)
}

func (r *router) hearParts(x *exchange, answer *wire.Answer) {
	t := x.transfer
	if t == nil || x.stage != stageSending || x.packet != nil {
		return
	}
	// The answer replaces what was known: a destination that restarts forgets.
	before := count(t.arrived, true)
	for part := range t.arrived {
		bit := uint64(part) - answer.Number
		t.arrived[part] = uint64(part) < answer.Number || bit/8 < uint64(len(answer.Bitmap)) && answer.Bitmap[bit/8]>>(bit%8)&1 != 0
	}
	arrived := count(t.arrived, true)
	if arrived > before {
		x.setbacks, x.timeouts = 0, 0
	} else if !r.countSetback(x, "its fragments are not arriving") {
		return
	}
	r.progress(x, core.Progress{State: stateSent, Reason: "sending its fragments", BytesDone: int(x.message.GetSizeBytes()) * arrived / len(t.arrived)})
	t.next, t.left, x.attempt = 0, burst, (x.attempt+1)%wire.Attempts
	x.enter(stagePacing, r.now, r.now)
}

// An assembler is the receiving side. What it holds is lost at a restart, and sent again.
type assembler struct{ open []*assembly }

type assembly struct {
	from    locate.ID
	digest  seal.Digest
	chunks  [][]byte
	missing int
	size    int
	usedAt  mesh.Instant
}

func (r *router) receivePart(d delivery, plaintext []byte) {
	if len(plaintext) < partHeader {
		r.counters.corrupt++
		return
	}
	if d.digest = seal.Digest(plaintext); !r.isNew(d) {
		return
	}
	a := r.assemblyFor(d)
	if a == nil {
		r.answer(d.inbound, &wire.Notice{Cause: wire.CauseNoRoom})
		return
	}
	if a.usedAt = r.now; a.chunks[d.data.Part] == nil {
		chunk := plaintext[partHeader:]
		a.chunks[d.data.Part], a.missing, a.size = chunk, a.missing-1, a.size+len(chunk)
	}
	switch {
	case a.missing == 0 || a.size > maxBytes+envelope.MaxOverhead:
		r.assembler.open = slices.DeleteFunc(r.assembler.open, func(other *assembly) bool { return other == a })
		whole := bytes.Join(a.chunks, nil)
		if a.size > maxBytes+envelope.MaxOverhead || seal.DigestOf(d.Flow^uint32(d.data.Part), whole) != d.digest {
			r.counters.corrupt++
			r.acknowledge(d.Packet, d.flow.trace)
			return
		}
		r.deliver(d, whole)
	case d.data.Poll:
		r.answerWith(d, a.answer())
	default:
		r.acknowledge(d.Packet, d.flow.trace)
	}
}

// assemblyFor returns the assembly that a fragment belongs to, or nil if there is
// no room for a new one.
func (r *router) assemblyFor(d delivery) *assembly {
	var stalest, stalestOfPeer *assembly
	var ofPeer int
	for _, a := range r.assembler.open {
		if a.from == d.from.id && a.digest == d.digest && len(a.chunks) == d.data.Parts {
			return a
		}
		if stalest == nil || a.usedAt < stalest.usedAt {
			stalest = a
		}
		if a.from == d.from.id {
			if ofPeer++; stalestOfPeer == nil || a.usedAt < stalestOfPeer.usedAt {
				stalestOfPeer = a
			}
		}
	}
	fresh := assembly{from: d.from.id, digest: d.digest, chunks: make([][]byte, d.data.Parts), missing: d.data.Parts}
	switch {
	case ofPeer >= maxAssembliesPerPeer:
		*stalestOfPeer = fresh
		return stalestOfPeer
	case len(r.assembler.open) < maxAssemblies:
		r.assembler.open = append(r.assembler.open, &fresh)
		return &fresh
	case r.now.Sub(stalest.usedAt) > assemblyHops*r.timing.Hop():
		*stalest = fresh
		return stalest
	}
	return nil
}

func (a *assembly) answer() *wire.Answer {
	first := slices.IndexFunc(a.chunks, func(chunk []byte) bool { return chunk == nil })
	bitmap := make([]byte, maxBitmap)
	for bit, chunk := range a.chunks[first:min(first+8*maxBitmap, len(a.chunks))] {
		if chunk != nil {
			bitmap[bit/8] |= 1 << (bit % 8)
		}
	}
	return &wire.Answer{Verdict: wire.VerdictParts, Number: uint64(first), Bitmap: bytes.TrimRight(bitmap, "\x00")}
}
