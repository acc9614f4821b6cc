package ll2

import (
	"encoding/hex"
	"encoding/json"
	"fmt"

	"github.com/larchmesh/larch/mesh/core"
)

type fields struct {
	TTL         uint8         `json:"ttl"`
	TotalLength int           `json:"total_length"`
	Sender      string        `json:"sender"`
	Receiver    string        `json:"receiver"`
	Sequence    uint8         `json:"sequence"`
	Source      string        `json:"source"`
	HopCount    uint8         `json:"hop_count"`
	Metric      uint8         `json:"metric"`
	Routes      []routeFields `json:"routes,omitzero"`
	Destination string        `json:"destination,omitempty"`
	Type        *uint8        `json:"type,omitempty"`
	MessageHex  *string       `json:"message_hex,omitempty"`
}

type routeFields struct {
	Destination string `json:"destination"`
	Distance    uint8  `json:"distance"`
	Metric      uint8  `json:"metric"`
}

// frameKind names a packet in statistics.
func (p packet) frameKind() string {
	switch {
	case !p.isTable():
		return "data"
	case len(p.table) == 0:
		return "hello"
	}
	return "table"
}

func decode(data []byte, _ string) (core.Decoded, error) {
	p, err := parse(data)
	if err != nil {
		return core.Decoded{}, err
	}
	out := fields{
		TTL: p.ttl, TotalLength: len(data), Sender: p.sender.String(), Receiver: p.receiver.String(),
		Sequence: p.sequence, Source: p.source.String(), HopCount: p.hops, Metric: p.metric,
	}
	decoded := core.Decoded{Kind: p.frameKind()}
	if p.isTable() {
		out.Routes = []routeFields{}
		for _, e := range p.table {
			out.Routes = append(out.Routes, routeFields{e.to.String(), e.distance, e.metric})
		}
		decoded.Summary = fmt.Sprintf("%s knows %d routes", p.sender, len(p.table))
	} else {
		out.Destination, out.Type, out.MessageHex = p.destination.String(), &p.kind, new(hex.EncodeToString([]byte(p.message)))
		decoded.Summary = fmt.Sprintf("%s to %s, now %s to %s, type %d: %q", p.source, p.destination, p.sender, p.receiver, p.kind, p.message)
	}
	decoded.Fields, err = json.Marshal(out)
	return decoded, err
}
