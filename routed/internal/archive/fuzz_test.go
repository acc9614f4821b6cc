package archive

import (
	"errors"
	"hash/crc32"
	"os"
	"slices"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/store"
)

// FuzzStoredEntries puts any entry into a store of sound structure, with a right
// checksum if asked, and then uses all of the store.
func FuzzStoredEntries(f *testing.F) {
	buckets := [][]byte{messagesBucket, idsBucket, keysBucket, outboxBucket, indexBucket, sensorsBucket, eventsBucket, nodeBucket, []byte("meta")}
	config, whole := testConfig(f), format1()
	config.Retention.Messages = 1 // so that a commit prunes
	edit := func(change func(*bbolt.Tx) error) error {
		must(0, os.WriteFile(config.Path, whole, 0o600))
		db := must(bbolt.Open(config.Path, 0o600, &bbolt.Options{NoSync: true}))
		defer db.Close()
		return db.Update(change)
	}
	must(0, edit(func(tx *bbolt.Tx) error {
		for i, name := range buckets {
			cursor := tx.Bucket(name).Cursor()
			for _, move := range []func() ([]byte, []byte){cursor.First, cursor.Next, cursor.Last} {
				key, value := move()
				f.Add(uint8(i), slices.Clone(key), slices.Clone(value), slices.Equal(name, messagesBucket) || slices.Equal(name, eventsBucket))
				f.Add(uint8(i), slices.Clone(key[:len(key)/2]), slices.Clone(value[:len(value)/2]), false)
			}
		}
		return nil
	}))

	f.Fuzz(func(t *testing.T, bucket uint8, key, value []byte, checksum bool) {
		name := buckets[int(bucket)%len(buckets)]
		if checksum && len(value) >= crc32.Size {
			value = slices.Concat(numbered(nil, uint64(crc32.ChecksumIEEE(value[crc32.Size:])))[numberBytes-crc32.Size:], value[crc32.Size:])
		}
		if edit(func(tx *bbolt.Tx) error { return tx.Bucket(name).Put(key, value) }) != nil {
			return
		}
		named := func(what string, err error) {
			_, refused := errors.AsType[*core.Refusal](err)
			if err != nil && !refused && !errors.Is(err, store.ErrDamaged) && !errors.Is(err, store.ErrNewerFormat) && !errors.Is(err, ErrOtherIdentity) {
				t.Errorf("%s fails without naming the damage: %v", what, err)
			}
		}
		a, err := Open(config)
		if named("Open", err); err != nil {
			return
		}
		defer func() { must(0, a.Abandon()) }()
		_, err = a.Outbox()
		named("Outbox", err)
		_, err = a.Link()
		named("Link", err)
		_, err = a.Get(string(key))
		named("Get", err)
		_, err = a.ByKey(string(key))
		named("ByKey", err)
		_, err = a.List(&larchv1.ListMessagesRequest{})
		named("List", err)
		_, err = a.Sensors(&larchv1.ListSensorsRequest{})
		named("Sensors", err)
		_, err = a.History(&larchv1.ListSensorValuesRequest{Address: "gauge", Name: "rain"})
		named("History", err)
		follower, err := a.Follow(oldestCursor, nil)
		if err == nil {
			_, _, err = follower.Next()
		}
		named("Follow", err)
		_, err = a.Commit(message("waits", "ridge", 0, delivered), nil)
		named("Commit", err)
	})
}
