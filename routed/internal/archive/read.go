package archive

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"math"
	"slices"
	"strings"

	"go.etcd.io/bbolt"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	defaultPageSize = 50
	maxPageSize     = 1000
	// maxPageBytes ends a page early, well within gRPC's default limit of 4 MiB.
	maxPageBytes = 1 << 20
)

// Get returns the message of that id, as it is on disk.
func (a *Archive) Get(id string) (*larchv1.StoredMessage, error) {
	stored, err := a.find(idsBucket, id)
	if stored == nil && err == nil {
		err = core.Refuse(core.NotFound, "id", "this node has no message %q: it may have passed out of the history", id)
	}
	return stored, err
}

// ByKey returns the message that was sent with an idempotency key, or nil.
func (a *Archive) ByKey(key string) (*larchv1.StoredMessage, error) { return a.find(keysBucket, key) }

func (a *Archive) find(bucket []byte, key string) (stored *larchv1.StoredMessage, err error) {
	err = a.keeper.View(func(tx *bbolt.Tx) (err error) {
		if number := tx.Bucket(bucket).Get([]byte(key)); number != nil {
			stored, err = load(tx, numberOf(number))
		}
		return err
	})
	return stored, err
}

// Outbox returns the waiting messages of every protocol, oldest first.
func (a *Archive) Outbox() (outbox []*larchv1.StoredMessage, err error) {
	err = a.keeper.View(func(tx *bbolt.Tx) error {
		return tx.Bucket(outboxBucket).ForEach(func(number, _ []byte) error {
			stored, err := load(tx, numberOf(number))
			outbox = append(outbox, stored)
			return err
		})
	})
	return outbox, err
}

// peerOf names a message's conversation.
func peerOf(m *larchv1.Message) string {
	if m.GetDirection() == larchv1.Direction_DIRECTION_OUT || m.GetTo() == mesh.Broadcast || strings.HasPrefix(m.GetTo(), mesh.GroupPrefix) {
		return m.GetTo()
	}
	return m.GetFrom()
}

// List returns a page of messages. The request's peer must be in its one spelling.
func (a *Archive) List(request *larchv1.ListMessagesRequest) (*larchv1.ListMessagesResponse, error) {
	before, err := a.parsePageToken(request.GetPageToken())
	if err != nil {
		return nil, err
	}
	limit := int(min(cmp.Or(request.GetPageSize(), defaultPageSize), maxPageSize))
	// Taken first: an event may then repeat what the page shows, but none is missed.
	page := &larchv1.ListMessagesResponse{Cursor: a.cursor(a.head.Load().position)}
	return page, a.keeper.View(func(tx *bbolt.Tx) error {
		var walks []*walk
		for _, state := range statesOf(request) {
			walks = append(walks, walkBack(tx.Bucket(indexBucket), indexPrefix(request.GetPeer(), request.Port, state), before))
		}
		for size := 0; len(walks) > 0; {
			newest := slices.MaxFunc(walks, func(a, b *walk) int { return cmp.Compare(a.number, b.number) })
			if newest.number == 0 {
				break
			}
			if len(page.Messages) == limit || size >= maxPageBytes {
				page.NextPageToken = a.pageToken(before)
				break
			}
			stored, err := load(tx, newest.number)
			if err != nil {
				return err
			}
			page.Messages, size = append(page.Messages, stored.GetMessage()), size+proto.Size(stored)
			before = newest.number
			newest.step()
		}
		return nil
	})
}

// statesOf lists the states that a request asks for. A direction needs no index
// of its own, since all that came in is RECEIVED.
func statesOf(request *larchv1.ListMessagesRequest) (states []larchv1.MessageState) {
	for number := range larchv1.MessageState_name {
		state, direction := larchv1.MessageState(number), larchv1.Direction_DIRECTION_OUT
		if state == larchv1.MessageState_MESSAGE_STATE_RECEIVED {
			direction = larchv1.Direction_DIRECTION_IN
		}
		if cmp.Or(request.GetState(), state) == state && cmp.Or(request.GetDirection(), direction) == direction {
			states = append(states, state)
		}
	}
	return states
}

// A walk visits, newest first, the message numbers listed under one prefix.
type walk struct {
	cursor *bbolt.Cursor
	prefix []byte
	number uint64 // zero at the end
}

func walkBack(bucket *bbolt.Bucket, prefix []byte, before uint64) *walk {
	w := &walk{cursor: bucket.Cursor(), prefix: prefix}
	if key, _ := w.cursor.Seek(numbered(prefix, before)); key == nil {
		w.arrive(w.cursor.Last())
	} else {
		w.step()
	}
	return w
}

func (w *walk) step() { w.arrive(w.cursor.Prev()) }

func (w *walk) arrive(key, _ []byte) {
	if w.number = 0; bytes.HasPrefix(key, w.prefix) {
		w.number = numberOf(key)
	}
}

func (a *Archive) pageToken(before uint64) string { return hex.EncodeToString(numbered(a.id, before)) }

func (a *Archive) parsePageToken(token string) (before uint64, err error) {
	if token == "" {
		return math.MaxUint64, nil
	}
	b, err := hex.DecodeString(token)
	if err != nil || len(b) != storeIDBytes+numberBytes || !bytes.HasPrefix(b, a.id) {
		return 0, badPageToken(token)
	}
	return numberOf(b), nil
}

func badPageToken(token string) error {
	return core.Refuse(core.Invalid, "page_token", "%.60q is not a token that this node gave for this list: start again without one", token)
}
