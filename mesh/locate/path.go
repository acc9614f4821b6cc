package locate

import (
	"strconv"
	"strings"
)

const (
	// MaxSlot is the highest of a parent's child slots, which start at 1.
	MaxSlot = 15
	// MaxDepth keeps a path within 40 bytes on the air.
	MaxDepth = 79
)

// A Path is a tree address: the child slot taken at each level below the root,
// one a byte. The root's is empty.
type Path string

// Child returns the path of the child in a slot.
func (p Path) Child(slot uint8) Path { return p + Path([]byte{slot}) }

// Within reports whether p is top or lies below it.
func (p Path) Within(top Path) bool { return strings.HasPrefix(string(p), string(top)) }

// Distance returns the number of tree edges between two paths.
func (p Path) Distance(q Path) int {
	shared := 0
	for shared < len(p) && shared < len(q) && p[shared] == q[shared] {
		shared++
	}
	return len(p) + len(q) - 2*shared
}

// String returns the path as in "/3/1". The root is "/".
func (p Path) String() string {
	if p == "" {
		return "/"
	}
	var text []byte
	for _, slot := range []byte(p) {
		text = strconv.AppendInt(append(text, '/'), int64(slot), 10)
	}
	return string(text)
}

// Append adds the path's form on the air: four bits a slot, high bits first,
// ended by a zero and padded with another.
func (p Path) Append(b []byte) []byte {
	for ; len(p) >= 2; p = p[2:] {
		b = append(b, p[0]<<4|p[1])
	}
	if len(p) == 1 {
		return append(b, p[0]<<4)
	}
	return append(b, 0)
}

// CutPath reads a path from the start of b, and returns what follows it.
func CutPath(b []byte) (path Path, rest []byte, ok bool) {
	var slots [MaxDepth + 1]byte
	for i := 0; i < len(b) && 2*i < len(slots); i++ {
		slots[2*i], slots[2*i+1] = b[i]>>4, b[i]&0xF
		switch {
		case slots[2*i] == 0:
			return Path(slots[:2*i]), b[i+1:], b[i] == 0
		case slots[2*i+1] == 0:
			return Path(slots[:2*i+1]), b[i+1:], true
		}
	}
	return "", nil, false
}
