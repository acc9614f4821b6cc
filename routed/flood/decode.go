package flood

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"unicode/utf8"

	"github.com/larchmesh/larch/mesh/core"
)

// unreadableText is what the devices show for a text under another key.
const unreadableText = "<ENCRYPTED/CORRUPTED>"

type fields struct {
	Destination   string  `json:"destination"`
	Sender        string  `json:"sender"`
	ID            uint32  `json:"id"`
	Checksum      string  `json:"checksum"`
	Type          uint8   `json:"type"`
	Priority      uint8   `json:"priority"`
	MaxHop        *uint8  `json:"max_hop,omitempty"`
	InitialMaxHop *uint8  `json:"initial_max_hop,omitempty"`
	TTL           *uint16 `json:"ttl,omitempty"`
	AckedID       *uint32 `json:"acked_id,omitempty"`
	Path          string  `json:"path,omitempty"`
	Encrypted     *bool   `json:"encrypted,omitempty"`
	Text          *string `json:"text,omitempty"`
	UnreadableHex string  `json:"unreadable_hex,omitempty"`
}

func decode(data []byte, key string) (core.Decoded, error) {
	stream, err := newKeystream(cmp.Or(key, factoryKey))
	if err != nil {
		return core.Decoded{}, err
	}
	f, err := parse(data)
	if err != nil {
		return core.Decoded{}, err
	}
	out := fields{
		Destination: f.to.String(), Sender: f.from.String(), ID: f.id, Checksum: fmt.Sprintf("0x%04X", checksum(data[:8])),
		Type: uint8(f.kind), Priority: f.priority,
	}
	summary := fmt.Sprintf("%s to %s, id %d", f.from, f.to, f.id)
	if f.kind == kindSensor {
		out.TTL, summary = &f.ttl, fmt.Sprintf("%s, %d s left", summary, f.ttl)
	} else {
		out.MaxHop, summary = &f.maxHop, fmt.Sprintf("%s, max hop %d", summary, f.maxHop)
	}
	if f.kind.tellsHops() {
		out.InitialMaxHop = &f.initialMaxHop
	}
	switch {
	case f.kind == kindAck:
		out.AckedID, summary = &f.acked, fmt.Sprintf("%s, confirms %d", summary, f.acked)
	case f.kind == kindTraceReply:
		out.Path, summary = string(f.body), summary+": "+string(f.body)
	case f.kind.isMessage():
		text := string(stream.apply(f))
		if !utf8.ValidString(text) {
			text, out.UnreadableHex = unreadableText, hex.EncodeToString(f.body)
		}
		out.Encrypted, out.Text, summary = new(f.encrypted()), &text, fmt.Sprintf("%s: %q", summary, text)
	}
	var encoded bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false) // a path's "=>" should read as it is
	err = encoder.Encode(out)
	return core.Decoded{Kind: f.kind.String(), Summary: summary, Fields: bytes.TrimSpace(encoded.Bytes())}, err
}
