package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

var (
	crashRounds = flag.Int("crash-rounds", 8, "how many times TestKillsLoseNothing kills something")
	crashSeed   = flag.Uint64("crash-seed", 1, "the seed of its victims, moments and traffic")
)

// A crashLetter is a message that a node has accepted.
type crashLetter struct {
	from, to *nodetest.ClusterNode
	text, id string
	// hasty ones have a deadline that a restart may outlast.
	hasty bool
}

func TestKillsLoseNothing(t *testing.T) {
	t.Parallel()
	cluster := nodetest.StartCluster(t, 3, nil)
	nodes, addresses := cluster.Nodes, []string{}
	for _, n := range nodes {
		addresses = append(addresses, n.Address())
	}
	nodes[0].WaitDelivered(nodes[0].Send(addresses[2], "the mesh has formed").GetId())

	traffic, stop := context.WithCancel(t.Context())
	var writers sync.WaitGroup
	defer writers.Wait()
	defer stop()
	written := make([][]crashLetter, len(nodes))
	for i := range nodes {
		writers.Go(func() { written[i] = crashWrite(traffic, t, nodes, addresses, i) })
	}
	random := rand.New(rand.NewPCG(*crashSeed, 0))
	for range *crashRounds {
		crashOnce(cluster, random)
	}
	stop()
	writers.Wait()

	letters, failed := slices.Concat(written...), 0
	confirmed := map[string]bool{}
	for _, l := range letters {
		nodetest.Eventually(t, func() error {
			switch message := l.from.Message(l.id); {
			case message.GetState() == stateDelivered:
				confirmed[l.text] = true
			case l.hasty && message.GetState() == larchv1.MessageState_MESSAGE_STATE_FAILED && message.GetReason() != "":
				failed++
			default:
				return fmt.Errorf("neither confirmed nor past its deadline: %v", message)
			}
			return nil
		})
	}
	for i, n := range nodes {
		inbox := n.Inbox()
		for text, copies := range inbox {
			if copies > 1 {
				t.Errorf("%q arrived %d times", text, copies)
			}
		}
		for _, l := range letters {
			if l.to == n && confirmed[l.text] && inbox[l.text] == 0 {
				t.Errorf("%q was confirmed, and is not in the inbox", l.text)
			}
		}
		if n.Address() != addresses[i] {
			t.Errorf("node %d was %s, and is %s", i, addresses[i], n.Address())
		}
	}
	if t.Logf("%d rounds: %d accepted, %d confirmed, %d failed at their deadline", *crashRounds, len(letters), len(confirmed), failed); len(confirmed) == 0 {
		t.Error("there was no traffic")
	}
}

// crashOnce kills a node, one service or the bus, at times again as it starts.
func crashOnce(cluster *nodetest.Cluster, random *rand.Rand) {
	pause := func(most time.Duration) { time.Sleep(time.Duration(random.Int64N(int64(most)))) }
	n := cluster.Nodes[random.IntN(len(cluster.Nodes))]
	var victim interface {
		Kill()
		Start()
	}
	switch draw := random.IntN(10); {
	case draw < 3:
		victim = n
	case draw < 5: // it has the most to lose
		victim = n.Services[node.Routed]
	case draw < 9:
		victim = n.Services[node.Services[random.IntN(len(node.Services))]]
	default:
		victim = cluster.Bus
	}
	pause(1500 * time.Millisecond)
	for again := true; again; again = random.IntN(5) == 0 {
		victim.Kill()
		pause(200 * time.Millisecond)
		victim.Start()
		pause(200 * time.Millisecond)
	}
	n.WaitHealthy()
}

// crashWrite sends from one node until ctx ends. As a careful client would, it
// repeats a request that got no answer under the same idempotency key.
func crashWrite(ctx context.Context, t *testing.T, nodes []*nodetest.ClusterNode, addresses []string, from int) (letters []crashLetter) {
	random := rand.New(rand.NewPCG(*crashSeed, uint64(1+from)))
	for ctx.Err() == nil {
		to := (from + 1 + random.IntN(len(nodes)-1)) % len(nodes)
		l := crashLetter{from: nodes[from], to: nodes[to], text: fmt.Sprintf("%d-%d", from, len(letters)), hasty: random.IntN(5) == 0}
		deadline := map[bool]string{true: "1s", false: "86400s"}[l.hasty]
		request := fmt.Sprintf(`{"to": %q, "text": %q, "idempotencyKey": %[2]q, "deadline": %q}`, addresses[to], l.text, deadline)
		for since := time.Now(); l.id == ""; time.Sleep(50 * time.Millisecond) {
			message := &larchv1.Message{}
			err := l.from.Do(http.MethodPost, "/v1/messages", request, message)
			refusal, refused := errors.AsType[*nodetest.StatusError](err)
			if refused && refusal.Code < 500 && refusal.Code != http.StatusTooManyRequests || time.Since(since) > nodetest.Patience {
				t.Errorf("%s: %v", request, err)
				return letters
			}
			l.id = message.GetId()
		}
		letters = append(letters, l)
		time.Sleep(time.Duration(random.Int64N(int64(3 * time.Second))))
	}
	return letters
}
