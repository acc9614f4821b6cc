package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// ask repeats a request until the gateway answers.
func (c *centre) ask(subject, body string) (answer *nats.Msg) {
	c.t.Helper()
	nodetest.Eventually(c.t, func() (err error) {
		answer, err = c.office.Request(subject, []byte(body), 3*time.Second)
		return err
	})
	return answer
}

func (c *centre) askForMessage(subject, body string) *larchv1.Message {
	c.t.Helper()
	answer, message := c.ask(subject, body), &larchv1.Message{}
	if protojson.Unmarshal(answer.Data, message) != nil {
		c.t.Fatalf("%s answers %s", subject, answer.Data)
	}
	return message
}

// awaitExported waits for the last of want, and compares the stream with it. Of
// a sent message, it looks only at the delivery.
func awaitExported(t *testing.T, stream jetstream.Stream, want []string) {
	t.Helper()
	var got []string
	sequence := uint64(1)
	nodetest.Eventually(t, func() error {
		for ; !slices.Contains(got, want[len(want)-1]); sequence++ {
			stored, err := stream.GetMsg(t.Context(), sequence)
			if err != nil {
				return fmt.Errorf("the stream has %q: %w", got, err)
			}
			event := &larchv1.Event{}
			nodetest.Must(t, protojson.Unmarshal(stored.Data, event))
			m := event.GetMessage()
			line := strings.TrimPrefix(stored.Subject, "fleet.ridge.event.") + " " + m.GetText() + m.GetIdempotencyKey()
			for _, reading := range m.GetReadings().GetValues() {
				line += reading.GetName()
			}
			if m.GetDirection() == larchv1.Direction_DIRECTION_IN || m.GetState() == stateDelivered {
				got = append(got, line)
			}
		}
		return nil
	})
	if !slices.Equal(got, want) {
		t.Fatalf("the stream has %q, want %q", got, want)
	}
}

func TestFleetExportsOnceAndSendsThroughOutages(t *testing.T) {
	t.Parallel()
	c := startCentre(t)
	island, link := c.startIsland("ridge")
	ridge, field := island.Clients[0], island.Clients[1]
	var want []string
	report := func(text string) {
		field.WaitDelivered(field.Send(ridge.Address(), text).GetId())
		want = append(want, "received "+text)
	}
	report("before there is a stream")
	var stream jetstream.Stream
	nodetest.Eventually(t, func() (err error) {
		stream, err = sure(jetstream.New(c.office, jetstream.WithDefaultTimeout(2*time.Second))).CreateStream(t.Context(), jetstream.StreamConfig{
			Name: "LARCH", Subjects: []string{"fleet.*.event.*"}, Replicas: 3, AllowDirect: true, Duplicates: 100 * time.Millisecond,
		})
		return err
	})
	private := ridge.Send(field.Address(), "between ourselves").GetId()
	ridge.WaitDelivered(private)
	nodetest.Must(t, field.Do("POST", "/v1/messages", `{"to": "`+ridge.Address()+`", "readings": {"values": [{"name": "tank", "value": 0.8}]}}`, nil))
	want = append(want, "readings tank")
	awaitExported(t, stream, want)
	storePath := filepath.Join(island.Node(0).DataDir, "gateway.db")
	nodetest.Must(t, island.StopNode(0))
	staleStore := sure(os.ReadFile(storePath))
	nodetest.Must(t, island.StartNode(0))

	order := `{"to": "` + field.Address() + `", "text": "close ", "idempotencyKey": "order-17"}`
	sent := c.askForMessage("fleet.ridge.api.send", order)
	want = append(want, "sent close order-17")
	awaitExported(t, stream, want)

	// The stream's leader dies with a message on its way.
	var leader string
	nodetest.Eventually(t, func() error {
		info, err := stream.Info(t.Context())
		if err != nil || info.Cluster.Leader == "" {
			return errors.Join(err, errors.New("no leader"))
		}
		leader = info.Cluster.Leader
		return nil
	})
	field.Send(ridge.Address(), "as the leader dies")
	c.kill[leader]()
	want = append(want, "received as the leader dies")
	awaitExported(t, stream, want)

	// In an outage far longer than the duplicate window, the gateway forgets its last cursors.
	link.set(false)
	report("in the outage")
	ridge.WaitNode("warning", func(n *larchv1.Node) bool {
		return strings.Contains(fmt.Sprint(n.GetWarnings()), "centre cannot be reached")
	})
	nodetest.Must(t, island.StopNode(0))
	nodetest.Must(t, os.WriteFile(storePath, staleStore, 0o600))
	nodetest.Must(t, island.StartNode(0))
	report("after the crash")
	link.set(true)
	awaitExported(t, stream, want)
	ridge.WaitNode("exporting", func(n *larchv1.Node) bool { return !strings.Contains(fmt.Sprint(n.GetWarnings()), "fleet") })

	for verb, body := range map[string]string{"send": order, "get": `{"id": "` + sent.GetId() + `"}`} {
		if again := c.askForMessage("fleet.ridge.api."+verb, body); again.GetId() != sent.GetId() || again.GetState() != stateDelivered || again.GetIdempotencyKey() != "order-17" {
			t.Errorf("%s answers %v", verb, again)
		}
	}
	if inbox := field.Inbox(); inbox["close "] != 1 {
		t.Errorf("the field has %v", inbox)
	}
	lost := c.askForMessage("fleet.ridge.api.send", `{"to": "`+strings.Repeat("ab", 16)+`", "text": "hello?", "idempotencyKey": "order-18"}`)
	if cancelled := c.askForMessage("fleet.ridge.api.cancel", `{"id": "`+lost.GetId()+`"}`); cancelled.GetState() != larchv1.MessageState_MESSAGE_STATE_CANCELLED {
		t.Errorf("cancel answers %v", cancelled)
	}
	for _, refused := range [][3]string{
		{"send", strings.Replace(order, "close", "open", 1), "6"}, {"send", `{"to": "nobody", "text": "x", "idempotencyKey": "k"}`, "3"},
		{"get", `{"id": "` + private + `"}`, "5"}, {"cancel", `{"id": "` + private + `"}`, "5"},
	} {
		if answer := c.ask("fleet.ridge.api."+refused[0], refused[1]); answer.Header.Get("Nats-Service-Error-Code") != refused[2] {
			t.Errorf("%s answers %s", refused, answer.Data)
		}
	}
	if answer := c.ask("fleet.ridge.api.node", ""); !bytes.Contains(answer.Data, []byte(ridge.Address())) {
		t.Errorf("node answers %s", answer.Data)
	}
}

// awaitTree waits until these nodes, and no others, form one tree.
func awaitTree(t *testing.T, nodes ...*nodetest.Client) {
	t.Helper()
	began := time.Now()
	nodetest.Eventually(t, func() error {
		var roots []string
		for _, n := range nodes {
			topology := &larchv1.Topology{}
			if n.Get("/v1/topology", topology); int(topology.GetTree().GetTreeSize()) != len(nodes) || !topology.GetJoined() {
				return fmt.Errorf("not in a tree of %d: %v", len(nodes), topology)
			}
			if topology.GetTree().GetParent() == "" {
				roots = append(roots, n.URL)
			}
		}
		if len(roots) != 1 {
			return fmt.Errorf("the roots are %v", roots)
		}
		return nil
	})
	t.Logf("a tree of %d after %s", len(nodes), time.Since(began).Round(time.Second))
}

func TestBackhaulJoinsIslandsAndSplitsCleanly(t *testing.T) {
	t.Parallel()
	c := startCentre(t)
	west, link := c.startIsland("ridge", "--backhaul=farms", "--fleet-export=false")
	east, _ := c.startIsland("valley", "--backhaul=farms", "--fleet-export=false")
	all, westField, eastField := slices.Concat(west.Clients, east.Clients), west.Clients[1], east.Clients[1]
	awaitTree(t, all...)
	westField.WaitDelivered(westField.Send(eastField.Address(), "eastward").GetId())

	link.set(false)
	waiting := eastField.Send(westField.Address(), "westward").GetId()
	for _, island := range []*nodetest.Mesh{west, east} {
		awaitTree(t, island.Clients...)
		island.Clients[1].WaitDelivered(island.Clients[1].Send(island.Clients[0].Address(), "local").GetId())
	}
	if message := eastField.Message(waiting); message.GetState() == stateDelivered || message.GetReason() == "" {
		t.Fatalf("across the split, want it waiting with a reason: %v", message)
	}

	link.set(true)
	awaitTree(t, all...)
	eastField.WaitDelivered(waiting)
	if w, e := westField.Inbox(), eastField.Inbox(); w["westward"] != 1 || e["eastward"] != 1 {
		t.Errorf("the west has %v and the east %v", w, e)
	}
}

func TestNodeThatCannotWorkStartsNothing(t *testing.T) {
	t.Parallel()
	for want, args := range map[string]string{
		"no radio is chosen":     "",
		"--region":               "--ether=unix:/dev/null --region=nowhere",
		"unknown MAC":            "--mac=aloha",
		"only the tree protocol": "--protocol=flood --backhaul=farms --fleet-url=127.0.0.1:1",
		"give --fleet-url too":   "--backhaul=farms",
		"drop --nats-url":        "--fleet-url=127.0.0.1:1 --nats-url=nats://127.0.0.1:1",
	} {
		dir, log := t.TempDir(), &nodetest.Output{}
		config, flags := node.Defaults()
		nodetest.Must(t, flags.Parse(append(strings.Fields(args), "--port=0", "--data", dir)))
		config.Log = slog.New(slog.NewTextHandler(log, nil))
		_, err := node.Start(context.Background(), *config)
		if made, _ := filepath.Glob(filepath.Join(dir, "routed.*")); err == nil || !strings.Contains(err.Error(), want) || log.String() != "" || made != nil {
			t.Errorf("with %q: got %v, want %q; it made %v and logged %q", args, err, want, made, log)
		}
	}
}
