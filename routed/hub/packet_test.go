package hub

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"

	"github.com/larchmesh/larch/mesh/envelope"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/reference"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func fromJSON[T any](data []byte) (value T) {
	err := json.Unmarshal(data, &value)
	return must(value, err)
}

// encodeFields builds packets from the names that decode prints.
func encodeFields(fields []byte) []packet {
	f := fromJSON[struct {
		Receiver, Command, Origin uint8
		Type                      packetType
		Group                     bool
		Ascending                 bool   `json:"group_ascending"`
		MessageID                 uint16 `json:"message_id"`
		Parameters                string `json:"parameters_hex"`
		Original                  string `json:"original_hex"`
	}](fields)
	switch f.Type {
	case typeRegistration:
		return []packet{pack(f.Receiver, fromJSON[registration](fields))}
	case typePing:
		return []packet{pack(f.Receiver, fromJSON[ping](fields))}
	case typeMembership:
		return []packet{pack(f.Receiver, fromJSON[membership](fields))}
	case typeConnection:
		return []packet{pack(f.Receiver, fromJSON[connection](fields))}
	case typeError:
		b := fromJSON[failure](fields)
		copy(b.Original[:], must(hex.DecodeString(f.Original)))
		return []packet{pack(f.Receiver, b)}
	}
	c := command{receiver: f.Receiver, origin: f.Origin, id: f.MessageID, code: f.Command, parameters: must(hex.DecodeString(f.Parameters))}
	if f.Group {
		c.flags |= flagGroup
	}
	if f.Ascending {
		c.flags |= flagAscending
	}
	return c.packets()
}

func TestPacketsMatchTheOriginalImplementation(t *testing.T) {
	vectors := fromJSON[struct {
		Cases []struct {
			Name   string
			Fields json.RawMessage
			Hex    []string
		}
	}](reference.Read(t, "vectors/hubtree.json"))
	if len(vectors.Cases) == 0 {
		t.Fatal("no cases")
	}
	for _, test := range vectors.Cases {
		t.Run(test.Name, func(t *testing.T) {
			var encoded []string
			for _, p := range encodeFields(test.Fields) {
				encoded = append(encoded, hex.EncodeToString(p[:]))
			}
			if !reflect.DeepEqual(encoded, test.Hex) {
				t.Errorf("encoded %q, want %q", encoded, test.Hex)
			}
			var decoded []map[string]any
			parameters := ""
			for _, text := range test.Hex {
				fields := fromJSON[map[string]any](must(decode(must(hex.DecodeString(text)), "")).Fields)
				part, _ := fields["parameters_hex"].(string)
				decoded, parameters = append(decoded, fields), parameters+part
			}
			for name, want := range fromJSON[map[string]any](test.Fields) {
				got := decoded[0][name]
				if name == "parameters_hex" {
					got, want = strings.TrimRight(parameters, "0"), strings.TrimRight(want.(string), "0")
				}
				if got != want {
					t.Errorf("decoded %s as %v, want %v", name, got, want)
				}
			}
		})
	}
}

// samples holds a packet of every type, with the bytes that it must always have.
var samples = []struct {
	packet packet
	hex    string
}{
	{command{receiver: 9, flags: flagGroup | flagAscending, origin: 3, id: 0x0102, code: 7, parameters: []byte{0xAA}}.packets()[0], "0009030003020107" + "01aa"},
	{pack(8, registration{Step: stepVerdict, ID: 8, Temp: 0x01020304, Extra: 1, Registered: true, Boot: 0x0506, Level: 2, Detail: 9, Round: 0x0708, Relays: [15]uint8{6}}),
		"00080403080403020101" + "0106050209080706"},
	{pack(8, ping{Sender: 1, ID: 2, Response: true, Timestamp: 0x03040506, Hops: 7, Round: 9}), "00080801020106050403" + "0709"},
	{pack(8, membership{Add: true, Group: 5, ConfirmedBy: 6, Name: [maxGroupName]byte{'a'}}), "00080c0105" + "0661"},
	{pack(8, failure{Code: errorUnreachable, Original: [28]byte{0, 4}}), "000810020004"},
	{pack(8, connection{Disconnect: true, Moved: true, Hops: 2, Temp: 3, Boot: 4}), "00081401" + "01020300000004"},
	{pack(8, receipt{Sender: 1, MessageID: 2, State: receiptPartial, Digest: 3, Serial: 4, Base: 5, Have: [19]byte{6}}), "00081801020001030000000405" + "06"},
	{pack(8, place{Level: 3, Announce: true}), "00081c0301"},
	{pack(8, trace{Asker: 1, ID: 2, Flags: traceBack, Offset: 12, Count: 1, Hops: [12]traceHop{{5, -4}}}), "0008200102010c0105fc"},
}

func TestPacketLayouts(t *testing.T) {
	for _, sample := range samples {
		if got := hex.EncodeToString(sample.packet.trimmed()); got != sample.hex {
			t.Errorf("%s is %s, want %s", sample.packet.label(), got, sample.hex)
		}
	}
	for _, b := range []body{registration{}, ping{}, membership{}, failure{}, connection{}, receipt{}, place{}, trace{}} {
		if size := binary.Size(b); size < 0 || size > packetSize-headerSize {
			t.Errorf("%T takes %d bytes", b, size)
		}
	}
	data := frame{kind: frameTree, network: 1, from: 2, to: 8, serial: 9, packets: []packet{samples[7].packet}}.encode()
	if got, want := hex.EncodeToString(data), "b0010208090500081c0301ac52"; got != want {
		t.Errorf("a LoRa frame is %s, want %s", got, want)
	}
}

func TestEveryLengthSurvivesThePadding(t *testing.T) {
	data := make([]byte, maxParameters)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	for size := range maxParameters + 1 {
		c := sealMessage(&larchv1.Message{Body: &larchv1.Message_Data{Data: data[:size]}}, true)
		packets := c.packets()
		joined := joinPackets(packets)
		if got := envelope.Body(must(joined.message())); !bytes.Equal(got, data[:size]) || joined.digest() != c.digest() {
			t.Fatalf("%d bytes came back as %d", size, len(got))
		}
		if want := (size + 2 + 24) / 25; len(packets) != want || packets[0].total() != want {
			t.Fatalf("%d bytes took %d packets and announced %d, want %d", size, len(packets), packets[0].total(), want)
		}
	}
}

func TestDecodeNamesTheFault(t *testing.T) {
	good := frame{kind: frameTree, packets: []packet{samples[0].packet}}.encode()
	for want, data := range map[string][]byte{
		"0 bytes are not a frame":     nil,
		"31 bytes are not a frame":    make([]byte, 31),
		"packet version 1":            (&packet{1})[:],
		"unknown packet type 63":      (&packet{2: 0xFC})[:],
		"unknown registration type 4": (&packet{2: 4, 3: 4})[:],
		"group flags 10":              (&packet{2: flagAscending})[:],
		"the frame's check":           good[:len(good)-1],
		"a frame of 3 bytes":          good[:3],
		"too many packets":            frame{kind: frameGuest, packets: make([]packet, 2)}.encode(),
	} {
		if _, err := decode(data, ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("decode(%x): %v, want %q", data, err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, sample := range samples {
		f.Add(sample.packet[:])
		f.Add(frame{kind: frameTree, packets: []packet{sample.packet, sample.packet}}.encode())
	}
	f.Add(frame{kind: frameAck}.encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, data := range [][]byte{data, withCheck(data)} {
			if decoded, err := decode(data, ""); err == nil && (!json.Valid(decoded.Fields) || decoded.Kind == "") {
				t.Fatalf("decode(%x) = %q, %s", data, decoded.Kind, decoded.Fields)
			}
			if parsed, err := parseFrame(data); err == nil && !reflect.DeepEqual(must(parseFrame(parsed.encode())).packets, parsed.packets) {
				t.Fatalf("%x does not survive a round trip", data)
			}
		}
	})
}
