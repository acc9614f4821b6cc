package main

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
	"github.com/larchmesh/larch/gateway"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/reference"
	"github.com/larchmesh/larch/sim/scenario"
)

// startDemo runs the binary's demo, and finds its nodes where the help says.
func startDemo(t *testing.T, nodes int, env []string, args ...string) (*nodetest.Process, []*nodetest.Client) {
	t.Helper()
	nodetest.Binary(t) // so that the ports are not left free for long
	port := nodetest.FreePorts(t, 2*nodes)
	demo := nodetest.Run(t, append(env, "TMPDIR="+t.TempDir()),
		append([]string{"demo", "--port", strconv.Itoa(port), "--grpc-port", strconv.Itoa(port + nodes)}, args...)...)
	demo.Await("The first serves at")
	var clients []*nodetest.Client
	for i := range nodes {
		clients = append(clients, nodetest.Dial(t, gateway.Endpoints{
			URL: fmt.Sprintf("http://127.0.0.1:%d", port+i), GRPC: fmt.Sprintf("127.0.0.1:%d", port+nodes+i),
		}))
	}
	return demo, clients
}

func TestDemoCarriesASecretOverFourHops(t *testing.T) {
	t.Parallel()
	demo, nodes := startDemo(t, 5, nil)
	demo.Await(`(?s)DELIVERED.*node-4 +` + nodes[4].Address() + ` +` + nodes[4].URL + `.*curl ` + nodes[0].URL + `/v1/messages`)
	checkDelivery(t, nodes)
	for i, want := range []int{1, 2, 2, 2, 1} {
		topology := &larchv1.Topology{}
		if nodes[i].Get("/v1/topology", topology); len(topology.GetNeighbors()) != want {
			t.Errorf("node %d hears %d others, want %d", i, len(topology.GetNeighbors()), want)
		}
	}
	demo.Stop()
}

func TestAMessageWaitsForItsDestination(t *testing.T) {
	t.Parallel()
	mesh := nodetest.StartMesh(t, node.Line(5), nil)
	first, last := mesh.Clients[0], mesh.Clients[4]
	first.WaitDelivered(first.Send(last.Address(), "first").GetId())
	checkAbsence(t, first, last, func() { nodetest.Must(t, mesh.StopNode(4)) }, func() { nodetest.Must(t, mesh.StartNode(4)) })
}

func TestDemoKeepsItsStateWithData(t *testing.T) {
	t.Parallel()
	// Too long for a socket's path, and with characters that a URL escapes.
	data := filepath.Join(t.TempDir(), strings.Repeat("a long name #", 10))
	demo, nodes := startDemo(t, 2, nil, "--nodes", "2", "--data", data)
	demo.Await("Ctrl-C")
	address := nodes[1].Address()

	second := nodetest.Run(t, nil, "demo", "--nodes", "2", "--grpc-port", "0", "--port", strings.TrimPrefix(nodes[1].URL, "http://127.0.0.1:"))
	if second.Await(`(?m)^larch: node-\d: gateway: port \d+ is taken.*--port$`); second.Wait() != 1 {
		t.Error("a taken port is no failure")
	}

	demo.Stop()
	demo.Start()
	demo.Await("(?s)Ctrl-C.*Ctrl-C")
	if inbox := nodes[1].Inbox(); nodes[1].Address() != address || inbox["Hello, mesh"] != 2 {
		t.Errorf("after a restart %s, which was %s, has %v", nodes[1].Address(), address, inbox)
	}
	demo.Stop()
}

func TestDemoFormsAScenarioWithAOneWayLink(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "triangle.json")
	nodetest.Must(t, os.WriteFile(path, []byte(`{"name": "triangle", "sensitivity_dbm": -127, "duration_s": 60, "messages": [],
		"modem": {"sf": 11, "bandwidth_hz": 125000, "coding_rate": 5, "preamble": 16},
		"nodes": [{"id": 0, "x": 0, "y": 0}, {"id": 1, "x": 1, "y": 1}, {"id": 2, "x": 2, "y": 0}],
		"links": [{"from": 0, "to": 1, "rssi": -110, "snr": 7}, {"from": 1, "to": 0, "rssi": -110, "snr": 7},
			{"from": 1, "to": 2, "rssi": -126, "snr": -9}, {"from": 2, "to": 1, "rssi": -126, "snr": -9},
			{"from": 0, "to": 2, "rssi": -100, "snr": 9}, {"from": 2, "to": 0, "rssi": -129, "snr": -12}]}`), 0o600))
	checkScenario(t, path)
}

func TestDemoFormsTheReferenceMesh(t *testing.T) {
	t.Parallel()
	checkScenario(t, reference.Path(t, "scenarios/n10_pairs.json"))
}

// checkScenario has every node message every other, and compares whom each
// hears and uses with the scenario's links.
func checkScenario(t *testing.T, path string) {
	s, err := scenario.Load(path)
	nodetest.Must(t, err)
	demo, nodes := startDemo(t, len(s.Nodes), nil, "--scenario", path)
	demo.Await("SF7 500 kHz(?s:.*)DELIVERED")
	index := map[string]int{}
	for i, n := range nodes {
		index[n.Address()] = i
	}
	// In rounds, each of which has every node send one and receive one.
	// A round does not wait for its receipts, as a lost one takes a while to repair.
	const roundTime = 4 * time.Second
	var ids []string
	for step := 1; step < len(nodes); step++ {
		for i, n := range nodes {
			ids = append(ids, n.Send(nodes[(i+step)%len(nodes)].Address(), strconv.Itoa(i)).GetId())
		}
		time.Sleep(roundTime)
	}
	for i, id := range ids {
		nodes[i%len(nodes)].WaitDelivered(id)
	}
	hears := map[[2]int]bool{}
	for _, link := range s.Links {
		hears[[2]int{link.To, link.From}] = link.RSSI >= s.SensitivityDBm
	}
	for i, n := range nodes {
		inbox := n.Inbox()
		for from := range nodes {
			if copies := inbox[strconv.Itoa(from)]; from != i && copies != 1 {
				t.Errorf("node %d has %d copies from node %d", i, copies, from)
			}
		}
		topology := &larchv1.Topology{}
		n.Get("/v1/topology", topology)
		for _, neighbor := range topology.GetNeighbors() {
			if j, known := index[neighbor.GetAddress()]; known && (!hears[[2]int{i, j}] || (neighbor.GetUsable() && !hears[[2]int{j, i}])) {
				t.Errorf("node %d has node %d as %v, against the scenario's links", i, j, neighbor)
			}
		}
	}
	air := &larchv1.VirtualMesh{}
	if nodes[0].Get("/v1/ether", air); len(air.GetLinks()) != len(s.Links) || air.GetSensitivityDbm() != s.SensitivityDBm {
		t.Errorf("the air has %d of %d links, at %g dBm", len(air.GetLinks()), len(s.Links), air.GetSensitivityDbm())
	}
	demo.Stop()
}

func TestRefusalsOfAWholeNode(t *testing.T) {
	t.Parallel()
	n := nodetest.StartMesh(t, node.Line(1), nil, "--outbox-limit=1").Clients[0]
	want := func(err error, code int, cause string) {
		t.Helper()
		if refusal, ok := errors.AsType[*nodetest.StatusError](err); !ok || refusal.Code != code || !strings.Contains(refusal.Body, cause) {
			t.Errorf("got %v, want %d with %q", err, code, cause)
		}
	}
	want(n.Do("POST", "/v1/messages", `{"to": "0xZZ", "text": "a"}`, nil), http.StatusBadRequest, `to: \"0xZZ\" is not an address`)
	want(n.Do("GET", "/v1/messages/none", "", nil), http.StatusNotFound, "none")
	nodetest.Must(t, n.Do("GET", "/readyz", "", nil))

	if sent := n.Send(" 0X"+strings.Repeat("AB:", 15)+"AB ", "a"); sent.GetTo() != strings.Repeat("ab", 16) {
		t.Errorf("the address became %q", sent.GetTo())
	}
	want(n.Do("POST", "/v1/messages", `{"to": "`+strings.Repeat("c", 32)+`", "text": "b"}`, nil), http.StatusTooManyRequests, "outbox is full")
	want(n.Do("GET", "/readyz", "", nil), http.StatusServiceUnavailable, "outbox is full")
}
