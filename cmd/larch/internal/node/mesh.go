package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"path/filepath"
	"strconv"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/larchmesh/larch/radiod/ether"
	"github.com/larchmesh/larch/routed/protocols"
	"github.com/larchmesh/larch/services/bus"
	"github.com/larchmesh/larch/services/rpc"
)

// startingAtOnce bounds how many nodes open their stores together.
const startingAtOnce = 8

// MeshConfig describes whole nodes on one virtual air.
type MeshConfig struct {
	// Node is the pattern for every node. Node i keeps its files in a folder of
	// its name under DataDir, and serves on each port that is not 0 plus i. Unless
	// Radiod.Modem is set, it uses FastModem.
	Node Config
	// Layout has a station for each node, in order.
	Layout ether.Layout
	// Adjust, if set, has the last word on node i's configuration.
	Adjust func(i int, config *Config)
}

// A Mesh is nodes, their air and their bus in this process. Its methods are
// safe for concurrent use on different nodes.
type Mesh struct {
	// Ether is the address of the virtual air.
	Ether string

	ctx     context.Context // ends when a part fails, or at Stop
	end     context.CancelCauseFunc
	bus     *bus.Server
	stopAir func() error
	configs []Config

	mu    sync.Mutex
	nodes []*Node
}

var errStopped = errors.New("the mesh was stopped")

// StartMesh returns once every node's API serves. The caller must call Stop.
func StartMesh(ctx context.Context, config MeshConfig) (_ *Mesh, err error) {
	m := &Mesh{nodes: make([]*Node, len(config.Layout.Stations)), stopAir: func() error { return nil }}
	m.ctx, m.end = context.WithCancelCause(ctx)
	defer func() {
		if err != nil {
			_ = m.Stop() // err is the cause of whatever it would add
		}
	}()
	if err := m.startShared(config); err != nil {
		return nil, err
	}
	if err := m.configure(config); err != nil {
		return nil, err
	}
	starting, failed := errgroup.WithContext(m.ctx)
	starting.SetLimit(startingAtOnce)
	for i := range m.configs {
		starting.Go(func() error {
			if failed.Err() != nil {
				return failed.Err()
			}
			return m.StartNode(i)
		})
	}
	if err := starting.Wait(); err != nil {
		return nil, err
	}
	return m, nil
}

func (m *Mesh) startShared(config MeshConfig) error {
	unlock, err := config.Node.lock()
	if err != nil {
		return err
	}
	m.stopAir = func() error { unlock(); return nil }
	secret, err := config.Node.Secret()
	if err != nil {
		return err
	}
	log := config.Node.log()
	if config.Node.NATSURL == "" {
		if m.bus, err = config.Node.embedBus(); err != nil {
			return err
		}
	}
	if m.Ether, err = config.Node.Socket("ether"); err != nil {
		return err
	}
	listener, err := rpc.Listen(m.Ether)
	if err != nil {
		return err
	}
	// The air outlasts the nodes, or each would report its loss.
	ctx, stop := context.WithCancel(context.WithoutCancel(m.ctx))
	var air errgroup.Group
	air.Go(func() error {
		err := ether.Run(ctx, listener, rpc.Config{Secret: secret, Log: log.With("service", "ether")}, config.Layout)
		m.end(cmp.Or(err, errStopped))
		return err
	})
	m.stopAir = sync.OnceValue(func() error {
		defer unlock()
		stop()
		return air.Wait()
	})
	return nil
}

func (m *Mesh) configure(config MeshConfig) error {
	protocol, err := protocols.Find(config.Node.Protocol)
	if err != nil {
		return err
	}
	dir, err := config.Node.Dir()
	if err != nil {
		return err
	}
	modem := FastModem(protocol)
	for i, station := range config.Layout.Stations {
		c := config.Node
		c.Name, c.Log = station.Name, c.log().With("node", station.Name)
		c.Home = Home{DataDir: filepath.Join(dir, station.Name), SecretFile: cmp.Or(c.SecretFile, filepath.Join(dir, "secret"))}
		c.Radiod.Ether, c.Radiod.Modem = m.Ether, cmp.Or(c.Radiod.Modem, &modem)
		if c.Routed.Address = ""; protocol.ExampleAddress != nil {
			c.Routed.Address = string(protocol.ExampleAddress(i))
		}
		for _, port := range []*int{&c.Gateway.Port, &c.Gateway.GRPCPort} {
			if *port != 0 {
				*port += i
			}
		}
		if config.Adjust != nil {
			config.Adjust(i, &c)
		}
		m.configs = append(m.configs, c)
	}
	return nil
}

// Len returns the number of nodes.
func (m *Mesh) Len() int { return len(m.configs) }

// Node returns node i's latest run, which may have stopped.
func (m *Mesh) Node(i int) *Node {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.nodes[i]
}

// StopNode switches node i off.
func (m *Mesh) StopNode(i int) error { return m.Node(i).Stop() }

// StartNode switches node i on again, with what it stored and on the same ports.
func (m *Mesh) StartNode(i int) error {
	config := m.configs[i]
	if earlier := m.Node(i); earlier != nil {
		if u, err := url.Parse(earlier.API.URL); err == nil {
			config.Gateway.Port = portOf(u.Host)
		}
		config.Gateway.GRPCPort = portOf(earlier.API.GRPC)
	}
	n, err := start(m.ctx, config, m.bus)
	if err != nil {
		return fmt.Errorf("%s: %w", config.Name, err)
	}
	m.mu.Lock()
	m.nodes[i] = n
	m.mu.Unlock()
	go func() {
		if err := n.Wait(); err != nil {
			m.end(fmt.Errorf("%s: %w", config.Name, err))
		}
	}()
	return nil
}

// Done is closed when a part of the mesh fails, or its context ends.
func (m *Mesh) Done() <-chan struct{} { return m.ctx.Done() }

// Stop stops everything and waits for it. It returns what failed, if anything did.
func (m *Mesh) Stop() error {
	m.end(errStopped)
	var problems []error
	for i := range m.nodes {
		if n := m.Node(i); n != nil && n.Wait() != nil {
			problems = append(problems, fmt.Errorf("%s: %w", n.Name, n.Wait()))
		}
	}
	problems = append(problems, m.stopAir())
	if m.bus != nil {
		m.bus.Close()
	}
	return errors.Join(problems...)
}

func portOf(hostPort string) int {
	_, port, _ := net.SplitHostPort(hostPort)
	number, _ := strconv.Atoi(port) // 0 takes a free one
	return number
}
