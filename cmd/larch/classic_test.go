package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// A device is a node as a client of the classic API sees it.
type device struct {
	*nodetest.Client
	t *testing.T
}

type classicMessage struct {
	ID                       uint32
	Order                    uint64
	From, To, Payload, State string
	Type                     string                       `json:"msg_type"`
	HopCount                 *int                         `json:"hop_count"`
	Info                     struct{ SNR, RSSI *float64 } `json:"lora_info"`
}

func startDevices(t *testing.T, nodes int, args ...string) (*nodetest.Mesh, []device) {
	mesh := nodetest.StartMesh(t, node.Line(nodes), nil, args...)
	var devices []device
	for _, client := range mesh.Clients {
		devices = append(devices, device{client, t})
	}
	return mesh, devices
}

// call sends a request such as "GET /api/config", and checks its answer.
func (d device) call(route, body string, code int, parts ...string) string {
	d.t.Helper()
	method, path, _ := strings.Cut(route, " ")
	request, err := http.NewRequestWithContext(d.t.Context(), method, d.URL+path, strings.NewReader(body))
	nodetest.Must(d.t, err)
	request.Close = true // nodes restart
	response, err := http.DefaultClient.Do(request)
	nodetest.Must(d.t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	nodetest.Must(d.t, err)
	if response.StatusCode != code {
		d.t.Fatalf("%s %.200s: %s, want %d: %s", route, body, response.Status, code, text)
	}
	for _, part := range parts {
		if !strings.Contains(strings.ReplaceAll(string(text), " ", ""), strings.ReplaceAll(part, " ", "")) {
			d.t.Errorf("%s %.200s: %s is not in %s", route, body, part, text)
		}
	}
	return string(text)
}

func (d device) ready() {
	d.Get("/v1/radio", &larchv1.Radio{})
	d.Address()
}

func (d device) text(to, text string, code int, parts ...string) {
	d.t.Helper()
	d.call("POST /api/send_text_message", fmt.Sprintf(`{"destination": %q, "message": %q, "max_hop": "3", "priority": 0, "wack": true}`, to, text), code, parts...)
}

func (d device) messages() (all []classicMessage) {
	for page, pages := 0, 1; page < pages; page++ {
		var reply struct {
			Messages []classicMessage
			Pages    int
		}
		nodetest.Must(d.t, json.Unmarshal([]byte(d.call(fmt.Sprint("GET /api/messages?page=", page), "", 200)), &reply))
		all, pages = append(all, reply.Messages...), reply.Pages
	}
	return all
}

func (d device) await(payload, state string) (found classicMessage) {
	d.t.Helper()
	nodetest.Eventually(d.t, func() error {
		all := d.messages()
		at := slices.IndexFunc(all, func(m classicMessage) bool { return m.Payload == payload && m.State == state })
		if at < 0 {
			return fmt.Errorf("%q is not listed as %q: %+v", payload, state, all)
		}
		found = all[at]
		return nil
	})
	return found
}

// checkClassic drives what every protocol with receipts serves, on a line of three.
func checkClassic(t *testing.T, mesh *nodetest.Mesh, line []device) {
	first, last := line[0], line[2]
	from, via, to := first.Address(), line[1].Address(), last.Address()
	first.ready()
	first.call("GET /api/messages", "", 200, `{"messages": [], "pages": 0, "total": 0}`)
	first.text(to, "brána <open>", 200, "OK")
	sent, got := first.await("brána <open>", "ACK"), last.await("brána <open>", "")
	if sent.To != to || sent.Type != "WACK_TEXT" || sent.Info.SNR != nil || got.From != from || got.Info.SNR == nil || got.HopCount == nil || *got.HopCount != 1 {
		t.Errorf("sent %+v, received %+v", sent, got)
	}
	last.call("GET /api/dump", "", 200, `"message": [{`, `"messages": [{`, `"message_bytes": "`, `"device_info": {"received": 1`)

	last.call("PUT /api/contact", fmt.Sprintf(`{"address": %q, "name": "Gate"}`, from), 200)
	last.call("PUT /v1/contacts/"+via, `{"name": "Tank", "sensor": true}`, 200)
	last.call("GET /v1/contacts", "", 200, `"name": "Gate", "sensor": false`)
	last.call("GET /api/contacts", "", 200, `"`+to+`", "name": "YOU"`, `"0xFFFF", "name": "ALL"`, `"Gate"`, `"hop_count": 1}]`)
	last.call("GET /api/sensors", "", 200, `{"sensors": [{"address": "`+via+`", "name": "Tank"`)
	last.call("DELETE /api/sensor", fmt.Sprintf(`{"address": %q}`, via), 200)
	last.call("DELETE /v1/contacts/"+via, "", 404)

	first.call("POST /api/traceroute", fmt.Sprintf(`{"destination": %q, "max_hop": 3, "priority": 0}`, to), 200, "OK")
	if path := first.await(to+"=>"+via+"=>"+from, ""); path.Type != "TRACEROUTE" || path.Order <= sent.Order {
		t.Errorf("the traceroute is %+v", path)
	}

	// With the others gone, messages stay in the outbox.
	nodetest.Must(t, mesh.StopNode(1))
	nodetest.Must(t, mesh.StopNode(2))
	for i := range 12 {
		first.text(to, fmt.Sprint("waiting ", i), 200)
	}
	first.call("GET /api/messages?page=2", "", 200, `"pages": 3, "total": 14`)
	waiting := first.await("waiting 11", "NEW")
	first.call("POST /api/resend_message", fmt.Sprintf(`{"message_id": %d}`, waiting.ID), 200, "OK")
	if again := first.await("waiting 11", "NEW"); again.ID == waiting.ID {
		t.Errorf("the message was resent under its old id: %+v", again)
	}
	first.call("GET /v1/node", "", 200, `"outbox": 12,`)

	first.call("GET /api/clear", "", 200, "OK")
	first.call("GET /v1/node", "", 200, `"outbox": 0,`)
	first.call("GET /api/dump", "", 200, `"total": 0`)
	nodetest.Must(t, mesh.StopNode(0))
	nodetest.Must(t, mesh.StartNode(0))
	first.ready()
	first.call("GET /api/messages", "", 200, `"total": 0`)
	first.call("GET /v1/messages", "", 200, "brána", "MESSAGE_STATE_DELIVERED", "waiting 0")
	first.text(to, "after the clear", 200)
	first.call("GET /api/messages", "", 200, `"total": 1`)

	first.call("PUT /api/config", first.call("GET /api/config", "", 200, `"my_address": "`+from, `"Bw500Cr45Sf128"`, `[500, 5, 7]`), 200, "OK")
	first.call("PUT /api/config", fmt.Sprintf(`{"my_address": %q}`, to), 400, "my_address")
}

func TestClassicAPIOnAFloodMesh(t *testing.T) {
	t.Parallel()
	mesh, line := startDevices(t, 3, "--protocol=flood", "--flood-randomize-path", "--flood-resend-timeout=3")
	checkClassic(t, mesh, line)
	line[0].text("2", strings.Repeat("ž", 119), 200)
	line[0].text("2", strings.Repeat("ž", 119)+"z", 400, "message: 239 bytes")
}

func TestClassicAPIOnATreeMesh(t *testing.T) {
	t.Parallel()
	mesh, line := startDevices(t, 3)
	checkClassic(t, mesh, line)
	line[0].call("PUT /api/config", `{"resend_count": 3}`, 400, "use --protocol flood")
	line[0].call("GET /v1/flood/config", "", 400, "use --protocol flood")
}

func TestClassicAPIOnTheOtherProtocols(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"ll2", "hub", "loramesher"} {
		t.Run(protocol, func(t *testing.T) {
			t.Parallel()
			_, pair := startDevices(t, 2, "--protocol", protocol)
			to := pair[1].Address()
			pair[0].WaitNode("a neighbour", func(n *larchv1.Node) bool { return n.GetNeighbors() > 0 })
			pair[0].call("POST /api/send_text_message", fmt.Sprintf(`{"destination": %q, "message": "hi", "max_hop": 3, "priority": 0, "wack": false}`, to), 200)
			pair[1].await("hi", "")
			trace := fmt.Sprintf(`{"destination": %q, "max_hop": 3, "priority": 0}`, to)
			if protocol == "ll2" {
				pair[0].text(to, "hi", 400, "wack: the ll2 protocol has no receipts")
				pair[0].call("POST /api/traceroute", trace, 400, "has no traceroute")
				return
			}
			pair[0].call("POST /api/traceroute", trace, 200)
			pair[0].await(to+"=>"+pair[0].Address(), "")
		})
	}
}

func TestClassicSettingsTakeEffectAndLast(t *testing.T) {
	t.Parallel()
	mesh, pair := startDevices(t, 2, "--protocol=flood")
	a, b := pair[0], pair[1]
	a.ready()
	b.ready()
	const key = "sixteen byte key"
	a.call("PUT /api/config", `{"config": {"aes_key": "`+key+`", "resend_count": "2", "monitoring_enabled": true, "lora_config": [250, 5, 7]}}`, 200)
	b.call("PUT /api/config", `{"lora_config": "Bw250Cr4/5Sf7"}`, 200)
	a.text("2", "under another key, and long enough to be no text", 200)
	b.await("&lt;ENCRYPTED/CORRUPTED&gt;", "")

	b.call("PATCH /v1/flood/config", `{"settings": {"key": "`+key+`", "ackWaitSeconds": 45}}`, 200)
	b.call("GET /api/config", "", 200, `"ack_wait": 45`)
	shown := a.call("GET /api/config", "", 200, `"aes_key": "****************"`)
	if strings.Contains(shown, key) {
		t.Errorf("the key is in %s", shown)
	}
	a.call("PUT /api/config", shown, 200)
	nodetest.Must(t, mesh.StopNode(0))
	nodetest.Must(t, mesh.StartNode(0))
	a.ready()
	a.call("GET /v1/flood/config", "", 200, `"resendCount": 2`, `"defaultKey": false`)
	a.call("GET /v1/radio", "", 200, `"bandwidthHz": 250000`)
	a.text("2", "under the same key", 200)
	b.await("under the same key", "")
	a.await("under the same key", "ACK")

	nodetest.Eventually(t, func() error {
		b.call("POST /v1/radio/frames", `{"data": "AKv/"}`, 200) // nothing repeats it if it is lost
		if !slices.ContainsFunc(a.messages(), func(m classicMessage) bool { return m.Payload == "Raw packet: 00,ab,ff" }) {
			return errors.New("monitoring lists no foreign frame")
		}
		return nil
	})
}

func TestClassicSettingsObeyTheRegion(t *testing.T) {
	t.Parallel()
	_, alone := startDevices(t, 1, "--protocol=flood", "--region=EU868")
	a := alone[0]
	a.ready()
	// 500 kHz around this frequency would reach over the band's upper edge.
	a.call("PATCH /v1/radio/modem", `{"frequencyHz": 869850000, "bandwidthHz": 125000, "powerDbm": 2}`, 200)
	a.call("PUT /api/config", `{"lora_config": [500, 6, 9], "ack_wait": 7}`, 400, "lora_config: ", "EU868")
	a.call("GET /api/config", "", 200, `[125, 5, 7]`, `"ack_wait": 60`)
}
