package routed

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/routed/delivery"
	"github.com/larchmesh/larch/routed/internal/archive"
	"github.com/larchmesh/larch/routed/protocols"
)

const (
	day = 24 * time.Hour

	defaultRetention         = 90 * day
	defaultRetentionMessages = 100_000
	defaultRetentionMB       = 256

	// The outbox is held in memory and searched in full.
	maxOutboxLimit = 10_000
	maxRetention   = 36500 * day
	maxRetentionMB = 1 << 20
)

// Settings are routed's own, and those of every protocol. The zero value means
// the defaults.
type Settings struct {
	// Address is the node's own, in a protocol that lets the operator choose.
	Address string

	outboxLimit       int
	retention         age
	retentionMessages int64
	retentionMB       int64
	routers           map[string]func(core.RouterConfig) (core.Router, error)
	date              func() time.Time // nil means time.Now
}

// Bind declares the settings and their defaults.
func (s *Settings) Bind(flags *flag.FlagSet) {
	flags.StringVar(&s.Address, "address", "", "this node's mesh address, in a protocol that lets you choose it")
	flags.IntVar(&s.outboxLimit, "outbox-limit", delivery.DefaultOutboxLimit, "the most messages that may wait to be delivered")
	s.retention = age(defaultRetention)
	flags.Var(&s.retention, "retention", "keep a message for this `duration` of running time after its last change, such as 90d or 12h")
	flags.Int64Var(&s.retentionMessages, "retention-messages", defaultRetentionMessages, "the most messages in the history; the oldest go first")
	flags.Int64Var(&s.retentionMB, "retention-mb", defaultRetentionMB, "the most megabytes of messages and events in the history; the oldest go first")
	s.routers = make(map[string]func(core.RouterConfig) (core.Router, error))
	for _, protocol := range protocols.All() {
		s.routers[protocol.Name] = protocol.Bind(flags)
	}
}

// complete checks settings that were bound, and gives others their defaults.
func (s Settings) complete(protocol core.Protocol) (Settings, error) {
	if s.routers == nil {
		s.outboxLimit, s.retention = cmp.Or(s.outboxLimit, delivery.DefaultOutboxLimit), cmp.Or(s.retention, age(defaultRetention))
		s.retentionMessages, s.retentionMB = cmp.Or(s.retentionMessages, defaultRetentionMessages), cmp.Or(s.retentionMB, defaultRetentionMB)
	}
	if s.date == nil {
		s.date = time.Now
	}
	switch {
	case s.outboxLimit < 1 || s.outboxLimit > maxOutboxLimit:
		return s, fmt.Errorf("--outbox-limit is %d: want 1 to %d", s.outboxLimit, maxOutboxLimit)
	case s.retentionMessages < 1:
		return s, fmt.Errorf("--retention-messages is %d: want at least 1", s.retentionMessages)
	case s.retentionMB < 1 || s.retentionMB > maxRetentionMB:
		return s, fmt.Errorf("--retention-mb is %d: want 1 to %d", s.retentionMB, maxRetentionMB)
	case strings.TrimSpace(s.Address) == "":
		s.Address = ""
		return s, nil
	case protocol.ExampleAddress == nil:
		return s, fmt.Errorf("--address cannot be used with the %s protocol, where a node's address comes from its key", protocol.Name)
	}
	address, err := parseNode(protocol.Addresses, "--address", s.Address)
	s.Address = address
	return s, err
}

func (s Settings) newRouter(protocol core.Protocol, config core.RouterConfig) (core.Router, error) {
	construct := s.routers[protocol.Name]
	if construct == nil {
		construct = protocol.Bind(flag.NewFlagSet(protocol.Name, flag.ContinueOnError))
	}
	config.Address = mesh.Address(s.Address)
	return construct(config)
}

func (s Settings) history() archive.Retention {
	return archive.Retention{Age: time.Duration(s.retention), Messages: s.retentionMessages, Bytes: s.retentionMB * 1e6}
}

// parseNode returns the one spelling of a single node's address.
func parseNode(format mesh.AddressFormat, field, text string) (string, error) {
	address, err := format.ParseDestination(text)
	if err != nil {
		return "", core.Refuse(core.Invalid, field, "%v", err)
	}
	if address == mesh.Broadcast || strings.HasPrefix(address, mesh.GroupPrefix) {
		return "", core.Refuse(core.Invalid, field, "%.64q is not one node's address: want %s", text, format)
	}
	return address, nil
}

// An age is a duration that may also be written in days.
type age time.Duration

func (a *age) String() string {
	if d := time.Duration(*a); d%day != 0 {
		return d.String()
	}
	return fmt.Sprintf("%dd", time.Duration(*a)/day)
}

func (a *age) Set(text string) error {
	text = strings.ReplaceAll(strings.ToLower(strings.Join(strings.Fields(text), "")), ",", ".")
	d, err := time.ParseDuration(text)
	for _, unit := range []string{"d", "day", "days"} {
		if number, ok := strings.CutSuffix(text, unit); ok {
			var days float64
			if days, err = strconv.ParseFloat(number, 64); days > 0 && days <= float64(maxRetention/day) {
				d = time.Duration(days * float64(day))
			}
		}
	}
	if err != nil || d < time.Second || d > maxRetention {
		return errors.New("want a duration with its unit, such as 90d or 12h, from 1s to 36500d")
	}
	*a = age(d)
	return nil
}
