package main

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
	"github.com/larchmesh/larch/gateway"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/rpc"
)

func TestServicesAsSeparateProcesses(t *testing.T) {
	t.Parallel()
	cluster := nodetest.StartCluster(t, 5, nil)
	var clients []*nodetest.Client
	for _, n := range cluster.Nodes {
		clients = append(clients, n.Client)
	}
	checkDelivery(t, clients)
	last := cluster.Nodes[4]
	checkAbsence(t, clients[0], last.Client, last.Kill, last.Start)
}

func TestEachServiceSurvivesTheOthersBeingKilled(t *testing.T) {
	t.Parallel()
	nodetest.Binary(t)
	// The sender's services talk over TCP, as between containers.
	port := nodetest.FreePorts(t, 4)
	routed := fmt.Sprintf("127.0.0.1:%d", port)
	cluster := nodetest.StartCluster(t, 2, func(i int) string {
		if i > 0 {
			return ""
		}
		return fmt.Sprintf("routed: %s\nradiod: 127.0.0.1:%d\nsyncd: 127.0.0.1:%d\ndhtd: 127.0.0.1:%d\n", routed, port+1, port+2, port+3)
	})
	sender, receiver := cluster.Nodes[0], cluster.Nodes[1]
	victims := map[string]*nodetest.Process{"bus": cluster.Bus, "ether": cluster.Ether}
	for service, process := range sender.Services {
		victims[string(service)] = process
	}
	paths := map[string]string{"radiod": "/v1/radio", "syncd": "/v1/mac", "routed": "/v1/node", "dhtd": "/v1/directory", "ether": "/v1/ether"}
	for name, victim := range victims {
		id := sender.Send(receiver.Address(), name).GetId()
		victim.Kill()
		if path := paths[name]; path != "" {
			refusal, ok := errors.AsType[*nodetest.StatusError](sender.Do("GET", path, "", nil))
			if !ok || refusal.Code != http.StatusServiceUnavailable || !strings.Contains(refusal.Body, name) {
				t.Errorf("without %s, %s answers %v", name, path, refusal)
			}
		}
		victim.Start()
		sender.WaitHealthy()
		sender.WaitDelivered(id)
	}
	inbox := receiver.Inbox()
	for name := range victims {
		if inbox[name] != 1 {
			t.Errorf("the message sent as %s was killed arrived %d times", name, inbox[name])
		}
	}

	stranger, err := rpc.Dial(rpc.Config{}, routed)
	nodetest.Must(t, err)
	defer stranger.Close()
	if _, err := larchv1.NewRoutedServiceClient(stranger).GetNode(patient(t), &larchv1.GetNodeRequest{}); status.Code(err) != codes.Unauthenticated {
		t.Errorf("without the secret routed answers %v", err)
	}
	secretFile := filepath.Join(sender.DataDir, "..", "secret")
	secret, _ := os.ReadFile(secretFile)
	if info, err := os.Stat(secretFile); err != nil || info.Mode() != 0o600 {
		t.Errorf("the secret's file: %v, %v", info, err)
	}
	for name, victim := range victims {
		if victim.Stop(); strings.Contains(victim.Output.String(), strings.TrimSpace(string(secret))) {
			t.Errorf("%s logged the secret", name)
		}
	}
}

func TestTwoNodesShareAHostAndOneUsesAnExternalBus(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	air := nodetest.Run(t, nil, "ether", "--data", dir).Await(`ether=(\S+)`)[1]
	bus := nodetest.Run(t, nil, "bus", "--data", filepath.Join(dir, "b"), "--bus", "127.0.0.1:0")
	env := []string{"LARCH_ETHER=" + air, "LARCH_PORT=0", "LARCH_SPREADING_FACTOR=7", "LARCH_BANDWIDTH=500kHz"}
	up := func(name string, args ...string) (*nodetest.Process, *nodetest.Client) {
		process := nodetest.Run(t, env, append([]string{"up", "--data", filepath.Join(dir, name)}, args...)...)
		process.Await("the node is up")
		api, err := gateway.ReadEndpoints(filepath.Join(dir, name))
		nodetest.Must(t, err)
		return process, nodetest.Dial(t, api)
	}
	processA, a := up("a")
	processB, b := up("b", "--nats-url", bus.Await(`url=(\S+)`)[1])
	a.WaitDelivered(a.Send(b.Address(), "next door").GetId())

	nodetest.Run(t, env, "up", "--data", filepath.Join(dir, "a")).Await("another Larch is running")
	conn, err := node.Home{DataDir: filepath.Join(dir, "a")}.Dial(node.Routed)
	nodetest.Must(t, err)
	defer conn.Close()
	if n, err := larchv1.NewRoutedServiceClient(conn).GetNode(patient(t), &larchv1.GetNodeRequest{}); n.GetAddress() != a.Address() {
		t.Errorf("through its data folder, the first node is %v, %v", n, err)
	}
	bus.Stop()
	b.WaitNode("without its bus", func(n *larchv1.Node) bool { return !n.GetServices()[len(n.GetServices())-1].GetServing() })
	processA.Stop()
	processB.Stop()
}
