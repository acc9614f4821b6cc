package directory

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/locate"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const root = 0x1234

func identity(n uint32) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(binary.BigEndian.AppendUint32(make([]byte, ed25519.SeedSize-4), n))
}

func recordOf(n, sequence uint32) locate.Record {
	return locate.Sign(identity(n), sequence, root, "\x02")
}

// A bench plays the router of node 0, and signs what it is asked to.
type bench struct {
	core.Directory
	now, wake mesh.Instant
	path      locate.Path
	size      uint32
	saves     map[string][]byte
	said      []*larchv1.DirectoryOutput
}

func newBench(keys locate.Range) *bench {
	b := &bench{now: 1, path: "\x01", size: 10, saves: make(map[string][]byte)}
	b.start(keys, false)
	return b
}

func (b *bench) start(keys locate.Range, returning bool) {
	var saved []core.Save
	for _, key := range slices.Sorted(maps.Keys(b.saves)) {
		saved = append(saved, core.Save{Key: key, Value: b.saves[key]})
	}
	b.Directory = New(core.DirectoryConfig{Rand: rand.New(rand.NewPCG(1, 2)), Saved: saved})
	b.place(keys, returning)
}

func (b *bench) step(event core.Event) {
	out := b.Step(b.now, event)
	b.wake, b.said = out.Wake, append(b.said, out.Router...)
	for _, save := range out.Saves {
		if b.saves[save.Key] = save.Value; save.Value == nil {
			delete(b.saves, save.Key)
		}
	}
	for _, word := range out.Router {
		if sign := word.GetSign(); sign != nil {
			b.see(locate.Sign(identity(0), sign.GetSequence(), root, b.path).Bytes, 0, 0)
		}
	}
}

func (b *bench) tell(input *larchv1.DirectoryInput) { b.step(core.ToDirectory{Input: input}) }

func (b *bench) place(keys locate.Range, returning bool) {
	b.tell(&larchv1.DirectoryInput{Kind: &larchv1.DirectoryInput_Position{Position: &larchv1.DirectoryPosition{
		PublicKey: identity(0)[ed25519.SeedSize:], Placed: true, Root: root, Path: []byte(b.path), TreeSize: b.size, Returning: returning,
		OwnKeys: &larchv1.KeyRange{Start: keys.Start, End: keys.End}, HopTime: durationpb.New(time.Second / 2), Pace: durationpb.New(3 * time.Second),
	}}})
}

func (b *bench) see(record []byte, keep uint32, age time.Duration) {
	b.tell(&larchv1.DirectoryInput{Kind: &larchv1.DirectoryInput_Record{Record: &larchv1.RecordSeen{Record: record, KeepReplicas: keep, Age: durationpb.New(age)}}})
}

func (b *bench) wait(d time.Duration) {
	end := b.now.Add(d)
	for b.wake <= end {
		b.now = max(b.now, b.wake)
		b.step(core.Wake{})
	}
	b.now = end
}

// query returns the record that a passing LOOKUP for node n gets.
func (b *bench) query(n, beat uint32) []byte {
	target := recordOf(n, 1).ID().Target()
	b.said = nil
	b.tell(&larchv1.DirectoryInput{Kind: &larchv1.DirectoryInput_Query{Query: &larchv1.LookupQuery{Id: 7, Target: target[:], Beat: beat, Last: true}}})
	return words(b, (*larchv1.DirectoryOutput).GetAnswer)[0].GetRecord()
}

func (b *bench) resolve(n uint32) {
	id := recordOf(n, 1).ID()
	b.tell(&larchv1.DirectoryInput{Kind: &larchv1.DirectoryInput_Resolve{Resolve: &larchv1.ResolveRequest{Address: id[:]}}})
}

// words returns what the directory has said of one kind, and forgets all that it said.
func words[T any](b *bench, get func(*larchv1.DirectoryOutput) *T) (found []*T) {
	for _, word := range b.said {
		if part := get(word); part != nil {
			found = append(found, part)
		}
	}
	b.said = nil
	return found
}

// published returns the sequence and replicas of each PUBLISH of node n.
func (b *bench) published(n uint32) (all [][2]uint32) {
	for _, publish := range words(b, (*larchv1.DirectoryOutput).GetPublish) {
		if record, _ := locate.ParseRecord(publish.GetRecord()); record.ID() == recordOf(n, 1).ID() {
			all = append(all, [2]uint32{record.Sequence, publish.GetReplicas()})
		}
	}
	return all
}

func TestANodePublishesOnceSettledOnMovingAndToRefresh(t *testing.T) {
	b := newBench(locate.Range{})
	expect := func(wait time.Duration, want ...[2]uint32) {
		t.Helper()
		if b.wait(wait); !slices.Equal(b.published(0), want) {
			t.Fatalf("at %.0f s it has not published just %v", b.now.Seconds(), want)
		}
	}
	expect(5 * time.Second)
	expect(time.Minute, [2]uint32{1, 7})
	b.start(locate.Range{}, false)
	expect(time.Hour)
	b.path = "\x03"
	b.place(locate.Range{}, false)
	expect(time.Minute, [2]uint32{2, 7})
	expect(5 * time.Hour)
	expect(3*time.Hour, [2]uint32{3, 7})
}

func TestALostSequenceIsRecoveredFromTheReplicas(t *testing.T) {
	b := newBench(locate.Range{})
	b.start(locate.Range{}, true)
	if lookups := words(b, (*larchv1.DirectoryOutput).GetLookup); len(lookups) != 1 {
		t.Fatalf("it looks itself up %d times", len(lookups))
	}
	b.see(recordOf(0, 41).Bytes, 0, 0)
	if b.wait(time.Minute); !slices.Equal(b.published(0), [][2]uint32{{42, 7}}) {
		t.Error("it does not publish above its old record")
	}
}

func TestOnlyANewerSignedRecordCounts(t *testing.T) {
	b := newBench(locate.Keyspace())
	forged := bytes.Clone(recordOf(1, 9).Bytes)
	forged[ed25519.PublicKeySize+3] ^= 0x10
	for _, record := range [][]byte{recordOf(1, 4).Bytes, recordOf(1, 5).Bytes, recordOf(1, 4).Bytes, forged, {1, 2, 3}} {
		b.see(record, 1, 0)
	}
	b.start(locate.Keyspace(), false)
	if !bytes.Equal(b.query(1, 4), recordOf(1, 5).Bytes) || b.query(1, 5) != nil {
		t.Error("after a restart it does not answer with sequence 5, or does so when asked to beat it")
	}
	b.said = nil
	b.see(recordOf(1, 6).Bytes, 1, 0)
	if late := words(b, (*larchv1.DirectoryOutput).GetAnswer); len(late) != 1 || !bytes.Equal(late[0].GetRecord(), recordOf(1, 6).Bytes) {
		t.Errorf("the missed lookup is answered with %v", late)
	}
}

func TestARecordOfAnotherTreeHidesNoNode(t *testing.T) {
	b := newBench(locate.Keyspace())
	elsewhere := locate.Sign(identity(1), 9, root+1, "").Bytes
	for _, record := range [][]byte{elsewhere, recordOf(1, 2).Bytes, elsewhere} {
		b.see(record, 1, 0)
	}
	if !bytes.Equal(b.query(1, 0), recordOf(1, 2).Bytes) {
		t.Error("it does not answer with the record of its own tree")
	}
}

func TestRecordsExpireByTheirAgeAndNotByReplay(t *testing.T) {
	b := newBench(locate.Keyspace())
	b.see(recordOf(1, 1).Bytes, 1, 2*time.Hour)
	b.wait(9 * time.Hour)
	if b.see(recordOf(1, 1).Bytes, 1, 0); b.query(1, 0) == nil {
		t.Fatal("it expired after 11 hours")
	}
	if b.wait(61 * time.Minute); b.query(1, 0) != nil || b.saves[entryKeyPrefix+string(recordOf(1, 1).ID().Address())] != nil {
		t.Error("it outlived 12 hours")
	}
}

// No signature covers the age, so anyone can send a record ahead with a false one.
func TestAFalseAgeDoesNotExpireARecordBeforeItsRefresh(t *testing.T) {
	for hours := range time.Duration(13) {
		b := newBench(locate.Keyspace())
		b.see(recordOf(1, 1).Bytes, 1, hours*time.Hour)
		b.wait(20 * time.Minute)
		b.see(recordOf(1, 1).Bytes, 1, 0)
		b.start(locate.Keyspace(), false)
		if b.wait(shortestRefresh); b.query(1, 0) == nil {
			t.Errorf("after a copy that claimed %d hours, it is gone before its refresh", hours)
		}
		if b.wait(4 * time.Hour); b.query(1, 0) != nil {
			t.Errorf("after a copy that claimed %d hours, it outlives 12", hours)
		}
	}
}

func TestAFalseSizeLeavesNoLookupResting(t *testing.T) {
	b := newBench(locate.Range{})
	b.size = 2_000_000
	b.place(locate.Range{}, false)
	b.resolve(1)
	b.wait(10 * time.Minute)
	b.size = 10
	b.place(locate.Range{}, false)
	b.said = nil
	if b.resolve(1); len(words(b, (*larchv1.DirectoryOutput).GetLookup)) != 1 {
		t.Error("it does not look the node up again")
	}
}

func TestOnlyTheReplicaWhoseKeyLeftIsMoved(t *testing.T) {
	target := recordOf(1, 1).ID().Target()
	b := newBench(locate.Keyspace())
	b.see(recordOf(1, 1).Bytes, 0b110, 0)
	b.place(locate.Range{Start: uint64(target.Key(1)), End: uint64(target.Key(1)) + 1}, false)
	if b.wait(time.Minute); b.published(1) != nil {
		t.Error("it moves without a hold-down")
	}
	if b.wait(time.Hour); !slices.Equal(b.published(1), [][2]uint32{{1, 0b100}}) || b.query(1, 0) == nil {
		t.Error("it does not move just replica 2, and go on answering")
	}
}

func TestALookupTriesEachReplicaAndThenRests(t *testing.T) {
	b := newBench(locate.Range{})
	b.wait(time.Minute)
	b.resolve(1)
	for replica := range uint32(locate.Replicas) {
		lookups := words(b, (*larchv1.DirectoryOutput).GetLookup)
		if len(lookups) != 1 || lookups[0].GetReplica() != replica {
			t.Fatalf("it asks %v, want replica %d", lookups, replica)
		}
		if replica == 1 {
			b.wait(41 * time.Second) // this one never answers
			continue
		}
		b.tell(&larchv1.DirectoryInput{Kind: &larchv1.DirectoryInput_Missed{Missed: &larchv1.LookupMissed{Id: lookups[0].GetId()}}})
	}
	b.resolve(1)
	b.see(recordOf(1, 1).Bytes, 0, 0)
	if said := len(b.said); !slices.EqualFunc(words(b, (*larchv1.DirectoryOutput).GetResolved), []bool{false, false, true},
		func(r *larchv1.Resolution, found bool) bool { return found == (r.GetRecord() != nil) }) || said != 3 {
		t.Error("want a miss, a second without asking, and then the record unasked")
	}
}

func TestMadeUpNodesPushOutNoReplica(t *testing.T) {
	b := newBench(locate.Keyspace())
	b.see(recordOf(1, 1).Bytes, 1, 0)
	for n := range uint32(maxEntries + 100) {
		b.see(recordOf(n+2, 1).Bytes, 7, 0)
	}
	if entries := len(b.Status(b.now).GetEntries()); entries != maxEntries || len(b.saves) != maxKept || b.query(1, 0) == nil {
		t.Errorf("it holds %d records, %d of them on disk", entries, len(b.saves))
	}
}

// A changed record would keep the true one of the same sequence out.
func TestAStoredRecordThatHasChangedIsForgotten(t *testing.T) {
	b := newBench(locate.Keyspace())
	genuine := recordOf(1, 1)
	b.see(genuine.Bytes, 7, 0)
	stored := b.saves[entryKeyPrefix+string(genuine.ID().Address())]
	stored[len(stored)-1] ^= 1
	b.start(locate.Keyspace(), true)
	if b.see(genuine.Bytes, 7, 0); !bytes.Equal(b.query(1, 0), genuine.Bytes) {
		t.Errorf("it serves %x", b.query(1, 0))
	}
}

// FuzzRecords gives the directory a record from the air, and another from its disk.
func FuzzRecords(f *testing.F) {
	seeds := newBench(locate.Keyspace())
	seeds.wait(time.Minute)
	f.Add(recordOf(1, 1).Bytes, uint32(7), int64(0), seeds.saves[ownKey])
	f.Add(recordOf(0, 1<<32-1).Bytes, uint32(1), int64(-1), seeds.saves[entryKeyPrefix+string(recordOf(0, 1).ID().Address())])
	f.Fuzz(func(t *testing.T, record []byte, keep uint32, age int64, saved []byte) {
		b := newBench(locate.Range{End: 1 << 31})
		b.see(record, keep, time.Duration(age))
		b.wait(10 * time.Minute)
		parsed, err := locate.ParseRecord(record)
		for _, entry := range b.Status(b.now).GetEntries() {
			if entry.GetAddress() != string(recordOf(0, 1).ID().Address()) && (err != nil || !parsed.Verify(nil)) {
				t.Fatalf("it believes %v", entry)
			}
		}

		b.saves[ownKey], b.saves[entryKeyPrefix] = saved, saved
		b.start(locate.Range{End: 1 << 31}, true)
		if b.wait(10 * time.Minute); !b.Status(b.now).GetPublished() {
			t.Errorf("it has not published: %v", b.Status(b.now))
		}
	})
}
