package ll2

import (
	"math"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/envelope"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// The datagram types of port 0. Any other port is the type of the same number.
const (
	typeData     = 0
	typeChat     = 'c'
	typeReadings = 'r'
)

const (
	// chatPrefix is a message number and a channel. The devices' web page shows
	// only texts that start with such, and their console works either way.
	chatPrefix = "00c|"
	// expiryMark starts the last word of readings that expire, as in "@600".
	expiryMark    = "@"
	maxReadings   = 32
	maxExpirySecs = 365 * 24 * 3600
)

// packBody returns a message's datagram type and bytes, and the field they came from.
func (r *router) packBody(m *larchv1.Message) (kind uint8, message, field string, err error) {
	port := m.GetPort()
	switch {
	case port > math.MaxUint8:
		return 0, "", "", core.Refuse(core.Invalid, "port", "an ll2 port is a datagram type, 0 to 255, not %d", port)
	case m.GetReadings() != nil && port != 0:
		return 0, "", "", core.Refuse(core.Invalid, "port", "ll2 readings have a datagram type of their own, and so no port")
	case m.GetReadings() != nil:
		return typeReadings, formatReadings(m.GetReadings()), "readings", nil
	}
	if data, ok := m.GetBody().(*larchv1.Message_Data); ok {
		return uint8(port), string(data.Data), "data", nil
	}
	switch {
	case port != 0:
		return uint8(port), m.GetText(), "text", nil
	case r.settings.chatPrefix:
		return typeChat, chatPrefix + m.GetText(), "text", nil
	}
	return typeChat, m.GetText(), "text", nil
}

// unpackBody returns a message with a datagram's body and port.
func unpackBody(d datagram) *larchv1.Message {
	m := &larchv1.Message{Port: uint32(d.kind), Body: &larchv1.Message_Data{Data: []byte(d.message)}}
	if d.kind == typeReadings {
		if readings := parseReadings(d.message); readings != nil {
			return &larchv1.Message{Body: &larchv1.Message_Readings{Readings: readings}}
		}
	}
	switch text := d.message; {
	case d.kind == typeChat:
		if len(text) >= 4 && text[2:4] == "c|" && (text[:4] == chatPrefix || !printable(text[:2])) {
			text = text[4:]
		}
		if m.Port = 0; utf8.ValidString(text) {
			m.Body = &larchv1.Message_Text{Text: text}
		}
	case d.kind != typeData && printable(text):
		m.Body = &larchv1.Message_Text{Text: text}
	}
	return m
}

func printable(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) })
}

// formatReadings writes plain text, because the devices print every datagram
// on their consoles as it is.
func formatReadings(readings *larchv1.Readings) string {
	var words []string
	for _, reading := range readings.GetValues() {
		words = append(words, reading.GetName()+"="+strconv.FormatFloat(reading.GetValue(), 'g', -1, 64))
	}
	if seconds := readings.GetExpiresIn().GetSeconds(); seconds > 0 {
		words = append(words, expiryMark+strconv.FormatInt(seconds, 10))
	}
	return strings.Join(words, " ")
}

// parseReadings is the inverse of formatReadings, and returns nil for other text.
func parseReadings(text string) *larchv1.Readings {
	readings := new(larchv1.Readings)
	text, expiry, expires := strings.Cut(text, " "+expiryMark)
	if expires {
		seconds, err := strconv.ParseUint(expiry, 10, 32)
		if err != nil || seconds == 0 || seconds > maxExpirySecs {
			return nil
		}
		readings.ExpiresIn = durationpb.New(time.Duration(seconds) * time.Second)
	}
	for word := range strings.SplitSeq(text, " ") {
		name, digits, _ := strings.Cut(word, "=")
		value, err := strconv.ParseFloat(digits, 64)
		if err != nil || math.IsNaN(value) || math.IsInf(value, 0) || !envelope.ValidReadingName(name) || len(readings.Values) == maxReadings {
			return nil
		}
		readings.Values = append(readings.Values, &larchv1.Reading{Name: name, Value: value})
	}
	return readings
}
