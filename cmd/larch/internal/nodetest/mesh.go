package nodetest

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"testing"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/radiod/ether"
)

// A Mesh is whole nodes in the test's process, each with a client.
type Mesh struct {
	*node.Mesh
	Clients []*Client
}

// StartMesh runs a node for each station until the test ends, on free ports.
// args are flags of "larch up" for all nodes; adjust may be nil. A test that
// fails shows the nodes' log.
func StartMesh(t testing.TB, layout ether.Layout, adjust func(i int, config *node.Config), args ...string) *Mesh {
	t.Helper()
	config, flags := node.Defaults()
	Must(t, flags.Parse(append([]string{"--port=0", "--data", t.TempDir()}, args...)))
	config.Log = slog.New(slog.NewTextHandler(newOutput(t, "the mesh"), nil))
	mesh, err := node.StartMesh(context.Background(), node.MeshConfig{Node: *config, Layout: layout, Adjust: adjust})
	Must(t, err)
	t.Cleanup(func() {
		if err := mesh.Stop(); err != nil {
			t.Error(err)
		}
	})
	m := &Mesh{Mesh: mesh}
	for i := range mesh.Len() {
		m.Clients = append(m.Clients, Dial(t, mesh.Node(i).API))
		// The API serves before the radio does. A test that adjusts its nodes waits for what it needs.
		if adjust == nil && !mesh.Node(i).API.TokenRequired {
			m.Clients[i].WaitHealthy()
		}
	}
	return m
}

// An Output collects what something prints. It is safe for concurrent use.
type Output struct {
	mu   sync.Mutex
	text strings.Builder
}

// newOutput returns an Output whose end is shown if the test fails.
func newOutput(t testing.TB, name string) *Output {
	const shownBytes = 4000
	o := &Output{}
	t.Cleanup(func() {
		if text := o.String(); t.Failed() && text != "" {
			t.Logf("%s printed:\n%s", name, text[max(0, len(text)-shownBytes):])
		}
	})
	return o
}

func (o *Output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *Output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}
