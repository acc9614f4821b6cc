// Package envelope packs a message's body and port into bytes, for protocols
// that have no layout of their own for them.
//
// The first byte holds the kind of body in bits 0-1 (0 text, 1 data, 2 readings)
// and, in bit 2, whether a two-byte big-endian port follows. Bits 3-7 are zero
// here; a protocol may use them and must clear them before Open.
package envelope

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// MaxOverhead is the most bytes that an envelope adds to a body.
const MaxOverhead = 3

const (
	kindText = iota
	kindData
	kindReadings
	kindMask = 3
	hasPort  = 4
)

// ErrMalformed marks bytes that are not an envelope.
var ErrMalformed = errors.New("malformed envelope")

// Body returns a message's body as it goes on the air.
func Body(message *larchv1.Message) []byte {
	switch body := message.GetBody().(type) {
	case *larchv1.Message_Data:
		return body.Data
	case *larchv1.Message_Readings:
		return appendReadings(nil, body.Readings)
	default:
		return []byte(message.GetText())
	}
}

// Seal returns the envelope of a message's body and port.
func Seal(message *larchv1.Message) []byte {
	sealed := []byte{kindText}
	switch message.GetBody().(type) {
	case *larchv1.Message_Data:
		sealed[0] = kindData
	case *larchv1.Message_Readings:
		sealed[0] = kindReadings
	}
	if message.GetPort() != 0 {
		sealed[0] |= hasPort
		sealed = binary.BigEndian.AppendUint16(sealed, uint16(message.GetPort()))
	}
	return append(sealed, Body(message)...)
}

// Open returns a message with the envelope's body and port.
func Open(sealed []byte) (*larchv1.Message, error) {
	if len(sealed) == 0 || sealed[0]&^(kindMask|hasPort) != 0 {
		return nil, fmt.Errorf("%w: no known first byte", ErrMalformed)
	}
	message, body := new(larchv1.Message), sealed[1:]
	if sealed[0]&hasPort != 0 {
		if len(body) < 2 || binary.BigEndian.Uint16(body) == 0 {
			return nil, fmt.Errorf("%w: no port", ErrMalformed)
		}
		message.Port, body = uint32(binary.BigEndian.Uint16(body)), body[2:]
	}
	switch sealed[0] & kindMask {
	case kindText:
		if !utf8.Valid(body) {
			return nil, fmt.Errorf("%w: its text is not UTF-8", ErrMalformed)
		}
		message.Body = &larchv1.Message_Text{Text: string(body)}
	case kindData:
		message.Body = &larchv1.Message_Data{Data: slices.Clone(body)}
	case kindReadings:
		readings, err := parseReadings(body)
		if err != nil {
			return nil, err
		}
		message.Body = &larchv1.Message_Readings{Readings: readings}
	default:
		return nil, fmt.Errorf("%w: unknown kind of body", ErrMalformed)
	}
	return message, nil
}
