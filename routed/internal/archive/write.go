package archive

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"go.etcd.io/bbolt"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	// Retention removes at most this many events in one Commit, and leaves the
	// router this long before the next, so that a large cut stalls nothing.
	pruneBatch = 256
	prunePause = 100 * time.Millisecond
	// appendFill packs the pages of buckets that grow only at their end.
	appendFill = 0.9
)

// Latest returns a copy of a message with its unwritten changes.
func (a *Archive) Latest(id string) (*larchv1.StoredMessage, error) {
	if i := a.indexOfChanged(id); i >= 0 {
		return proto.CloneOf(a.changed[i]), nil
	}
	return a.Get(id)
}

// Change keeps a changed message from Latest for the next Commit, and for the one
// after if that fails.
func (a *Archive) Change(stored *larchv1.StoredMessage) error {
	switch i := a.indexOfChanged(stored.GetMessage().GetId()); {
	case i >= 0:
		a.changed[i] = stored
	case len(a.changed) >= a.config.MaxUnwritten:
		return fmt.Errorf("%d changed messages wait for the disk already", len(a.changed))
	default:
		a.changed = append(a.changed, stored)
	}
	return nil
}

func (a *Archive) indexOfChanged(id string) int {
	return slices.IndexFunc(a.changed, func(s *larchv1.StoredMessage) bool { return s.GetMessage().GetId() == id })
}

// Commit writes all that waits, and returns the events that this makes. A new or
// changed message, if not nil, and saves are written with it or not at all. The
// message is given its times.
func (a *Archive) Commit(stored *larchv1.StoredMessage, saves []core.Save) ([]*larchv1.Event, error) {
	messages := slices.Clone(a.changed)
	if stored != nil {
		messages = append(messages, stored)
	}
	return a.commit(messages, saves)
}

func (a *Archive) commit(messages []*larchv1.StoredMessage, saves []core.Save) ([]*larchv1.Event, error) {
	w := writer{archive: a, now: a.Now(), date: timestamppb.New(a.config.Date())}
	a.lastCommit = w.now
	if err := a.keeper.Commit(saves, func(tx *bbolt.Tx) error { return w.write(tx, messages) }); err != nil {
		return nil, err
	}
	a.changed, a.link, a.overgrown = nil, nil, w.overgrown
	if w.damage != nil {
		a.config.Log.Error("retention has passed over damage, and left its message in the store", "file", a.config.Path, "error", w.damage)
	}
	if len(w.events) > 0 {
		close(a.head.Swap(&head{w.end, make(chan struct{})}).passed)
	}
	return w.events, nil
}

// A writer is one transaction.
type writer struct {
	archive *Archive
	now     mesh.Instant
	date    *timestamppb.Timestamp

	tx        *bbolt.Tx
	totals    totals
	events    []*larchv1.Event
	end       position
	overgrown bool
	damage    error // that retention has passed over
}

func (w *writer) write(tx *bbolt.Tx, messages []*larchv1.StoredMessage) error {
	before, err := readTotals(tx)
	if err != nil {
		return err
	}
	w.tx, w.totals = tx, before
	tx.Bucket(messagesBucket).FillPercent, tx.Bucket(eventsBucket).FillPercent = appendFill, appendFill
	// Only what followers have been told of may go.
	told := tx.Bucket(eventsBucket).Sequence()
	for _, stored := range messages {
		if err := w.put(stored); err != nil {
			return err
		}
	}
	if err := w.prune(told); err != nil {
		return err
	}
	if a := w.archive; a.link != nil {
		record, err := seal(a.link)
		if err := errors.Join(err, tx.Bucket(nodeBucket).Put([]byte(linkPrefix+a.config.Protocol), record)); err != nil {
			return err
		}
	}
	if w.totals == before {
		return nil
	}
	return w.totals.write(tx)
}

// put writes a message in place of any earlier copy, and logs an event.
func (w *writer) put(stored *larchv1.StoredMessage) error {
	m, messages := stored.GetMessage(), w.tx.Bucket(messagesBucket)
	m.UpdateTime = w.date
	var number uint64
	var old *larchv1.StoredMessage
	var err error
	if known := w.tx.Bucket(idsBucket).Get([]byte(m.GetId())); known != nil {
		number = numberOf(known)
		if old, err = load(w.tx, number); err != nil {
			return err
		}
		w.count(old, -1)
	} else {
		if number, err = messages.NextSequence(); err != nil {
			return err
		}
		m.CreateTime, stored.StoredNs = w.date, int64(w.now)
	}
	if stored.LastEvent, err = w.log(m, number); err != nil {
		return err
	}
	record, err := seal(stored)
	if err != nil {
		return err
	}
	w.count(stored, +1)
	return errors.Join(messages.Put(numbered(nil, number), record), w.relist(entriesOf(old, number), entriesOf(stored, number)))
}

func (w *writer) count(stored *larchv1.StoredMessage, sign int64) {
	if !stored.GetPending() {
		w.totals.Messages += sign
		w.totals.Bytes += sign * int64(proto.Size(stored))
	}
}

func (w *writer) log(m *larchv1.Message, messageNumber uint64) (uint64, error) {
	events := w.tx.Bucket(eventsBucket)
	number, err := events.NextSequence()
	if err != nil {
		return 0, err
	}
	event := &larchv1.StoredEvent{MessageNumber: messageNumber, AtNs: int64(w.now), Status: new(larchv1.Message)}
	copyStatus(event.Status, m)
	record, err := seal(event)
	if err != nil {
		return 0, err
	}
	w.totals.Bytes += int64(len(record))
	w.end = position{Number: number, At: int64(w.now)}
	w.events = append(w.events, w.archive.event(w.end, m))
	return number, events.Put(numbered(nil, number), record)
}

// An entry is one of the ways in which a message is found.
type entry struct{ bucket, key, value string }

func entriesOf(stored *larchv1.StoredMessage, number uint64) (entries []entry) {
	if stored == nil {
		return nil
	}
	m, reference := stored.GetMessage(), string(numbered(nil, number))
	entries = append(entries, entry{string(idsBucket), m.GetId(), reference})
	if m.GetIdempotencyKey() != "" {
		entries = append(entries, entry{string(keysBucket), m.GetIdempotencyKey(), reference})
	}
	if stored.GetPending() {
		entries = append(entries, entry{bucket: string(outboxBucket), key: reference})
	}
	for _, key := range indexKeys(m, number) {
		entries = append(entries, entry{bucket: string(indexBucket), key: string(key)})
	}
	for _, key := range sensorKeys(m, number) {
		entries = append(entries, entry{bucket: string(sensorsBucket), key: string(key)})
	}
	return entries
}

// relist writes only the entries that differ: each costs a page of the card.
func (w *writer) relist(before, after []entry) (err error) {
	for _, e := range before {
		if !slices.Contains(after, e) {
			err = errors.Join(err, w.tx.Bucket([]byte(e.bucket)).Delete([]byte(e.key)))
		}
	}
	for _, e := range after {
		if !slices.Contains(before, e) {
			err = errors.Join(err, w.tx.Bucket([]byte(e.bucket)).Put([]byte(e.key), []byte(e.value)))
		}
	}
	return err
}

// prune enforces retention from the old end of the event log, up to the event
// numbered last. A message goes with its last event, so every event that is kept
// has its message.
//
// A record that is there but fails its checksum is passed over, and its message
// stays as it is. To fail on it would end all writing for good.
func (w *writer) prune(last uint64) error {
	keep, events := w.archive.config.Retention, w.tx.Bucket(eventsBucket)
	for removed := 0; w.totals.Pruned.Number < last; removed++ {
		number, event := w.totals.Pruned.Number+1, new(larchv1.StoredEvent)
		record := events.Get(numbered(nil, number))
		damage := unseal(record, event)
		switch {
		case record == nil:
			return damage
		case damage != nil && number == last:
			return nil // followers' cursors may hold its time
		case damage == nil && w.totals.Messages <= keep.Messages && w.totals.Bytes <= keep.Bytes && w.now.Sub(mesh.Instant(event.GetAtNs())) <= keep.Age:
			return nil
		}
		if w.overgrown = removed == pruneBatch; w.overgrown {
			return nil
		}
		if damage != nil {
			w.damage = damage
		} else if err := w.removeWith(number, event.GetMessageNumber()); err != nil {
			return err
		}
		w.totals.Bytes -= int64(len(record))
		w.totals.Pruned = position{Number: number, At: event.GetAtNs()}
		if err := events.Delete(numbered(nil, number)); err != nil {
			return err
		}
	}
	return nil
}

// removeWith removes a message if that event is its last, unless it is still tried.
func (w *writer) removeWith(event, number uint64) error {
	messages := w.tx.Bucket(messagesBucket)
	stored, err := load(w.tx, number)
	if err != nil && messages.Get(numbered(nil, number)) != nil {
		w.damage = err
		return nil
	}
	if err != nil || stored.GetLastEvent() != event || stored.GetPending() {
		return err
	}
	w.count(stored, -1)
	return errors.Join(messages.Delete(numbered(nil, number)), w.relist(entriesOf(stored, number), nil))
}
