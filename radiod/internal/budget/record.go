package budget

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/services/store"
)

// The file is two slots, written in turn and in place: a power cut can tear only
// one, and a full disk has room for both. A slot is one line, padded with spaces:
// the CRC-32 of its JSON in hex, a space, and the JSON. Later formats must keep
// this frame and the key "format".
const (
	format   = 1
	slotSize = 4096
	sumSize  = len("00000000 ")
)

var errDamaged = errors.New("it is damaged")

// A record is the budget at one instant.
type record struct {
	Format   int    `json:"format"`
	Sequence uint64 `json:"sequence"`
	// Saved is the monotonic clock's reading. The date plays no part.
	Saved mesh.Instant `json:"saved_ns"`
	// Open says that a trickle may have been sent that no record has.
	Open bool `json:"open,omitempty"`
	// Silence is what is left of the silent hour that follows a lost ledger.
	Silence time.Duration `json:"silence_ns,omitempty"`
	Bands   []bandRecord  `json:"bands,omitempty"`
}

type bandRecord struct {
	Name string `json:"name"`
	// Credit is airtime that may have been spent at any time after Saved.
	Credit time.Duration `json:"credit_ns,omitempty"`
	// Charges are oldest first.
	Charges []charge `json:"charges,omitempty"`
}

// A charge is the milliseconds from a transmission's end to Saved, rounded down,
// and its microseconds on air, rounded up.
type charge [2]int64

func newCharge(age, airtime time.Duration) charge {
	return charge{int64(age.Truncate(time.Millisecond) / time.Millisecond), int64((airtime + time.Microsecond - 1) / time.Microsecond)}
}

func (c charge) age() time.Duration     { return time.Duration(c[0]) * time.Millisecond }
func (c charge) airtime() time.Duration { return time.Duration(c[1]) * time.Microsecond }

// encode fills a slot, merging neighbouring charges until they fit. A merged
// charge has the later end, so it never counts for less.
func (r record) encode() ([]byte, error) {
	for grain := 2 * time.Second; grain < 8*time.Hour; grain *= 2 {
		body, err := json.Marshal(r)
		if err != nil {
			return nil, err
		}
		if room := slotSize - sumSize - 1; len(body) <= room {
			return fmt.Appendf(nil, "%08x %s%s\n", crc32.ChecksumIEEE(body), body, bytes.Repeat([]byte(" "), room-len(body))), nil
		}
		r = r.merged(grain)
	}
	return nil, fmt.Errorf("%d bands are too many to store", len(r.Bands))
}

// merged groups charges by the clock, not by age, so that saving again and again
// does not carry them ever later.
func (r record) merged(grain time.Duration) record {
	group := func(c charge) mesh.Instant { return r.Saved.Add(24*time.Hour-c.age()) / mesh.Instant(grain) }
	bands := make([]bandRecord, len(r.Bands))
	for i, band := range r.Bands {
		var charges []charge
		for _, c := range band.Charges {
			if n := len(charges); n > 0 && group(charges[n-1]) == group(c) {
				charges[n-1] = charge{c[0], charges[n-1][1] + c[1]}
			} else {
				charges = append(charges, c)
			}
		}
		bands[i] = bandRecord{Name: band.Name, Credit: band.Credit, Charges: charges}
	}
	r.Bands = bands
	return r
}

// decodeFile returns the newest whole record.
func decodeFile(file []byte) (record, error) {
	var whole []record
	for at := 0; at < 2*slotSize && at+slotSize <= len(file); at += slotSize {
		r, err := decodeSlot(file[at : at+slotSize])
		if errors.Is(err, store.ErrNewerFormat) {
			return record{}, err
		}
		if err == nil {
			whole = append(whole, r)
		}
	}
	switch {
	case len(whole) == 0:
		return record{}, errDamaged
	case len(whole) == 1:
		// The lost slot may have been the newer, with one more credit in it.
		whole[0].Open = true
	case whole[1].Sequence > whole[0].Sequence:
		return whole[1], nil
	}
	return whole[0], nil
}

func decodeSlot(slot []byte) (record, error) {
	body := bytes.TrimSpace(slot[sumSize:])
	var version struct {
		Format int `json:"format"`
	}
	if string(slot[:sumSize]) != fmt.Sprintf("%08x ", crc32.ChecksumIEEE(body)) || json.Unmarshal(body, &version) != nil {
		return record{}, errDamaged
	}
	if version.Format > format {
		return record{}, fmt.Errorf("%w (format %d; this one reads up to %d)", store.ErrNewerFormat, version.Format, format)
	}
	var r record
	if json.Unmarshal(body, &r) != nil || !r.plausible() {
		return record{}, errDamaged
	}
	return r, nil
}

func (r record) plausible() bool {
	const day = 24 * time.Hour
	within := func(n, least, most int64) bool { return least <= n && n <= most }
	ok := r.Format == format && r.Saved >= 0 && within(int64(r.Silence), 0, int64(day))
	for _, band := range r.Bands {
		ok = ok && within(int64(band.Credit), 0, int64(day))
		for _, c := range band.Charges {
			ok = ok && within(c[0], -day.Milliseconds(), day.Milliseconds()) && within(c[1], 0, day.Microseconds())
		}
	}
	return ok
}
