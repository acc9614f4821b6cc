package radiod

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/radiod/radio"
	"github.com/larchmesh/larch/services/clock"
	"github.com/larchmesh/larch/services/convert"
	"github.com/larchmesh/larch/services/rpc"
)

const (
	// The radio is asked how it is more often while it is unwell.
	wellPoll   = time.Second
	unwellPoll = 100 * time.Millisecond
	// startGrace keeps services that merely start in another order out of the log.
	startGrace = 2 * time.Second
)

func (c channel) allWarnings() []string {
	if c.changes == (modemChanges{}) {
		return slices.Clone(c.warnings)
	}
	return append(slices.Clone(c.warnings), "modem settings that were changed through the API override the configuration: PATCH /v1/radio/modem with resetFirst drops them")
}

// problem says why nothing can be sent, or nothing. A spent allowance is no problem.
func (n *node) problem() string {
	n.mu.Lock()
	d, c, absence := n.device, n.channel, n.absence
	n.mu.Unlock()
	if d == nil {
		return absence
	}
	if problem := cmp.Or(d.Status().Problem, c.forbidden); problem != "" {
		return problem
	}
	switch balance := n.budget.Balance(c.bands); {
	case balance.Silence > 0:
		return "the duty ledger was damaged or unreadable, so the radio only listens for one hour"
	case balance.Mute:
		return fmt.Sprintf("the duty ledger cannot be written, so the radio only listens: %v", n.budget.Problem())
	}
	return ""
}

// watchHealth keeps health checks and the log up to date.
func (n *node) watchHealth(server *rpc.Server) {
	logged, started := "", clock.Now()
	for {
		n.checkRecovery(clock.Now())
		problem, pause := n.problem(), wellPoll
		server.SetServing(problem == "")
		if problem != "" {
			pause = unwellPoll
		}
		switch {
		case problem == logged || n.life.Err() != nil || clock.Now().Sub(started) < startGrace:
		case problem == "":
			n.env.Log.Info("the radio works")
			logged = problem
		default:
			n.env.Log.Warn("the radio cannot transmit", "problem", problem)
			logged = problem
		}
		if clock.Sleep(n.life, pause) != nil {
			return
		}
	}
}

func (n *node) describe() *larchv1.Radio {
	d, c := n.current()
	var chip radio.Status
	if d != nil {
		chip = d.Status()
	}
	balance := n.budget.Balance(c.bands)
	described := &larchv1.Radio{
		Chip: chip.Chip, Board: n.boardName, Region: n.rules.region.Name, Modem: convert.ModemToProto(c.link.Modem),
		Duty: &larchv1.DutyBudget{
			Limit: balance.Band.Duty, Used: durationpb.New(balance.Used), Left: durationpb.New(balance.Left),
			Reserve: durationpb.New(balance.Band.Reserve()),
		},
		ChannelLoad: n.capture.load(clock.Now()), MaxFrameBytes: uint32(c.link.MaxFrame),
		Warnings: c.allWarnings(), Problem: n.problem(),
	}
	if err := n.budget.Problem(); err != nil && !balance.Mute {
		described.Warnings = append(described.Warnings, fmt.Sprintf("the duty ledger cannot be written, so only a trickle of frames is sent: %v", err))
	}
	if balance.Held > 0 {
		described.Warnings = append(described.Warnings, fmt.Sprintf("radiod did not stop in order, so %s of airtime is held back for an hour", balance.Held))
	}
	described.Counters = n.counts.list(chip, balance.Writes)
	return described
}
