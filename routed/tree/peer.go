package tree

import (
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/locate"
	"github.com/larchmesh/larch/routed/tree/internal/seal"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

const (
	// maxPeers bounds the nodes whose keys and recent messages are remembered, at
	// about 6 KB each at most.
	maxPeers = 4096
	// windowSize is how many of a peer's messages may overtake one that is still
	// being retried.
	windowSize = 128
	// maxOffset leaves half the counters that a frame can carry, whatever a peer demands.
	maxOffset  = wire.MaxSerial / 2
	peerFormat = 1
)

// A peer is a node that this one has exchanged messages with.
type peer struct {
	id   locate.ID
	key  ed25519.PublicKey
	pair *seal.Pair // derived on first use
	// knowsUs spares each message the sender's key.
	knowsUs bool
	// addressed means that this node has written to it, so it is no mere passer-by.
	addressed bool
	// offset lifts this node's counters above those that the peer has seen before
	// this node was restored from a backup.
	offset        uint64
	direct, casts window

	location location
	numbered uint64 // messages given a counter for it in this run
	usedAt   mesh.Instant
}

type location struct {
	known    bool
	root     uint16
	path     locate.Path
	sequence uint32 // of the last record seen, even if path is from an Intro
}

// A window recognises a sender's repeats and replays: the latest messages by
// their digest, and all earlier ones by their counter.
type window struct {
	floor uint64
	seen  []seenMessage // oldest first
}

type seenMessage struct {
	Counter uint64
	Digest  seal.Digest
}

func (w window) has(digest seal.Digest) bool {
	return slices.ContainsFunc(w.seen, func(m seenMessage) bool { return m.Digest == digest })
}

// with returns the window after one more message, and leaves w as it is.
func (w window) with(counter uint64, digest seal.Digest) window {
	if len(w.seen) >= windowSize {
		w.floor, w.seen = max(w.floor, w.seen[0].Counter), w.seen[1:]
	}
	w.seen = append(slices.Clip(w.seen), seenMessage{counter, digest})
	return w
}

// highest returns a counter that every message so far is at or below.
func (w window) highest() uint64 {
	highest := w.floor
	for _, m := range w.seen {
		highest = max(highest, m.Counter)
	}
	return highest
}

// peers indexes peers by the two bytes that name them in a frame.
type peers struct {
	all     []*peer
	byShort map[uint16][]*peer
}

func (ps *peers) find(id locate.ID) *peer {
	for _, p := range ps.byShort[id.Short()] {
		if p.id == id {
			return p
		}
	}
	return nil
}

func (ps *peers) add(p *peer) {
	if ps.byShort == nil {
		ps.byShort = make(map[uint16][]*peer)
	}
	ps.all, ps.byShort[p.id.Short()] = append(ps.all, p), append(ps.byShort[p.id.Short()], p)
}

// peerOf returns the peer with that key, which is new if it is not in the table.
// remember puts it there.
func (r *router) peerOf(key ed25519.PublicKey) *peer {
	id := locate.IDOf(key)
	if p := r.peers.find(id); p != nil {
		return p
	}
	return &peer{id: id, key: slices.Clone(key)}
}

// remember keeps a peer, at the expense of the one that has shown least of itself.
func (r *router) remember(p *peer) {
	if p.usedAt = r.now; r.peers.find(p.id) != nil {
		return
	}
	if ps := &r.peers; len(ps.all) >= maxPeers {
		least := slices.MinFunc(ps.all, func(a, b *peer) int {
			if a.standing() != b.standing() {
				return a.standing() - b.standing()
			}
			return int(min(max(a.usedAt-b.usedAt, -1), 1))
		})
		isLeast := func(other *peer) bool { return other == least }
		short := least.id.Short()
		ps.all = slices.DeleteFunc(ps.all, isLeast)
		if ps.byShort[short] = slices.DeleteFunc(ps.byShort[short], isLeast); len(ps.byShort[short]) == 0 {
			delete(ps.byShort, short)
		}
		r.save(least.save().Key, nil)
	}
	r.peers.add(p)
}

// savePeer stores what an exchange has learned of its peer. That may have been pushed
// out of the table meanwhile, or have come back with newer windows.
func (r *router) savePeer(p *peer) {
	r.remember(p)
	kept := r.peers.find(p.id)
	kept.knowsUs, kept.addressed, kept.offset = p.knowsUs, p.addressed, max(kept.offset, p.offset)
	r.out.Saves = append(r.out.Saves, kept.save())
}

// standing keeps a stream of made-up senders from pushing real contacts out.
func (p *peer) standing() int {
	if p.addressed {
		return 3
	}
	return min(len(p.direct.seen)+len(p.casts.seen), 2)
}

// keys returns the keys shared with a peer, or nil if its own is not a valid one.
func (r *router) keys(p *peer) *seal.Pair {
	if p.pair == nil {
		p.pair, _ = r.secrets.Pair(p.key) // nil says all that a caller needs
	}
	return p.pair
}

// savedPeer is stored big-endian, and then the messages of both windows.
type savedPeer struct {
	Format                  uint8
	Key                     [ed25519.PublicKeySize]byte
	KnowsUs, Addressed      bool
	Offset                  uint64
	DirectFloor, CastsFloor uint64
	Direct, Casts           uint16
}

func (p *peer) save() core.Save {
	// Append fails only for types of no fixed size.
	value, _ := binary.Append(nil, binary.BigEndian, savedPeer{
		Format: peerFormat, Key: [ed25519.PublicKeySize]byte(p.key), KnowsUs: p.knowsUs, Addressed: p.addressed, Offset: p.offset,
		DirectFloor: p.direct.floor, CastsFloor: p.casts.floor, Direct: uint16(len(p.direct.seen)), Casts: uint16(len(p.casts.seen)),
	})
	for _, m := range slices.Concat(p.direct.seen, p.casts.seen) {
		value = append(binary.BigEndian.AppendUint64(value, m.Counter), m.Digest[:]...)
	}
	return core.Save{Key: peerKeyPrefix + string(p.id.Address()), Value: value}
}

func (ps *peers) restore(value []byte) error {
	var saved savedPeer
	n, err := binary.Decode(value, binary.BigEndian, &saved)
	if err != nil || saved.Format != peerFormat {
		return errors.New("it is damaged, or from a newer release")
	}
	seen := make([]seenMessage, int(saved.Direct)+int(saved.Casts))
	if _, err := binary.Decode(value[n:], binary.BigEndian, seen); err != nil {
		return err
	}
	ps.add(&peer{
		id: locate.IDOf(saved.Key[:]), key: saved.Key[:], knowsUs: saved.KnowsUs, addressed: saved.Addressed, offset: saved.Offset,
		direct: window{saved.DirectFloor, seen[:saved.Direct]}, casts: window{saved.CastsFloor, seen[saved.Direct:]},
	})
	return nil
}
