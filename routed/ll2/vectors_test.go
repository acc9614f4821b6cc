package ll2

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/envelope"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/reference"
)

type vector struct {
	Name, Hex string
	Quirk     bool
	Input     struct {
		Node  string
		Steps []struct {
			Op, Hex, Destination string
			Type                 uint32
			MessageHex           string `json:"message_hex"`
			Hold                 bool
		}
	}
	Fields map[string]any
	Expect struct {
		Transmitted, Delivered []string
		Routes                 []struct {
			Destination      string
			NextHop          string `json:"next_hop"`
			Distance, Metric int
		}
	}
}

func unhex(text string) []byte {
	data, _ := hex.DecodeString(text)
	return data
}

func (v vector) play(t *testing.T) *bench {
	self, _ := parseAddress(v.Input.Node)
	b := newBench(t, self, noTables)
	for _, step := range v.Input.Steps {
		switch step.Op {
		case "receive":
			b.step(core.Heard{Data: unhex(step.Hex)})
		case "advertise":
			b.advertise()
		case "send":
			m := text(step.Destination, string(unhex(step.MessageHex)))
			if step.Type != typeChat {
				m.Port = step.Type
			}
			b.send(m)
		}
		if !step.Hold {
			b.run(5 * time.Second)
		}
	}
	return b
}

// soundOutcomes say what Larch does where the original is at fault.
var soundOutcomes = map[string]func(*bench) bool{
	"queued_frames_share_a_sequence": func(b *bench) bool { return len(b.sent) == 2 && b.sent[1].sequence == 1 },
	"no_route_bounces_to_sender":     func(b *bench) bool { return len(b.sent) == 0 && len(b.router.routes.list) == 1 },
	"unknown_distance_is_advertised": func(b *bench) bool { return len(b.sent) == 1 && len(b.sent[0].table) == 1 },
	"unknown_distance_wraps_to_zero": func(b *bench) bool { return strings.Contains(b.routes(), "26a8f7dd 26a8f7dd 1 31") },
}

func TestDevicesVectors(t *testing.T) {
	var file struct{ Cases []vector }
	if err := json.Unmarshal(reference.Read(t, "vectors/ll2.json"), &file); err != nil || len(file.Cases) == 0 {
		t.Fatalf("%d cases, %v", len(file.Cases), err)
	}
	for _, v := range file.Cases {
		t.Run(v.Name, func(t *testing.T) {
			if v.Hex != "" {
				decoded, err := decode(unhex(v.Hex), "")
				var fields map[string]any
				if err != nil || json.Unmarshal(decoded.Fields, &fields) != nil || !reflect.DeepEqual(fields, v.Fields) {
					t.Errorf("decoded %s, %v; want %v", decoded.Fields, err, v.Fields)
				}
			}
			b := v.play(t)
			if v.Quirk {
				if sound := soundOutcomes[v.Name]; sound == nil || !sound(b) {
					t.Errorf("sent %v with routes %s", b.sent, b.routes())
				}
				return
			}
			if !slices.EqualFunc(b.sent, v.Expect.Transmitted, func(p sentPacket, want string) bool { return hex.EncodeToString(p.data) == want }) {
				t.Errorf("sent %v, want %v", b.sent, v.Expect.Transmitted)
			}
			if !slices.EqualFunc(b.inbox, v.Expect.Delivered, func(m *larchv1.Message, want string) bool {
				return m.GetFrom() == want[22:30] && hex.EncodeToString(envelope.Body(m)) == want[44:]
			}) {
				t.Errorf("inbox %v, want %v", b.inbox, v.Expect.Delivered)
			}
			var routes []string
			for _, r := range v.Expect.Routes {
				routes = append(routes, fmt.Sprintf("%s %s %d %d", r.Destination, r.NextHop, r.Distance, r.Metric))
			}
			if want := strings.Join(routes, "; "); b.routes() != want {
				t.Errorf("routes %s, want %s", b.routes(), want)
			}
		})
	}
}
