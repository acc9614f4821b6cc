package classic

import (
	"context"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	maxOpenTraces = 16
	keptTraces    = 20
	// refusalWait is how long the request stays open for the router to refuse it.
	refusalWait = 250 * time.Millisecond
)

// traces are the traceroutes under way and, where the router has no queue to
// list them in, the latest results.
type traces struct {
	life context.Context

	mu   sync.Mutex
	open int
	done []entry
	// clears counts them, so that a traceroute from before one is not listed.
	clears int
}

// begin takes a place for a traceroute. end frees it, and lists the results.
func (t *traces) begin() (end func(results ...entry), _ error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open >= maxOpenTraces {
		return nil, core.Refuse(core.Exhausted, "", "%d traceroutes are under way: wait for one to end", t.open)
	}
	t.open++
	clears := t.clears
	return func(results ...entry) {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.open--; clears == t.clears {
			t.done = append(t.done, results...)
			t.done = t.done[max(0, len(t.done)-keptTraces):]
		}
	}, nil
}

func (t *traces) results() []entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.done)
}

func (t *traces) forget() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.done = nil
	t.clears++
}

// traceroute answers before the mesh does. The path comes as a message.
func (s *server) traceroute(w http.ResponseWriter, r *http.Request) (any, error) {
	f, err := read(w, r, "", "destination", "max_hop", "priority")
	if err != nil {
		return nil, err
	}
	t, err := s.target(f)
	if err != nil {
		return nil, err
	}
	node, err := s.self(r.Context())
	switch {
	case err != nil:
		return nil, err
	case !isNode(t.to):
		return nil, invalid("destination", "a traceroute goes to one node")
	case t.to == node.GetAddress():
		return nil, invalid("destination", "%s is this node's own address", t.to)
	}
	request := &larchv1.TracerouteRequest{To: t.to, HopLimit: t.hopLimit, Urgent: t.urgent}
	if !s.protocol.Capabilities().GetTraceroute() {
		_, err := s.probes.Traceroute(r.Context(), request) // its refusal names the protocols that can
		return nil, err
	}
	end, err := s.traces.begin()
	if err != nil {
		return nil, err
	}
	early, answered := make(chan error), make(chan struct{})
	defer close(answered)
	go func() {
		path, err := s.probes.Traceroute(s.traces.life, request)
		select {
		case early <- err:
			if err != nil {
				end() // the client has been told
				return
			}
		case <-answered:
		}
		if s.speaksFlood() {
			end() // the reply is in the router's queue
			return
		}
		end(traceEntry(node.GetAddress(), t.to, path, err, s.radioName(s.traces.life)))
	}()
	select {
	case err := <-early:
		return nil, renamed(err, "to", "destination", "hop_limit", "max_hop")
	case <-time.After(refusalWait):
		return nil, nil
	}
}

// traceEntry shows a path as the devices do: the way back, from the responder.
func traceEntry(self, to string, path *larchv1.TracerouteResponse, err error, radio string) entry {
	now := time.Now()
	e := entry{listed: true, LastMillis: now.UnixMilli(), message: message{
		ID: rand.Uint32(), Order: uint64(max(now.UnixMicro(), 0)), From: to, To: self, Type: "TRACEROUTE", State: "DONE", LoraInfo: loraInfo{Config: radio},
	}}
	if problem := status.Convert(err); problem.Code() != codes.OK {
		e.own, e.From, e.To, e.State, e.Payload = true, self, to, "FAILED", problem.Message()
		return e
	}
	addresses := []string{to}
	for _, hop := range path.GetBack() {
		addresses, e.LoraInfo.SNR = append(addresses, hop.GetAddress()), hop.Snr
	}
	e.Payload = strings.Join(addresses, "=>")
	return e
}
