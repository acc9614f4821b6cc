package archive

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"

	"go.etcd.io/bbolt"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	// oldestCursor starts at the oldest event that is kept.
	oldestCursor = "0"
	// One read of the log stops at either bound, which is all that a slow follower holds.
	maxEventsRead     = 128
	maxEventBytesRead = 128 << 10

	startAgain = "list the messages, and follow from the cursor that comes with them"
)

// A position is a place in the event log: just after the event of that number.
// Its time tells it from the event that takes the number after a restore.
type position struct {
	Number uint64
	At     int64
}

func (a *Archive) cursor(p position) string {
	return hex.EncodeToString(binary.BigEndian.AppendUint64(numbered(a.id, p.Number), uint64(p.At)))
}

func (a *Archive) parseCursor(cursor string) (position, error) {
	b, err := hex.DecodeString(cursor)
	if err != nil || len(b) != storeIDBytes+2*numberBytes {
		return position{}, core.Refuse(core.Invalid, "cursor", `%.60q is not a cursor: give one from an event or a page, "0" for the oldest event, or none`, cursor)
	}
	if !slices.Equal(b[:storeIDBytes], a.id) {
		return position{}, core.Refuse(core.Precondition, "cursor", "it is from another node, or from a store that has been replaced: %s", startAgain)
	}
	return position{Number: binary.BigEndian.Uint64(b[storeIDBytes:]), At: int64(numberOf(b))}, nil
}

func (a *Archive) event(p position, m *larchv1.Message) *larchv1.Event {
	return &larchv1.Event{Cursor: a.cursor(p), Kind: &larchv1.Event_Message{Message: m}}
}

// copyStatus copies what an event records of a message.
func copyStatus(to, from *larchv1.Message) {
	to.Port, to.State, to.Reason, to.UpdateTime = from.GetPort(), from.GetState(), from.GetReason(), from.GetUpdateTime()
	to.Attempts, to.ConfirmedBytes, to.ProtocolState = from.GetAttempts(), from.GetConfirmedBytes(), from.GetProtocolState()
}

func lastPosition(tx *bbolt.Tx) (position, error) {
	return positionOf(tx, tx.Bucket(eventsBucket).Sequence())
}

// positionOf returns the place after an event that is kept, or was the last to go.
func positionOf(tx *bbolt.Tx, number uint64) (position, error) {
	t, err := readTotals(tx)
	if err != nil || number == t.Pruned.Number {
		return t.Pruned, err
	}
	if number < t.Pruned.Number {
		return position{}, core.Refuse(core.Precondition, "cursor", "it is too old, and %d events after it are no longer kept: %s", t.Pruned.Number-number, startAgain)
	}
	event := new(larchv1.StoredEvent)
	err = unseal(tx.Bucket(eventsBucket).Get(numbered(nil, number)), event)
	return position{Number: number, At: event.GetAtNs()}, err
}

// A Follower reads the event log in order. It holds nothing but its place.
type Follower struct {
	archive *Archive
	port    *uint32
	at      position
}

// Follow starts after a cursor; at the end if that is empty. If port is not nil,
// only its messages are read.
func (a *Archive) Follow(cursor string, port *uint32) (*Follower, error) {
	f := &Follower{archive: a, port: port, at: a.head.Load().position}
	if cursor == "" {
		return f, nil
	}
	return f, a.keeper.View(func(tx *bbolt.Tx) (err error) {
		if cursor == oldestCursor {
			t, err := readTotals(tx)
			f.at = t.Pruned
			return err
		}
		if f.at, err = a.parseCursor(cursor); err != nil {
			return err
		}
		if f.at.Number <= tx.Bucket(eventsBucket).Sequence() {
			if kept, err := positionOf(tx, f.at.Number); err != nil || kept == f.at {
				return err
			}
		}
		return core.Refuse(core.Precondition, "cursor", "this store has no such event, as happens when a backup is restored: %s", startAgain)
	})
}

// Cursor returns the follower's place.
func (f *Follower) Cursor() string { return f.archive.cursor(f.at) }

// Next returns the next few events, which may be none, and a channel that is
// closed once there are more to read.
func (f *Follower) Next() (events []*larchv1.Event, more <-chan struct{}, err error) {
	end := f.archive.head.Load()
	err = f.archive.keeper.View(func(tx *bbolt.Tx) error {
		if _, err := positionOf(tx, f.at.Number); err != nil {
			return err
		}
		for read, size := 0, 0; f.at.Number < end.Number && read < maxEventsRead && size < maxEventBytesRead; read++ {
			event := new(larchv1.StoredEvent)
			if err := unseal(tx.Bucket(eventsBucket).Get(numbered(nil, f.at.Number+1)), event); err != nil {
				return fmt.Errorf("event %d: %w", f.at.Number+1, err)
			}
			f.at = position{Number: f.at.Number + 1, At: event.GetAtNs()}
			if f.port != nil && *f.port != event.GetStatus().GetPort() {
				continue
			}
			stored, err := load(tx, event.GetMessageNumber())
			if err != nil {
				return err
			}
			copyStatus(stored.GetMessage(), event.GetStatus())
			events, size = append(events, f.archive.event(f.at, stored.GetMessage())), size+proto.Size(stored)
		}
		return nil
	})
	if f.at.Number >= end.Number {
		return events, end.passed, err
	}
	atOnce := make(chan struct{})
	close(atOnce)
	return events, atOnce, err
}
