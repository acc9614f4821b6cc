package flood

import (
	"encoding/hex"
	"encoding/json"
	"reflect"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/reference"
)

type vector struct {
	Name, Kind, Key, Hex string
	Input                struct {
		Node, Action, Destination, Text string
		Priority, TTL                   int
		MaxHop                          *uint32 `json:"max_hop"`
		Wack                            bool
		ReceivedHex                     string `json:"received_hex"`
		SNR                             float64
	}
	Fields  map[string]any
	DelayMS int `json:"delay_ms"`
}

func (v vector) play(b *bench) {
	in := v.Input
	m := text(in.Destination, in.Text, in.Wack)
	if m.HopLimit = in.MaxHop; in.Priority == 1 {
		m.Priority = larchv1.Priority_PRIORITY_HIGH
	}
	switch in.Action {
	case "text":
		b.send(m)
	case "sensor":
		readings := parseReadings(in.Text)
		readings.ExpiresIn = durationpb.New(time.Duration(in.TTL) * time.Second)
		m.Body = &larchv1.Message_Readings{Readings: readings}
		b.send(m)
	case "traceroute":
		b.step(core.Call{Request: &larchv1.TracerouteRequest{To: in.Destination, HopLimit: in.MaxHop, Urgent: in.Priority == 1}})
	default:
		data, _ := hex.DecodeString(in.ReceivedHex)
		b.hearBytes(data, in.SNR)
	}
	b.run(7 * time.Second)
}

func TestDevicesVectors(t *testing.T) {
	var file struct{ Cases []vector }
	if err := json.Unmarshal(reference.Read(t, "vectors/flood.json"), &file); err != nil || len(file.Cases) == 0 {
		t.Fatalf("%d cases, %v", len(file.Cases), err)
	}
	for _, v := range file.Cases {
		t.Run(v.Name, func(t *testing.T) {
			b := newBench(t, mesh.Address(v.Input.Node), "--flood-key="+v.Key)
			v.play(b)
			if v.Kind == "silent" {
				if len(b.sent)+len(b.inbox) > 0 {
					t.Fatalf("sent %v and received %v", b.sent, b.inbox)
				}
				return
			}
			want, _ := hex.DecodeString(v.Hex)
			decoded, err := decode(want, v.Key)
			var fields map[string]any
			if err != nil || json.Unmarshal(decoded.Fields, &fields) != nil || !reflect.DeepEqual(fields, v.Fields) {
				t.Errorf("decoded %s, %v; want %v", decoded.Fields, err, v.Fields)
			}
			at := slices.IndexFunc(b.sent, func(f sentFrame) bool { return f.data[10] == want[10] })
			if at < 0 {
				t.Fatalf("sent no frame of type %d", want[10])
			}
			got := b.sent[at]
			if v.Kind != "relay" { // a new frame's id is random
				got.id = uint32(v.Fields["id"].(float64))
				got.data = slices.Concat(got.encode()[:10], got.data[10:])
			}
			if delay := time.Duration(v.DelayMS) * time.Millisecond; hex.EncodeToString(got.data) != v.Hex || got.at != delay {
				t.Errorf("sent %x after %s, want %s after %s", got.data, got.at, v.Hex, delay)
			}
		})
	}
}
