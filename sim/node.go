package sim

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/dhtd/directory"
	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/radiod/duty"
	"github.com/larchmesh/larch/radiod/ether/air"
	"github.com/larchmesh/larch/routed/delivery"
	"github.com/larchmesh/larch/routed/protocols"
)

// ErrStopped answers a request to a node that is not running.
var ErrStopped = errors.New("the node is stopped")

// A Node is one simulated board.
type Node struct {
	world   *World
	id      int
	station air.Station
	clock   clock
	disk    disk
	address mesh.Address // the last that it had
	boots   int
	run     *run // nil while stopped
}

// disk is what survives a stop.
type disk struct {
	identity          ed25519.PrivateKey
	router, directory saves
	messages          []*larchv1.StoredMessage
	byID              map[string]*larchv1.StoredMessage
	ledger            *duty.Ledger
}

type saves map[string][]byte

func (s saves) apply(changes []core.Save) {
	for _, save := range changes {
		if s[save.Key] = save.Value; save.Value == nil {
			delete(s, save.Key)
		}
	}
}

func (s saves) sorted() (all []core.Save) {
	for _, key := range slices.Sorted(maps.Keys(s)) {
		all = append(all, core.Save{Key: key, Value: s[key]})
	}
	return all
}

func (d *disk) add(stored *larchv1.StoredMessage) {
	d.messages = append(d.messages, stored)
	d.byID[stored.GetMessage().GetId()] = stored
}

// A clock starts at its own reading and runs at its own rate, so that nodes
// share no time but what they tell each other.
type clock struct {
	origin mesh.Instant
	drift  float64
}

func (c clock) local(t mesh.Instant) mesh.Instant {
	return c.origin + t + mesh.Instant(float64(t)*c.drift)
}

// global returns the first virtual time at which the clock reads at least t.
func (c clock) global(t mesh.Instant) mesh.Instant {
	g := t - c.origin
	g -= mesh.Instant(float64(g) * c.drift / (1 + c.drift))
	for c.local(g) < t {
		g++
	}
	return g
}

func newNode(w *World, index, id int) *Node {
	seed, random := w.seed("identity", index), w.random("clock", index)
	return &Node{
		world: w, id: id, station: w.medium.Add(w.link.Modem),
		clock: clock{
			origin: mesh.Instant(time.Minute) + mesh.Instant(random.Int64N(int64(24*time.Hour))),
			drift:  (2*random.Float64() - 1) * w.scenario.DriftPPM / 1e6,
		},
		disk: disk{
			identity: ed25519.NewKeyFromSeed(seed[:]), router: saves{}, directory: saves{},
			byID: make(map[string]*larchv1.StoredMessage), ledger: new(duty.Ledger),
		},
	}
}

// ID returns the node's ID in the scenario.
func (n *Node) ID() int { return n.id }

// Address returns the node's mesh address, or the last that it had.
func (n *Node) Address() mesh.Address {
	if n.run != nil && n.run.router.Address() != "" {
		n.address = n.run.router.Address()
	}
	return n.address
}

// Running reports whether the node is switched on.
func (n *Node) Running() bool { return n.run != nil }

// Stop cuts the node's power.
func (n *Node) Stop() {
	n.Address()
	n.run, n.world.measures.parts = nil, nil
	n.world.medium.SetOn(n.station, false)
}

// Start boots a stopped node from what it had stored.
func (n *Node) Start() {
	if n.run != nil {
		return
	}
	n.boots++
	r, err := n.boot()
	if err != nil {
		n.world.fail(fmt.Errorf("node %d cannot start: %w", n.id, err))
		return
	}
	n.run, n.world.measures.parts = r, nil
	n.world.medium.SetOn(n.station, true)
	n.world.At(n.world.Now(), r.wake)
}

func (n *Node) boot() (*run, error) {
	w, index := n.world, int(n.station)
	config := core.RouterConfig{
		Identity: n.disk.identity, Link: w.link, Rand: w.random("router", index, n.boots),
		Saved: n.disk.router.sorted(), Verify: w.verified.check,
	}
	if w.protocol.ExampleAddress != nil {
		config.Address = w.protocol.ExampleAddress(index)
	}
	r := &run{node: n, alarm: mesh.Never, directoryWake: mesh.Never, macStanding: core.Standing{Joined: true}}
	var err error
	if w.options.NewRouter != nil {
		r.router, err = w.options.NewRouter(n.id, config, w.newRouter)
	} else {
		r.router, err = w.newRouter(config)
	}
	if err != nil {
		return nil, err
	}
	if r.mac, err = w.newMAC(core.MACConfig{Link: w.link, Rand: w.random("mac", index, n.boots), Station: r.router.Station()}); err != nil {
		return nil, err
	}
	if w.protocol.UsesDirectory {
		r.directoryWake = 0
		r.directory = directory.New(core.DirectoryConfig{
			Rand: w.random("directory", index, n.boots), Saved: n.disk.directory.sorted(), Verify: w.verified.check,
		})
	}
	r.engine = delivery.New(delivery.Config{
		Protocol: w.protocol, Router: r.router, Link: w.link, Rand: w.random("delivery", index, n.boots),
		Pending:      slices.DeleteFunc(slices.Clone(n.disk.messages), func(m *larchv1.StoredMessage) bool { return !m.GetPending() }),
		Alternatives: protocols.All(),
	})
	return r, nil
}

// Backup copies the node's data folder, and returns a function that puts the
// copy back. Call that while the node is stopped. As with "larch restore", the
// duty ledger stays as it is.
func (n *Node) Backup() (restore func()) {
	backup := n.disk
	backup.router, backup.directory = maps.Clone(n.disk.router), maps.Clone(n.disk.directory)
	backup.messages, backup.byID = nil, make(map[string]*larchv1.StoredMessage)
	for _, stored := range n.disk.messages {
		backup.add(proto.CloneOf(stored))
	}
	return func() { n.disk = backup }
}

// Send gives the node a message, as its API would, and returns the id.
func (n *Node) Send(request *larchv1.SendMessageRequest) (string, error) {
	r := n.awake()
	if r == nil {
		return "", ErrStopped
	}
	stored, err := r.engine.Prepare(r.now(), request)
	if err != nil {
		return "", err
	}
	n.disk.add(stored)
	r.fromEngine(r.engine.Queue(r.now(), stored))
	r.settle()
	return stored.GetMessage().GetId(), nil
}

// Cancel stops sending a message.
func (n *Node) Cancel(id string) {
	if r := n.awake(); r != nil {
		r.fromEngine(r.engine.Cancel(r.now(), id))
		r.settle()
	}
}

// Call makes a request of the router, and runs the world until the answer
// comes or patience ends. Do not use it from a function given to World.At.
func (n *Node) Call(request proto.Message, patience time.Duration) (proto.Message, error) {
	const step = 10 * time.Millisecond
	r := n.awake()
	if r == nil {
		return nil, ErrStopped
	}
	r.calls++
	r.reply = nil
	r.toEngine(core.Call{ID: r.calls, Request: request})
	r.settle()
	for waited := time.Duration(0); r.reply == nil; waited += step {
		if waited >= patience {
			return nil, fmt.Errorf("no reply within %s", patience)
		}
		if err := n.world.RunFor(step); err != nil {
			return nil, err
		}
	}
	return r.reply.Response, r.reply.Err
}

// Hear gives the node a frame as if its radio had just received it.
func (n *Node) Hear(frame []byte, signal mesh.Signal) {
	if r := n.awake(); r != nil {
		r.toMAC(core.Heard{Data: frame, Signal: signal, End: r.now()})
		r.settle()
	}
}

// Message returns the stored message with that id, or nil.
func (n *Node) Message(id string) *larchv1.Message { return n.disk.byID[id].GetMessage() }

// Inbox returns the received messages, oldest first.
func (n *Node) Inbox() (inbox []*larchv1.Message) {
	for _, stored := range n.disk.messages {
		if stored.GetMessage().GetDirection() == larchv1.Direction_DIRECTION_IN {
			inbox = append(inbox, stored.GetMessage())
		}
	}
	return inbox
}

// Topology returns what the node knows of the mesh, or nil while it is stopped.
func (n *Node) Topology() *larchv1.Topology {
	if r := n.awake(); r != nil {
		return r.router.Topology(r.now())
	}
	return nil
}

// MACStatus returns the state of its MAC, or nil while it is stopped.
func (n *Node) MACStatus() *larchv1.MacStatus {
	if r := n.awake(); r != nil {
		return r.mac.Status(r.now())
	}
	return nil
}

// DirectoryStatus returns the state of its directory, or nil if none runs.
func (n *Node) DirectoryStatus() *larchv1.DirectoryStatus {
	if r := n.awake(); r != nil && r.directory != nil {
		return r.directory.Status(r.now())
	}
	return nil
}

// awake returns the node's run once its cores have had their first event.
func (n *Node) awake() *run {
	if n.run != nil && !n.run.woken {
		n.run.wake()
	}
	return n.run
}
