// Package syncd is the service that decides who transmits when. It is a shell
// around a core.MAC, between routed above and radiod below.
package syncd

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/bus"
	"github.com/larchmesh/larch/services/convert"
	"github.com/larchmesh/larch/services/daemon"
	"github.com/larchmesh/larch/services/rpc"
	"github.com/larchmesh/larch/syncd/macs"
)

// leaveGrace is the most time that a MAC gets to say goodbye.
const leaveGrace = 2 * time.Second

type newMAC = func(core.MACConfig) (core.MAC, error)

// Settings configure syncd. The zero value has the defaults.
type Settings struct {
	// MAC names the way of sharing the channel. Empty means the protocol's first.
	MAC string
	// Backhaul names the gateways of the fleet that are to be neighbours, if any.
	Backhaul string

	bound map[string]newMAC
}

// Bind declares the settings, and those of every MAC.
func (s *Settings) Bind(flags *flag.FlagSet) {
	var names []string
	s.bound = make(map[string]newMAC)
	for _, kind := range macs.All() {
		s.bound[kind.Name], names = kind.Bind(flags), append(names, kind.Name)
	}
	flags.StringVar(&s.MAC, "mac", s.MAC, "how to share the channel: "+strings.Join(names, " or ")+" (default: the protocol's)")
	flags.StringVar(&s.Backhaul, "backhaul", s.Backhaul, "in a fleet, be a tree neighbour of the gateways that give the same `name`")
}

// Check says why Run would refuse the settings at once. It needs only env's
// protocol and MACs.
func (s Settings) Check(env daemon.Env, inFleet bool) error {
	_, _, err := s.choose(env)
	return cmp.Or(err, s.checkBackhaul(env.Protocol.Name, inFleet))
}

// choose returns the name and constructor of the MAC to run.
func (s Settings) choose(env daemon.Env) (string, newMAC, error) {
	kinds, allowed := env.MACs, env.Protocol.MACs
	if len(kinds) == 0 {
		kinds = macs.All()
	}
	if len(allowed) == 0 {
		allowed = []string{kinds[0].Name}
	}
	name := cmp.Or(strings.ToLower(strings.TrimSpace(s.MAC)), allowed[0])
	i := slices.IndexFunc(kinds, func(kind core.MACKind) bool { return kind.Name == name })
	switch {
	case i < 0:
		return "", nil, fmt.Errorf("--mac: unknown MAC %q: the %s protocol runs over %s", name, env.Protocol.Name, strings.Join(allowed, " or "))
	case !slices.Contains(allowed, name):
		return "", nil, fmt.Errorf("--mac: the %s protocol runs over %s, not %s", env.Protocol.Name, strings.Join(allowed, " or "), name)
	case s.bound[name] != nil:
		return name, s.bound[name], nil
	}
	return name, kinds[i].Bind(flag.NewFlagSet(name, flag.ContinueOnError)), nil
}

// Run serves until ctx ends. It fails with the MAC's error if the MAC's settings
// do not suit the configured modem.
func Run(ctx context.Context, env daemon.Env, settings Settings) error {
	name, build, err := settings.choose(env)
	if err = cmp.Or(err, settings.checkBackhaul(env.Protocol.Name, env.Bus != nil && env.Bus.InFleet())); err != nil {
		return err
	}
	conn, err := rpc.Dial(env.RPC(), env.Addresses.Radiod)
	if err != nil {
		return fmt.Errorf("radiod: %w", err)
	}
	defer conn.Close()
	listener, err := rpc.Listen(env.Addresses.Syncd)
	if err != nil {
		return err
	}
	defer listener.Close()

	serving, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	// The way to the radio outlives ctx, for the MAC's goodbye.
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	defer end()
	server := rpc.NewServer(env.RPC())
	server.SetServing(false)
	s := &shell{
		env: env, macName: name, build: build, radiod: larchv1.NewRadiodServiceClient(conn),
		life: life, fail: fail, setServing: server.SetServing,
		session: daemon.NewRand().Uint64() | 1, changed: make(chan struct{}), radioProblem: "it has not answered yet",
		queued: make(map[core.FrameID]*queuedFrame),
	}
	larchv1.RegisterSyncdServiceServer(server, service{shell: s})
	stopHearing, err := bus.Listen(env.Bus, "radiod", "heard", func(_ context.Context, heard *larchv1.HeardFrame) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.step(convert.HeardFromProto(heard))
	})
	if err != nil {
		return err
	}
	defer stopHearing()
	if settings.Backhaul != "" {
		if s.backhaul, err = openBackhaul(env, settings.Backhaul); err != nil {
			return err
		}
		defer s.backhaul.conn.Close()
		s.workers.Go(func() { s.backhaul.listen(life, env.Bus) })
	}
	s.workers.Go(s.followRadiod)

	err = server.Run(serving, listener)
	s.leave()
	end()
	s.workers.Wait()
	if refusal, ok := errors.AsType[settingsError](context.Cause(serving)); ok {
		return refusal.error
	}
	return err
}

// A settingsError is a MAC's refusal to run as configured.
type settingsError struct{ error }

// A shell runs the MAC. Its unexported methods need mu, unless they say otherwise.
type shell struct {
	env        daemon.Env
	macName    string
	build      newMAC
	radiod     larchv1.RadiodServiceClient
	session    uint64
	life       context.Context
	fail       context.CancelCauseFunc
	setServing func(bool)
	workers    sync.WaitGroup
	backhaul   *backhaul // nil if there is none

	mu      sync.Mutex
	changed chan struct{} // closed and replaced at each change that await may wait for

	// From radiod.
	radioLink    *core.Link
	modemChanged bool
	radioProblem string      // why radiod cannot be reached; empty if it can
	radioPipes   []core.Pipe // those that it has confirmed
	reattach     context.CancelFunc

	router *router // nil until routed attaches

	mac          core.MAC // nil until there are a link and a router
	macProblem   error
	station      uint16 // that the MAC was made for
	offered      core.Link
	wake         mesh.Instant
	timer        *time.Timer
	transmitting bool
	stopped      bool

	// queued has the frames with no final report, by the id that the MAC knows.
	// Routers' own ids would clash from one session to the next.
	queued map[core.FrameID]*queuedFrame
	lastID core.FrameID
}
