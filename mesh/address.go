package mesh

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// An Address names a node, in the one spelling that its protocol prints.
type Address string

// Destinations that are not a single node.
const (
	// Broadcast is the destination that means every node.
	Broadcast = "broadcast"
	// GroupPrefix and a group's name make the destination that means its members.
	GroupPrefix = "group:"
)

// ErrAddress marks text that is not an address of the protocol in use.
var ErrAddress = errors.New("not an address")

// An AddressFormat is the way that one protocol writes addresses.
type AddressFormat uint8

// The address formats.
const (
	Hex128   AddressFormat = iota // 32 hex digits
	Hex16                         // 0x0ABC
	Hex32                         // c0d3f00d
	Decimal8                      // 0 to 254
)

// Parse reads an address in either letter case, with or without 0x, colons
// and surrounding spaces, and returns its one spelling.
func (f AddressFormat) Parse(text string) (Address, error) {
	digits, hadPrefix := strings.CutPrefix(strings.ToLower(strings.TrimSpace(text)), "0x")
	digits = strings.ReplaceAll(digits, ":", "")
	if f == Decimal8 && !hadPrefix {
		n, err := strconv.ParseUint(digits, 10, 8)
		if err != nil || n == 255 {
			return "", f.refuse(text, "")
		}
		return f.Format(uint32(n)), nil
	}
	for _, r := range digits {
		if !strings.ContainsRune("0123456789abcdef", r) {
			return "", f.refuse(text, fmt.Sprintf(", and %q is not a hex digit", r))
		}
	}
	// Short 16-bit addresses are common ("0x1"); a short long one is a slip.
	fewest, most := f.hexDigits()
	if len(digits) < fewest || len(digits) > most {
		return "", f.refuse(text, fmt.Sprintf(", and it has %d", len(digits)))
	}
	if f == Hex128 {
		return Address(digits), nil
	}
	n, err := strconv.ParseUint(digits, 16, 32)
	if err != nil || (f == Decimal8 && n == 255) {
		return "", f.refuse(text, "")
	}
	return f.Format(uint32(n)), nil
}

// Format spells a numeric address. It is for every format but Hex128.
func (f AddressFormat) Format(n uint32) Address {
	switch f {
	case Hex16:
		return Address(fmt.Sprintf("0x%04X", n))
	case Decimal8:
		return Address(strconv.FormatUint(uint64(n), 10))
	default:
		return Address(fmt.Sprintf("%08x", n))
	}
}

// Number is the inverse of Format, and accepts whatever Parse does.
func (f AddressFormat) Number(text string) (uint32, error) {
	address, err := f.Parse(text)
	if err != nil {
		return 0, err
	}
	base := 16
	if f == Decimal8 {
		base = 10
	}
	n, err := strconv.ParseUint(strings.TrimPrefix(string(address), "0x"), base, 32)
	if err != nil {
		return 0, fmt.Errorf("%s does not fit 32 bits: %w", address, ErrAddress)
	}
	return uint32(n), nil
}

// ParseDestination reads an address, Broadcast or a group, and returns its one
// spelling. The all-ones address of the numeric formats means Broadcast.
func (f AddressFormat) ParseDestination(text string) (string, error) {
	lower := strings.ToLower(strings.TrimSpace(text))
	if name, ok := strings.CutPrefix(lower, GroupPrefix); ok {
		return GroupPrefix + strings.TrimSpace(name), nil
	}
	if lower == Broadcast {
		return Broadcast, nil
	}
	address, err := f.Parse(text)
	if address == "0xFFFF" || address == "ffffffff" {
		return Broadcast, nil
	}
	return string(address), err
}

// String says what an address looks like.
func (f AddressFormat) String() string {
	switch f {
	case Hex16:
		return "1 to 4 hex digits"
	case Hex32:
		return "8 hex digits"
	case Decimal8:
		return "a number from 0 to 254"
	default:
		return "32 hex digits"
	}
}

func (f AddressFormat) hexDigits() (fewest, most int) {
	switch f {
	case Hex16:
		return 1, 4
	case Hex32:
		return 8, 8
	case Decimal8:
		return 1, 2
	default:
		return 32, 32
	}
}

func (f AddressFormat) refuse(text, detail string) error {
	return fmt.Errorf("%.64q is %w: want %s%s", text, ErrAddress, f, detail)
}
