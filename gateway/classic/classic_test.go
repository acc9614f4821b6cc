package classic

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// A fakeNode answers each method from a table, and notes the changes asked of it.
type fakeNode struct {
	grpc.ClientConnInterface
	replies map[string]string
	refuses string

	mu      sync.Mutex
	changes []string
}

func (n *fakeNode) Invoke(_ context.Context, name string, request, reply any, _ ...grpc.CallOption) error {
	method := name[strings.LastIndex(name, "/")+1:]
	asked, err := protojson.Marshal(request.(proto.Message))
	if err != nil {
		return err
	}
	if !strings.HasPrefix(method, "Get") && !strings.HasPrefix(method, "List") && !strings.HasPrefix(method, "Dump") {
		n.mu.Lock()
		n.changes = append(n.changes, method+strings.ReplaceAll(string(asked), " ", ""))
		n.mu.Unlock()
	}
	if method == n.refuses {
		return status.Error(codes.Unavailable, "routed is away")
	}
	if n.replies[method] == "" {
		return nil
	}
	return protojson.Unmarshal([]byte(n.replies[method]), reply.(proto.Message))
}

func newFloodNode() *fakeNode {
	return &fakeNode{replies: map[string]string{
		"GetNode":        `{"address": "0x0001"}`,
		"GetRadio":       `{"modem": {"bandwidthHz": 62500, "codingRate": 6, "spreadingFactor": 9}}`,
		"GetFloodConfig": `{"address": "0x0001", "settings": {"resendCount": 5, "resendTimeoutSeconds": 8, "ackWaitSeconds": 60}}`,
		"GetWifi":        `{"enabled": true}`,
		"ListContacts":   `{"contacts": [{"address": "0x0ABC", "name": "Ridge"}]}`,
		"DumpFloodQueue": `{"received": 2, "entries": [
			{"id": 7, "type": "FLOOD_TYPE_RAW_PACKET", "state": "FLOOD_STATE_DONE", "listed": true, "frame": "AKv/", "signal": {"snr": 4, "rssi": -90}},
			{"id": 8, "order": 1, "from": "0x0002", "to": "0x0001", "type": "FLOOD_TYPE_SENSOR", "state": "FLOOD_STATE_DONE", "listed": true,
			 "unreadable": true, "ttlSeconds": 48.5},
			{"id": 9, "order": 2, "type": "FLOOD_TYPE_ACK", "state": "FLOOD_STATE_SENT", "maxHop": 3, "timeout": "8.5s"}]}`,
	}}
}

func (n *fakeNode) do(method, path, query, body string) *httptest.ResponseRecorder {
	protocol := core.Protocol{Name: "flood", Addresses: mesh.Hex16, Capabilities: func() *larchv1.Capabilities {
		return &larchv1.Capabilities{HopLimit: true, Traceroute: true}
	}}
	request, answer := httptest.NewRequest(method, path, strings.NewReader(body)), httptest.NewRecorder()
	request.URL.RawQuery = query
	New(context.Background(), Config{API: n, Routed: n, Protocol: protocol}).ServeHTTP(answer, request)
	return answer
}

// requests have the change that each must make, or else a part of its refusal.
var requests = []struct {
	route, body string
	code        int
	want        string
}{
	{"POST send_text_message", `{"destination": "abc", "message": "hi", "max_hop": "3", "priority": "1", "wack": "true"}`, 200,
		`SendMessage{"to":"0x0ABC","text":"hi","priority":"PRIORITY_HIGH","receipt":true,"hopLimit":3}`},
	{"POST send_text_message", "\uFEFF" + `{"destination": "0xffff", "message": "hi", "max_hop": "", "wack": true, "sent_by": "a page"}`, 200,
		`SendMessage{"to":"broadcast","text":"hi","receipt":false}`},
	{"POST send_text_message", `{"destination": "2", "message": "hi", "max_hop": 256}`, 400, `max_hop: "256" is not a whole number from 0 to 255`},
	{"POST send_text_message", `{"destination": "2", "message": "hi", "max_hop": "NaN"}`, 400, "max_hop"},
	{"POST send_text_message", `{"destination": "2", "message": "hi", "priority": 0.5}`, 400, "priority"},
	{"POST send_text_message", `{"destination": "2", "message": "hi", "wak": true}`, 400, `did you mean "wack"`},
	{"POST send_text_message", `{"destination": 10, "message": "hi"}`, 400, "destination: want text"},
	{"POST send_text_message", `{"destination": "2"}`, 400, "message: it is missing"},
	{"POST send_text_message", "{\"destination\": \"2\", \"message\": \"\xff\"}", 400, "UTF-8"},
	{"POST send_text_message", `{"destination": "2",`, 400, "not JSON"},
	{"POST send_text_message", `[]`, 400, "want a JSON object"},
	{"POST resend_message", `{"message_id": 8}`, 404, "no message 8 that this node sent"},
	{"POST traceroute", `{"destination": "0x2", "max_hop": 4, "priority": 1}`, 200, `Traceroute{"to":"0x0002","hopLimit":4,"urgent":true}`},
	{"POST traceroute", `{"destination": "0xFFFF"}`, 400, "one node"},
	{"POST traceroute", `{"destination": "1"}`, 400, "own address"},
	{"PUT contact", `{"address": "2", "name": "` + strings.Repeat("ž", 25) + `", "last_snr": null}`, 200,
		`PutContact{"address":"2","name":"` + strings.Repeat("ž", 25) + `"}`},
	{"PUT sensor", `{"address": "2", "name": "` + strings.Repeat("z", 26) + `"}`, 400, "26 characters"},
	{"DELETE contact", `{"address": "0x0abc"}`, 200, `DeleteContact{"address":"0x0ABC"}`},
	{"DELETE contact", `"0x0ABC"`, 200, `DeleteContact{"address":"0x0ABC"}`},
	{"DELETE contact", "abc\n", 200, `DeleteContact{"address":"0x0ABC"}`},
	{"DELETE contact?address=abc", "", 200, `DeleteContact{"address":"0x0ABC"}`},
	{"DELETE contact", "", 400, "address: it is missing"},
	{"DELETE sensor", "abc", 404, "no sensor"},
	{"PUT config", `{"config": {"aes_key": "****************", "resend_count": "5", "ack_wait": 30, "lora_config": ["63", 6, 9]}}`, 200,
		`UpdateFloodConfig{"settings":{"ackWaitSeconds":30}}`},
	{"PUT config", `{"resend_count": 5, "my_address": "2", "config": {"resend_count": 2, "my_address": null}}`, 200,
		`UpdateFloodConfig{"settings":{"resendCount":2},"address":"0x0002"}`},
	{"PUT config", `{"lora_config": "Bw125Cr48Sf4096", "config": {"lora_config": [63, 6, 9]}}`, 200,
		`UpdateModem{"spreadingFactor":12,"bandwidthHz":125000,"codingRate":8}`},
	{"PUT config", `{"lora_config": "Bw63Cr4/6Sf9", "aes_key": ""}`, 200, ""},
	{"PUT config", `{"resend_count": 3, "config": {"resend_count": 2}}`, 400, "twice"},
	{"PUT config", `{"lora_config": [125, 5, 7], "aes_key": "sixteen lettersž"}`, 400, "aes_key: it has 17 bytes"},
	{"PUT config", `{"lora_config": [125, 5, 13]}`, 400, "spreading factor 13"},
	{"PUT config", `{"lora_config": [125, 5]}`, 400, "as in [500, 6, 9]"},
	{"PUT config", `{"ack_wait": 301}`, 400, "1 to 300"},
	{"PUT config", `{"config": {}}`, 400, "none of"},
	{"PUT network", `{"network": {"SSID": "barn", "PASSWORD": "hay and oats", "AP": true}}`, 200,
		`PutWifiNetwork{"ssid":"barn","password":"hayandoats","accessPoint":true}`},
	{"DELETE network?SSID=barn", "", 200, `DeleteWifiNetwork{"ssid":"barn"}`},
	{"GET messages?page=-1", "", 400, "page"},
	{"GET nothing", "", 404, "/api/messages"},
	{"HEAD clear", "", 405, "GET, POST"},
	{"PUT contact", strings.Repeat(" ", 1<<20), 413, "limit"},
}

func split(route string) (method, path, query string) {
	method, path, _ = strings.Cut(route, " ")
	path, query, _ = strings.Cut(path, "?")
	return method, "/api/" + path, query
}

func TestRequests(t *testing.T) {
	t.Parallel()
	for _, c := range requests {
		node := newFloodNode()
		method, path, query := split(c.route)
		answer := node.do(method, path, query, c.body)
		node.mu.Lock()
		text, changes := answer.Body.String(), strings.Join(node.changes, " ")
		node.mu.Unlock()
		switch {
		case answer.Code != c.code,
			c.code == http.StatusOK && (text != "OK" || changes != c.want),
			c.code != http.StatusOK && (!strings.Contains(text, c.want) || changes != ""),
			c.code == http.StatusBadRequest && !strings.HasPrefix(text, "Could not parse data"):
			t.Errorf("%s %.200s: %d %q and changes %q, want %d %s", c.route, c.body, answer.Code, text, changes, c.code, c.want)
		}
	}
}

func TestTheRadioIsPutBackIfTheRestFails(t *testing.T) {
	t.Parallel()
	node := newFloodNode()
	node.refuses = "UpdateFloodConfig"
	answer := node.do("PUT", "/api/config", "", `{"lora_config": [125, 5, 7], "ack_wait": 9}`)
	const back = `UpdateModem{"spreadingFactor":9,"bandwidthHz":62500,"codingRate":6}`
	if answer.Code != http.StatusServiceUnavailable || len(node.changes) != 3 || node.changes[2] != back {
		t.Errorf("status %d after %v", answer.Code, node.changes)
	}
}

func TestEntriesLookAsOnTheDevices(t *testing.T) {
	t.Parallel()
	node := newFloodNode()
	node.replies["ListMessages"] = `{"messages": [{"id": "a", "protocol": "flood", "protocolId": "77", "from": "0x0001", "to": "broadcast",
		"text": "waiting", "state": "MESSAGE_STATE_QUEUED", "direction": "DIRECTION_OUT"}]}`
	for route, parts := range map[string][]string{
		"GET messages": {
			`{"id":7,"order":0,"payload":"Raw packet: 00,ab,ff","lora_info":{"snr":4,"rssi":-90,`, `"\u0026lt;ENCRYPTED/CORRUPTED\u0026gt;"`,
			`{"id":77,"order":3,"from":"0x0001","to":"0xFFFF","msg_type":"TEXT","payload":"waiting","state":"NEW","lora_info":{"snr":null,`,
			`"pages":1,"total":3`,
		},
		"GET messages?page=1":                {`"messages":[]`},
		"GET dump":                           {`"message":[{"id":7`, `"messages":[{"id":7`, `"RAW_PACKET"`, `"message_bytes":"00,ab,ff"`, `"received":2`, `"pages":4`},
		"GET dump?page=1":                    {`"ttl":48.5}`, `"state":"DONE"`},
		"GET dump?page=2":                    {`"timeout":8500`, `"max_hop":3,"initial_max_hop":3`},
		"GET dump?page=18446744073709551615": {`"message":[]`},
		"GET config":                         {`"my_address":null`, `"lora_config":"Bw63Cr4/6Sf9"`, `"lora_config":[63,6,9]`},
	} {
		method, path, query := split(route)
		text := node.do(method, path, query, "").Body.String()
		for _, part := range parts {
			if !strings.Contains(text, part) {
				t.Errorf("%s: %s is not in %s", route, part, text)
			}
		}
	}
}

func TestOpenTraceroutesAndTheirResultsAreBounded(t *testing.T) {
	t.Parallel()
	var all traces
	var ends []func(...entry)
	for range maxOpenTraces {
		end, _ := all.begin()
		ends = append(ends, end)
	}
	if _, err := all.begin(); err == nil {
		t.Error("there is no limit")
	}
	if ends[0](make([]entry, 2*keptTraces)...); len(all.results()) != keptTraces {
		t.Errorf("%d results are kept", len(all.results()))
	}
	all.forget()
	if ends[1](entry{}); len(all.results()) != 0 {
		t.Error("a traceroute from before the clear is listed")
	}
}

// FuzzRequests checks that any request gets a sound answer, and that a refused
// one changes nothing.
func FuzzRequests(f *testing.F) {
	for i, c := range requests[:len(requests)-1] {
		_, _, query := split(c.route)
		f.Add(uint8(i), query, c.body)
	}
	f.Fuzz(func(t *testing.T, which uint8, query, body string) {
		node := newFloodNode()
		method, path, _ := split(requests[int(which)%len(requests)].route)
		answer := node.do(method, path, query, body)
		node.mu.Lock()
		defer node.mu.Unlock()
		switch text := answer.Body.String(); {
		case answer.Code >= http.StatusInternalServerError, answer.Code != http.StatusOK && len(node.changes) > 0,
			answer.Code == http.StatusOK && text != "OK" && !json.Valid([]byte(text)), len(text) > 4096:
			t.Errorf("%s %s?%s: %d %q, with changes %v", method, path, url.QueryEscape(query), answer.Code, text, node.changes)
		}
	})
}
