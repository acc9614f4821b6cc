package directory

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/locate"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	// maxEntries bounds the table at about 1 MB, and maxKept the part of it that is
	// on disk. A node's fair share is three.
	maxEntries = 2048
	maxKept    = 512

	// A record whose key has left this node's range waits this many hop times, as
	// ranges often move twice and caches answer meanwhile.
	// Then one goes every few paces.
	moveHoldHops = 400
	movePaces    = 2

	entryKeyPrefix = "replica/"
	entryFormat    = 1
	entryHeader    = 1 + 1 + 8 + 8
)

// An entry is a record that this node keeps as a replica, or has only seen.
type entry struct {
	id     locate.ID
	record locate.Record
	keys   [locate.Replicas]uint32
	kept   uint8 // a bit for each replica
	// entrusted are the kept replicas that were sent here. The others were only picked
	// up in passing, and are still some other node's to move.
	entrusted     uint8
	born, expires mesh.Instant
	seenAt        mesh.Instant // when the record first came; zero if before this run
	moveAt        mesh.Instant // zero unless some replica belongs elsewhere
}

type table struct {
	entries  []*entry // least recently seen first
	byTarget map[locate.Target]*entry
	kept     int // entries with any replica
	reported int
	sweepAt  mesh.Instant
	movedAt  mesh.Instant
}

func newTable() table { return table{byTarget: make(map[locate.Target]*entry)} }

func (t *table) add(record locate.Record) *entry {
	e := &entry{id: record.ID(), record: record}
	for replica := range e.keys {
		e.keys[replica] = e.id.Target().Key(replica)
	}
	t.entries, t.byTarget[e.id.Target()] = append(t.entries, e), e
	return e
}

func (t *table) restore(save core.Save, verify core.Verifier) {
	if len(save.Value) < entryHeader || save.Value[0] != entryFormat || save.Value[1]&allReplicas == 0 {
		return
	}
	record, err := locate.ParseRecord(save.Value[entryHeader:])
	if err != nil || t.byTarget[record.ID().Target()] != nil || !record.Verify(verify) {
		return
	}
	e := t.add(record)
	e.kept, e.entrusted, t.kept = save.Value[1]&allReplicas, save.Value[1]&allReplicas, t.kept+1
	e.born, e.expires = mesh.Instant(binary.BigEndian.Uint64(save.Value[2:])), mesh.Instant(binary.BigEndian.Uint64(save.Value[10:]))
}

// within returns a bit for each of the entry's replicas whose key is in keys.
func (e *entry) within(keys locate.Range) (replicas uint8) {
	for replica, key := range e.keys {
		if keys.Contains(key) {
			replicas |= 1 << replica
		}
	}
	return replicas
}

// keep sets which replicas this node keeps of an entry, on disk too. renewed says
// that the record itself has changed.
func (d *directory) keep(now mesh.Instant, e *entry, replicas uint8, renewed bool) {
	t := &d.table
	if e.kept == 0 && t.kept >= maxKept || replicas == e.kept && (!renewed || replicas == 0) {
		return
	}
	t.kept += min(int(replicas), 1) - min(int(e.kept), 1)
	e.kept, e.entrusted, t.sweepAt = replicas, e.entrusted&replicas, now
	save := core.Save{Key: entryKeyPrefix + string(e.id.Address())}
	if replicas != 0 {
		save.Value = binary.BigEndian.AppendUint64([]byte{entryFormat, replicas}, uint64(e.born))
		save.Value = append(binary.BigEndian.AppendUint64(save.Value, uint64(e.expires)), e.record.Bytes...)
	}
	d.out.Saves = append(d.out.Saves, save)
}

func (d *directory) remove(now mesh.Instant, e *entry) {
	d.keep(now, e, 0, false)
	d.table.entries = slices.DeleteFunc(d.table.entries, func(other *entry) bool { return other == e })
	delete(d.table.byTarget, e.id.Target())
}

// see takes in a record that was relayed, overheard or left with this node.
func (d *directory) see(now mesh.Instant, seen *larchv1.RecordSeen) {
	record, err := locate.ParseRecord(seen.GetRecord())
	if err != nil {
		d.counters.rejected++
		return
	}
	id, age := record.ID(), max(seen.GetAge().AsDuration(), 0)
	e := d.table.byTarget[id.Target()]
	if e != nil && e.expires <= now {
		d.remove(now, e)
		e = nil
	}
	known := e != nil && bytes.Equal(e.record.Bytes, record.Bytes)
	if !known && (age >= d.lifetime() || e != nil && e.id != id || !record.Verify(d.config.Verify)) {
		d.counters.rejected++
		return
	}
	if id == d.at.id {
		d.seeOwn(now, record)
	}
	renewed := e == nil || d.supersedes(record, e.record)
	if e == nil {
		if len(d.table.entries) >= maxEntries {
			d.remove(now, d.table.entries[slices.IndexFunc(d.table.entries, func(e *entry) bool { return e.kept == 0 })])
		}
		e = d.table.add(record)
	}
	if renewed {
		e.record, e.born, e.expires, e.seenAt = record, now.Add(-age), now.Add(d.lifetime()-age), now
		d.found(now, e)
	} else if known {
		renewed = d.correctAge(e, now.Add(-age))
	}
	e.entrusted |= uint8(seen.GetKeepReplicas()) & allReplicas
	replicas := e.kept | e.entrusted
	if e.record.Root == d.at.root && d.at.treeSize > 1 {
		replicas |= e.within(d.at.keys)
	}
	d.keep(now, e, replicas, renewed)
}

// correctAge believes a second copy of a record if the first claimed so much more age,
// which no signature covers, that it could expire before its refresh. A record is never
// younger than its stay here, so no replay keeps it alive.
func (d *directory) correctAge(e *entry, born mesh.Instant) (corrected bool) {
	born = min(born, e.seenAt)
	if corrected = e.seenAt != 0 && born.Sub(e.born) >= d.lifetime()-d.refreshInterval(); corrected {
		e.born, e.expires = born, e.expires.Add(born.Sub(e.born))
	}
	return corrected
}

// supersedes prefers a record of the present tree, and then the higher sequence. A
// node restored from a backup cannot find its records of another tree to pass them.
func (d *directory) supersedes(a, b locate.Record) bool {
	if (a.Root == d.at.root) != (b.Root == d.at.root) {
		return a.Root == d.at.root
	}
	return a.Sequence > b.Sequence
}

// claimKeys starts to keep the cached records that now belong here, which often
// saves their old keeper from being the only copy.
func (d *directory) claimKeys(now mesh.Instant) {
	for _, e := range d.table.entries {
		if e.moveAt = 0; e.record.Root == d.at.root && e.expires > now && d.at.treeSize > 1 {
			d.keep(now, e, e.entrusted|e.within(d.at.keys), false)
		}
	}
}

// usable returns the entry for a target, if it locates it in the present tree
// with a sequence above beat.
func (d *directory) usable(now mesh.Instant, target locate.Target, beat uint32) *entry {
	if e := d.table.byTarget[target]; e != nil && e.expires > now && e.record.Root == d.at.root && e.record.Sequence > beat {
		return e
	}
	return nil
}

// advanceTable expires replicas and moves those that belong elsewhere. Replicas
// from another tree stay put: if that was a partition, they are good again when it heals.
func (d *directory) advanceTable(now mesh.Instant) mesh.Instant {
	t := &d.table
	if now < t.sweepAt {
		return t.sweepAt
	}
	next, held := mesh.Never, 0
	for _, e := range t.entries {
		if e.kept != 0 && e.expires <= now {
			d.keep(now, e, 0, false)
		}
		if e.kept == 0 {
			continue
		}
		if next = min(next, e.expires); d.at.placed && e.record.Root == d.at.root {
			next = min(next, d.moveStrays(now, e))
			held += bits.OnesCount8(e.kept)
		}
	}
	if t.sweepAt = next; held != t.reported {
		t.reported = held
		d.tell(&larchv1.DirectoryOutput{Kind: &larchv1.DirectoryOutput_Holdings{Holdings: &larchv1.Holdings{Replicas: uint32(held)}}})
	}
	return next
}

// moveStrays sends on the replicas of an entry whose keys are not this node's,
// once it is time, and returns when that will be.
func (d *directory) moveStrays(now mesh.Instant, e *entry) mesh.Instant {
	strays := e.kept &^ e.within(d.at.keys)
	if strays == 0 {
		e.moveAt = 0
		return mesh.Never
	}
	if e.moveAt == 0 {
		hold := moveHoldHops * d.at.hop
		e.moveAt = now.Add(d.between(hold, 3*hold))
	}
	if at := max(e.moveAt, d.table.movedAt.Add(movePaces*d.at.pace)); at > now {
		return at
	}
	d.counters.moved++
	e.moveAt, d.table.movedAt = 0, now
	d.publish(e.record, strays, now.Sub(e.born))
	d.keep(now, e, e.kept&^strays, false)
	return mesh.Never
}
