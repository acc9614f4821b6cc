package flood

import (
	"cmp"
	"encoding/binary"
	"slices"
	"strings"

	"github.com/larchmesh/larch/mesh/core"
)

// A memory is a saved map that forgets its oldest key when it is full. Each
// saved value is a version, an 8-byte serial number and the value itself.
type memory struct {
	prefix string
	limit  int
	values map[string][]byte
	keys   []string // oldest first
	serial uint64
}

func loadMemory(prefix string, limit int, saved map[string][]byte) *memory {
	m := &memory{prefix: prefix, limit: limit, values: make(map[string][]byte)}
	serials := make(map[string]uint64)
	for savedKey, value := range saved {
		if key, ok := strings.CutPrefix(savedKey, prefix); ok && len(value) >= 8 {
			serials[key], m.values[key], m.keys = binary.BigEndian.Uint64(value), value[8:], append(m.keys, key)
			m.serial = max(m.serial, serials[key]+1)
		}
	}
	slices.SortFunc(m.keys, func(a, b string) int { return cmp.Or(cmp.Compare(serials[a], serials[b]), cmp.Compare(a, b)) })
	return m
}

func (m *memory) get(key frameKey) (value []byte, known bool) {
	value, known = m.values[key.String()]
	return value, known
}

// saves returns what add will have to have on disk, and changes nothing.
func (m *memory) saves(key frameKey, value []byte) []core.Save {
	saves := []core.Save{save(m.prefix+key.String(), append(binary.BigEndian.AppendUint64(nil, m.serial), value...))}
	if len(m.keys) >= m.limit {
		saves = append(saves, core.Save{Key: m.prefix + m.keys[0]})
	}
	return saves
}

// add remembers a key that is not known yet.
func (m *memory) add(key frameKey, value []byte) {
	if len(m.keys) >= m.limit {
		delete(m.values, m.keys[0])
		m.keys = m.keys[1:]
	}
	m.values[key.String()], m.keys = value, append(m.keys, key.String())
	m.serial++
}

func (m *memory) remove(key frameKey) core.Save {
	spelled := key.String()
	delete(m.values, spelled)
	m.keys = slices.DeleteFunc(m.keys, func(other string) bool { return other == spelled })
	return core.Save{Key: m.prefix + spelled}
}
