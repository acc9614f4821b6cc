package archive

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"go.etcd.io/bbolt"
	"google.golang.org/protobuf/proto"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/store"
)

// The buckets of format 1, which docs/storage.md describes. A message's number
// is its place in the order of storing; no key holds a date.
var (
	messagesBucket = []byte("messages") // number → StoredMessage
	idsBucket      = []byte("ids")      // id → number
	keysBucket     = []byte("keys")     // idempotency key → number
	outboxBucket   = []byte("outbox")   // number → nothing
	indexBucket    = []byte("index")    // peer, port, state, number → nothing
	sensorsBucket  = []byte("sensors")  // protocol, address, name, number → nothing
	eventsBucket   = []byte("events")   // event number → StoredEvent
	nodeBucket     = []byte("node")     // the keys below

	storeIDKey   = []byte("id")
	publicKeyKey = []byte("public_key")
	totalsKey    = []byte("totals")
)

const linkPrefix = "link/"

var migrations = []store.Migration{
	store.Buckets(messagesBucket, idsBucket, keysBucket, outboxBucket, indexBucket, sensorsBucket, eventsBucket, nodeBucket),
}

const numberBytes = 8

func numbered(prefix []byte, number uint64) []byte {
	return binary.BigEndian.AppendUint64(prefix[:len(prefix):len(prefix)], number)
}

// numberOf returns the number that a key or value ends with.
func numberOf(b []byte) uint64 { return binary.BigEndian.Uint64(b[len(b)-numberBytes:]) }

// seal encodes a record after its CRC-32, since bbolt checks none of its data.
func seal(record proto.Message) ([]byte, error) {
	sealed, err := proto.MarshalOptions{}.MarshalAppend(make([]byte, crc32.Size), record)
	if err != nil {
		return nil, err
	}
	binary.BigEndian.PutUint32(sealed, crc32.ChecksumIEEE(sealed[crc32.Size:]))
	return sealed, nil
}

func unseal(sealed []byte, record proto.Message) error {
	if len(sealed) < crc32.Size || binary.BigEndian.Uint32(sealed) != crc32.ChecksumIEEE(sealed[crc32.Size:]) ||
		proto.Unmarshal(sealed[crc32.Size:], record) != nil {
		return fmt.Errorf("%w (a %s is missing or fails its checksum)", store.ErrDamaged, proto.MessageName(record).Name())
	}
	return nil
}

func load(tx *bbolt.Tx, number uint64) (*larchv1.StoredMessage, error) {
	stored := new(larchv1.StoredMessage)
	return stored, unseal(tx.Bucket(messagesBucket).Get(numbered(nil, number)), stored)
}

// indexPrefix starts the index keys of one state under one filter. An empty peer
// and a nil port stand for any.
func indexPrefix(peer string, port *uint32, state larchv1.MessageState) []byte {
	prefix := append(binary.AppendUvarint(nil, uint64(len(peer))), peer...)
	if port == nil {
		return append(prefix, 0, byte(state))
	}
	return append(binary.AppendUvarint(prefix, uint64(*port)+1), byte(state))
}

// indexKeys lists a message under every filter that it meets, so that no page
// has to pass over messages that it does not return.
func indexKeys(m *larchv1.Message, number uint64) (keys [][]byte) {
	for _, peer := range []string{"", peerOf(m)} {
		for _, port := range []*uint32{nil, &m.Port} {
			keys = append(keys, numbered(indexPrefix(peer, port, m.GetState()), number))
		}
	}
	return keys
}

// sensorPrefix joins the first parts of a sensor's key, each ended by a zero.
func sensorPrefix(parts ...string) (prefix []byte) {
	for _, part := range parts {
		prefix = append(append(prefix, part...), 0)
	}
	return prefix
}

func sensorKeys(m *larchv1.Message, number uint64) (keys [][]byte) {
	if m.GetDirection() != larchv1.Direction_DIRECTION_IN {
		return nil
	}
	for _, reading := range m.GetReadings().GetValues() {
		keys = append(keys, numbered(sensorPrefix(m.GetProtocol(), m.GetFrom(), reading.GetName()), number))
	}
	return keys
}

// totals is what retention measures, and how far it has come.
type totals struct {
	// Messages counts those that have left the outbox, and Bytes their records
	// and all events.
	Messages, Bytes int64
	// Pruned is the newest event that was removed.
	Pruned position
}

func readTotals(tx *bbolt.Tx) (t totals, err error) {
	if record := tx.Bucket(nodeBucket).Get(totalsKey); record != nil {
		if _, err := binary.Decode(record, binary.BigEndian, &t); err != nil {
			return t, fmt.Errorf("%w (its totals: %w)", store.ErrDamaged, err)
		}
	}
	return t, nil
}

func (t totals) write(tx *bbolt.Tx) error {
	record, err := binary.Append(nil, binary.BigEndian, t)
	if err != nil {
		return err
	}
	return tx.Bucket(nodeBucket).Put(totalsKey, record)
}
