package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"runtime/pprof"
	"slices"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/sim/scenario"
)

var soakFor = flag.Duration("soak", 0, "how long TestSoak lasts; zero skips it")

// Five whole nodes carry ten times the benchmarks' heavy traffic, while clients
// come and go and the last node restarts.
func TestSoak(t *testing.T) {
	if *soakFor == 0 {
		t.Skip("make soak runs it")
	}
	const nodes, samples = 5, 40
	// A short history, so that retention is at work for most of the run.
	m := nodetest.StartMesh(t, node.Line(nodes), nil, "--retention-messages=40")
	random, sent := rand.New(rand.NewPCG(1, 1)), 0
	waiting := map[string]*nodetest.Client{}
	settle := func() error {
		maps.DeleteFunc(waiting, func(id string, c *nodetest.Client) bool { return c.Message(id).GetState() == stateDelivered })
		for id, c := range waiting {
			return fmt.Errorf("%d messages wait, such as %v", len(waiting), c.Message(id))
		}
		return nil
	}

	history := map[string][]int{}
	tick := time.NewTicker(scenario.Heavy / 10 / nodes)
	defer tick.Stop()
	start := time.Now()
	for sample := 1; sample <= samples; sample++ {
		// A rush at first fills the history and radiod's ring of frames, which
		// would otherwise pass for leaks.
		burst := 1
		if sample <= samples/5 {
			burst = 6
		}
		for time.Since(start) < *soakFor*time.Duration(sample)/samples {
			<-tick.C
			for range burst {
				from, to := m.Clients[sent%nodes], m.Clients[(sent+1+random.IntN(nodes-1))%nodes]
				waiting[from.Send(to.Address(), fmt.Sprintf("%040d", sent)).GetId()] = from
				sent++
			}
			_ = settle() // whatever waits is asked for again
			for i, c := range m.Clients {
				soakVisit(t, c, m.Node(i).API.GRPC)
			}
		}
		for name, size := range soakSizes(t, m.Clients) {
			history[name] = append(history[name], size)
		}
		if sample%(samples/4) == 0 { // for "go tool pprof -diff_base"; go test -artifacts keeps them
			profile, err := os.Create(filepath.Join(t.ArtifactDir(), fmt.Sprintf("heap-%d.pprof", sample)))
			nodetest.Must(t, err)
			nodetest.Must(t, errors.Join(pprof.WriteHeapProfile(profile), profile.Close()))
		}
		if sample%4 == 0 {
			nodetest.Must(t, m.StopNode(nodes-1))
			nodetest.Must(t, m.StartNode(nodes-1))
		}
	}
	nodetest.Eventually(t, settle)
	t.Logf("%d messages confirmed in %s", sent, *soakFor)

	// A leak raises the floor; work in progress raises only single samples.
	for _, name := range slices.Sorted(maps.Keys(history)) {
		sizes := history[name]
		early, late := slices.Min(sizes[samples/4:samples/2]), slices.Min(sizes[3*samples/4:])
		t.Logf("%s: %d in the second quarter and %d in the last, of %v", name, early, late, sizes)
		if late > early+early/20+nodes {
			t.Errorf("%s grew from %d to %d", name, early, late)
		}
	}
}

// soakVisit is a dashboard that looks at everything, follows, and leaves.
func soakVisit(t *testing.T, c *nodetest.Client, grpcAddress string) {
	for _, path := range []string{"/metrics", "/v1/node", "/v1/messages", "/v1/radio/frames"} {
		c.Get(path, nil)
	}
	conn, err := grpc.NewClient(grpcAddress, grpc.WithTransportCredentials(insecure.NewCredentials()))
	nodetest.Must(t, err)
	defer conn.Close()
	ctx, cancel := context.WithTimeout(t.Context(), nodetest.Patience)
	defer cancel()
	events, err := larchv1.NewMessageServiceClient(conn).StreamEvents(ctx, &larchv1.StreamEventsRequest{})
	nodetest.Must(t, err)
	_, err = events.Header()
	nodetest.Must(t, err)
}

func soakSizes(t *testing.T, clients []*nodetest.Client) map[string]int {
	sizes := map[string]int{}
	for _, c := range clients {
		self, topology, page := &larchv1.Node{}, &larchv1.Topology{}, &larchv1.ListMessagesResponse{}
		c.Get("/v1/node", self)
		c.Get("/v1/topology", topology)
		c.Get("/v1/messages?pageSize=1000", page)
		sizes["outbox"] += int(self.GetOutbox())
		sizes["neighbours and routes"] += len(topology.GetNeighbors()) + len(topology.GetRoutes())
		sizes["history"] += len(page.GetMessages())
	}
	descriptors, err := os.ReadDir("/proc/self/fd")
	nodetest.Must(t, err)
	var memory runtime.MemStats
	runtime.GC()
	runtime.GC() // a pool keeps its buffers through one
	runtime.ReadMemStats(&memory)
	sizes["descriptors"], sizes["goroutines"], sizes["heap KiB"] = len(descriptors), runtime.NumGoroutine(), int(memory.HeapAlloc>>10)
	return sizes
}
