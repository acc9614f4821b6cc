package mesher

import (
	"encoding/json"
	"math/bits"
)

// A codec walks a frame's fields in either direction, so that each layout is
// written down once.
type codec struct {
	writing bool
	data    []byte // written so far, or left to read
	problem string // the first thing wrong with what was read
}

func (c *codec) require(ok bool, problem string) {
	if !ok && c.problem == "" {
		c.problem = problem
	}
}

func (c *codec) u8(v *uint8) {
	switch {
	case c.writing:
		c.data = append(c.data, *v)
	case len(c.data) == 0:
		c.require(false, "too few bytes")
	default:
		*v, c.data = c.data[0], c.data[1:]
	}
}

func (c *codec) u16(v *uint16) {
	low, high := uint8(*v), uint8(*v>>8)
	c.u8(&low)
	c.u8(&high)
	*v = uint16(high)<<8 | uint16(low)
}

func (c *codec) u32(v *uint32) {
	low, high := uint16(*v), uint16(*v>>16)
	c.u16(&low)
	c.u16(&high)
	*v = uint32(high)<<16 | uint32(low)
}

// address is any 16 bits; node is the address of a single node.
func (c *codec) address(v *Node) { c.u16((*uint16)(v)) }

func (c *codec) node(v *Node) {
	c.address(v)
	c.require(v.Valid(), "a reserved address in place of a node's")
}

// count walks the length of a list, and sizes the list when reading.
func count[S ~[]E, E any](c *codec, list *S) {
	n := uint8(len(*list))
	if c.u8(&n); !c.writing && n > 0 {
		*list = make(S, n)
	}
}

func (c *codec) bytes(v []byte) {
	for i := range v {
		c.u8(&v[i])
	}
}

func (c *codec) slots(v *Slots, most int) {
	count(c, v)
	c.bytes(*v)
	c.require(len(*v) <= most, "too long a list of slots")
	for _, slot := range *v {
		c.require(slot != NoSlot, "slot 255")
	}
}

// Slots is a list of slot numbers.
type Slots []uint8

// MarshalJSON writes numbers, where a plain byte slice would give base64.
func (s Slots) MarshalJSON() ([]byte, error) {
	numbers := make([]int, len(s))
	for i, slot := range s {
		numbers[i] = int(slot)
	}
	return json.Marshal(numbers)
}

// A Bitmap is a set of slots. Slot 0 is the lowest bit of the first byte.
type Bitmap [32]byte

// Has reports whether slot is in the set.
func (b *Bitmap) Has(slot uint8) bool { return b[slot/8]&(1<<(slot%8)) != 0 }

// Add puts slots in the set.
func (b *Bitmap) Add(slots ...uint8) {
	for _, slot := range slots {
		b[slot/8] |= 1 << (slot % 8)
	}
}

// Len returns the number of slots in the set.
func (b *Bitmap) Len() (n int) {
	for _, eight := range b {
		n += bits.OnesCount8(eight)
	}
	return n
}

// MarshalJSON lists the slots in the set.
func (b *Bitmap) MarshalJSON() ([]byte, error) {
	var slots Slots
	for slot := range uint8(MaxSlots) {
		if b.Has(slot) {
			slots = append(slots, slot)
		}
	}
	return slots.MarshalJSON()
}
