package nodetest

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/gateway"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// A Cluster is a line of nodes whose every service is a process of its own,
// with one bus and one virtual air between them.
type Cluster struct {
	Bus, Ether *Process
	Nodes      []*ClusterNode
}

// A ClusterNode is one node's five processes. A restarted one keeps its address.
type ClusterNode struct {
	*Client
	DataDir string
	// Config is the one file that all five read.
	Config   string
	Services map[node.Service]*Process
}

// StartCluster returns once every service of every node serves. settings, which
// may be nil, returns further lines for node i's configuration file.
func StartCluster(t testing.TB, nodes int, settings func(i int) string) *Cluster {
	t.Helper()
	dir := t.TempDir()
	air := "unix:" + filepath.Join(socketDir(t, dir), "ether.sock")
	port := FreePorts(t, 1+2*nodes)
	shared := fmt.Sprintf("secret-file: %q\nbus: 127.0.0.1:%d\nether: %s\n", filepath.Join(dir, "secret"), port, air)
	write := func(name, text string) string {
		path := filepath.Join(dir, name+".yaml")
		Must(t, os.WriteFile(path, []byte(text), 0o600))
		return path
	}

	// The nodes go first, since services may start in any order.
	c := &Cluster{}
	var names []string
	for i := range nodes {
		name, rest := fmt.Sprintf("node-%d", i), port+1+2*i
		n := &ClusterNode{DataDir: filepath.Join(dir, name), Services: map[node.Service]*Process{}}
		text := shared + fmt.Sprintf("name: %s\ndata: %q\nport: %d\ngrpc-port: %d\nspreading-factor: 7\nbandwidth: 500kHz\npreamble: 8\n", name, n.DataDir, rest, rest+1)
		if settings != nil {
			text += settings(i)
		}
		n.Config = write(name, text)
		socketDir(t, n.DataDir)
		for _, service := range node.Services {
			n.Services[service] = Run(t, nil, string(service), "--config", n.Config)
		}
		n.Client = Dial(t, gateway.Endpoints{URL: fmt.Sprintf("http://127.0.0.1:%d", rest), GRPC: fmt.Sprintf("127.0.0.1:%d", rest+1)})
		c.Nodes, names = append(c.Nodes, n), append(names, name)
	}
	config := write("shared", shared)
	c.Bus = Run(t, nil, "bus", "--config", config)
	c.Ether = Run(t, nil, "ether", "--config", config, "--line", strings.Join(names, ","))
	c.Bus.Await("serving the bus")
	c.Ether.Await("serving the virtual air")
	for _, n := range c.Nodes {
		n.Services[node.Gateway].Await("serving the API")
		n.WaitHealthy()
	}
	return c
}

// socketDir returns where a data folder's sockets are, and clears away those
// that killed processes leave there.
func socketDir(t testing.TB, dataDir string) string {
	socket, err := node.Home{DataDir: dataDir}.Socket("any")
	Must(t, err)
	dir := filepath.Dir(strings.TrimPrefix(socket, "unix:"))
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// Kill is a power cut for the node.
func (n *ClusterNode) Kill() {
	for _, process := range n.Services {
		process.Kill()
	}
}

// Start brings the node back after Kill.
func (n *ClusterNode) Start() {
	for _, process := range n.Services {
		process.Start()
	}
}

// WaitHealthy waits until all of the node's services serve.
func (c *Client) WaitHealthy() {
	c.t.Helper()
	c.WaitNode("healthy", func(n *larchv1.Node) bool {
		for _, service := range n.GetServices() {
			if !service.GetServing() {
				return false
			}
		}
		return true
	})
}

// FreePorts returns the first of count free ports in a row, for what must keep
// its port across a restart. They lie below the range that Linux hands out for
// port 0 and to outgoing connections, so nothing takes them by chance.
func FreePorts(t testing.TB, count int) int {
	t.Helper()
	const lowest, highest = 10000, 32000
	for range 100 {
		first, free := lowest+rand.IntN(highest-lowest), 0
		for ; free < count; free++ {
			listener, err := net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(first+free))
			if err != nil {
				break
			}
			Must(t, listener.Close())
		}
		if free == count {
			return first
		}
	}
	t.Fatalf("there are no %d free ports in a row", count)
	return 0
}
