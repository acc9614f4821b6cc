package hub

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/larchmesh/larch/mesh/core"
)

// decode explains a bare packet, or a LoRa frame and the packets in it.
func decode(data []byte, _ string) (core.Decoded, error) {
	f, err := parseFrame(data)
	if errors.Is(err, errForeign) {
		p, err := parseBare(data)
		if err != nil {
			return core.Decoded{}, err
		}
		fields, err := p.fields()
		return core.Decoded{Kind: p.label(), Summary: p.summary(), Fields: fields}, err
	}
	if err != nil {
		return core.Decoded{}, err
	}
	link := struct {
		Link    string            `json:"link"`
		Network uint8             `json:"network"`
		From    uint8             `json:"from"`
		To      uint8             `json:"to"`
		Serial  uint8             `json:"transmission_id"`
		Packets []json.RawMessage `json:"packets,omitempty"`
	}{[...]string{"tree", "guest", "casual", "ack"}[f.kind-frameTree], f.network, f.from, f.to, f.serial, nil}
	kind, what := "ack", fmt.Sprintf("ack of transmission %d", f.serial)
	if f.kind != frameAck {
		kind, what = f.packets[0].label(), f.packets[0].summary()
	}
	if len(f.packets) > 1 {
		what += fmt.Sprintf(", and %d more", len(f.packets)-1)
	}
	for _, p := range f.packets {
		fields, err := p.fields()
		if err != nil {
			return core.Decoded{}, err
		}
		link.Packets = append(link.Packets, fields)
	}
	fields, err := json.Marshal(link)
	return core.Decoded{Kind: kind, Summary: fmt.Sprintf("%d > %d: %s", f.from, f.to, what), Fields: fields}, err
}

func (p packet) summary() string {
	to := fmt.Sprintf("node %d", p.receiver())
	switch {
	case p.receiver() == nobody && p.group():
		to = "all"
	case p.receiver() == nobody:
		to = "discovery"
	case p.group():
		to = fmt.Sprintf("group %d", p.receiver())
	}
	switch p.kind() {
	case typeCommand:
		return fmt.Sprintf("packet %d of command %d from node %d to %s", p.number(), p.messageID(), p.origin(), to)
	case typeRegistration:
		b := unpack[registration](p)
		return fmt.Sprintf("%s to %s: id %d, temporary id %08x", p.label(), to, b.ID, b.Temp)
	case typeError:
		return fmt.Sprintf("error to %s: %s", to, unpack[failure](p))
	case typeConnection:
		return p.label() + " of " + to
	case typePing:
		if b := unpack[ping](p); b.Response {
			return fmt.Sprintf("answer to ping %d from node %d to %s", b.ID, b.Sender, to)
		}
	}
	return p.label() + " to " + to
}

// fields returns a JSON object of the header and the body.
func (p packet) fields() (json.RawMessage, error) {
	body, err := p.bodyFields()
	if err != nil {
		return nil, err
	}
	return fmt.Appendf(nil, `{"version":%d,"receiver":%d,"type":%d,"group":%t,"group_ascending":%t,%s`,
		p[0], p.receiver(), p.kind(), p.group(), p.ascending(), body[1:]), nil
}

func (p packet) bodyFields() ([]byte, error) {
	switch p.kind() {
	case typeCommand:
		first, parameters := "", p[commandHeader:]
		if p.number() == 0 {
			first, parameters = fmt.Sprintf(`"command":%d,"total_packets":%d,`, parameters[0], p.total()), parameters[firstExtras:]
		}
		return fmt.Appendf(nil, `{"packet_number":%d,"origin":%d,"message_id":%d,%s"parameters_hex":"%x"}`,
			p.number(), p.origin(), p.messageID(), first, parameters), nil
	case typeRegistration:
		return json.Marshal(unpack[registration](p))
	case typePing:
		return json.Marshal(unpack[ping](p))
	case typeMembership:
		b := unpack[membership](p)
		return json.Marshal(struct {
			membership
			Name string `json:"name,omitempty"`
		}{b, b.name()})
	case typeError:
		b := unpack[failure](p)
		return json.Marshal(struct {
			failure
			Original string `json:"original_hex"`
		}{b, hex.EncodeToString(b.Original[:])})
	case typeConnection:
		return json.Marshal(unpack[connection](p))
	case typeReceipt:
		return json.Marshal(unpack[receipt](p))
	case typePlace:
		return json.Marshal(unpack[place](p))
	default:
		b := unpack[trace](p)
		return json.Marshal(struct {
			trace
			Hops []traceHop `json:"hops"`
		}{b, b.Hops[:b.Count]})
	}
}

func (m membership) name() string {
	return strings.ToValidUTF8(string(bytes.TrimRight(m.Name[:], "\x00")), "?")
}
