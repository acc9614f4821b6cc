// Package vector is the router of the loramesher protocol: distance-vector
// routing by hops and link quality, with confirmed unicast, broadcast and
// multicast on top. docs/loramesher.md describes it.
package vector

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"flag"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/envelope"
	"github.com/larchmesh/larch/mesh/mesher"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	name    = "loramesher"
	maxBody = mesh.MaxLoRaFrame - mesher.PacketOverhead - envelope.MaxOverhead
)

// Protocol describes loramesher to the services and the simulator.
func Protocol() core.Protocol {
	return core.Protocol{
		Name: name, Addresses: mesh.Hex16, MACs: []string{"tdma", "csma"}, KeepsRoutes: true,
		Capabilities: func() *larchv1.Capabilities {
			return &larchv1.Capabilities{
				MaxBytes: maxBody, MaxGroupBytes: maxBody, Receipts: true, Data: true, Broadcast: true, Groups: true,
				Readings: true, Ports: true, HopLimit: true, Ping: true, Traceroute: true,
			}
		},
		ExampleAddress: func(i int) mesh.Address { return mesh.Hex16.Format(uint32(0x1001 + i)) },
		Bind: func(flags *flag.FlagSet) func(core.RouterConfig) (core.Router, error) {
			s := bindSettings(flags)
			return func(config core.RouterConfig) (core.Router, error) { return newRouter(*s, config) }
		},
		Decode: func(frame []byte, _ string) (core.Decoded, error) { return mesher.Describe(frame) },
	}
}

type settings struct {
	maxHops, minQuality int
	interval            time.Duration
	routes              string
}

func bindSettings(flags *flag.FlagSet) *settings {
	s := new(settings)
	flags.IntVar(&s.maxHops, name+"-max-hops", 15, "longest route, and the hop limit of a message that sets none, 1 to 254")
	flags.IntVar(&s.minQuality, name+"-min-quality", 16, "lowest link quality of a usable route, 0 to 255")
	flags.DurationVar(&s.interval, name+"-update-interval", 10*time.Second, "shortest time between periodic routing updates; airtime may lengthen it")
	flags.StringVar(&s.routes, name+"-routes", "", "permanent routes, as in 0x1005=0x1002/4,0x1006=0x1003 (destination=next hop/hops)")
	return s
}

func (s settings) validate() error {
	switch {
	case s.maxHops < 1 || s.maxHops >= mesher.Unreachable:
		return fmt.Errorf("%s-max-hops %d is outside 1 to 254", name, s.maxHops)
	case s.minQuality < 0 || s.minQuality > bestQuality:
		return fmt.Errorf("%s-min-quality %d is outside 0 to 255", name, s.minQuality)
	case s.interval < time.Second || s.interval > time.Hour:
		return fmt.Errorf("%s-update-interval %s is outside 1s to 1h", name, s.interval)
	}
	return nil
}

// A fixedRoute is one that the operator set.
type fixedRoute struct {
	next mesher.Node
	hops uint8
}

func parseRoutes(text string, self mesher.Node) (map[mesher.Node]fixedRoute, error) {
	routes := make(map[mesher.Node]fixedRoute)
	for _, entry := range strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == ';' || r == '\n' }) {
		if entry = strings.TrimSpace(entry); entry == "" {
			continue
		}
		to, route, err := parseRoute(entry)
		_, repeated := routes[to]
		switch {
		case err != nil:
		case to == self || route.next == self:
			err = fmt.Errorf("%s is this node's own address", self)
		case repeated:
			err = fmt.Errorf("%s has a route already", to)
		case len(routes) == maxDestinations:
			err = fmt.Errorf("there may be at most %d routes", maxDestinations)
		}
		if err != nil {
			return nil, fmt.Errorf("%s-routes %.64q: %w", name, entry, err)
		}
		routes[to] = route
	}
	return routes, nil
}

func parseRoute(entry string) (to mesher.Node, route fixedRoute, err error) {
	destination, way, ok := strings.Cut(entry, "=")
	if !ok {
		return 0, route, fmt.Errorf("want destination=next hop, as in %s", "0x1005=0x1002")
	}
	next, hops, counted := strings.Cut(way, "/")
	if to, err = parseNode(destination); err != nil {
		return 0, route, err
	}
	if route.next, err = parseNode(next); err != nil {
		return 0, route, err
	}
	if route.hops = 2; to == route.next {
		route.hops = 1
	}
	if counted {
		n, err := strconv.ParseUint(strings.TrimSpace(hops), 10, 8)
		if err != nil || n == 0 || n == mesher.Unreachable {
			return 0, route, fmt.Errorf("%.16q is not a number of hops from 1 to 254", hops)
		}
		route.hops = uint8(n)
	}
	return to, route, nil
}

func parseNode(text string) (mesher.Node, error) {
	n, err := mesh.Hex16.Number(text)
	if err == nil && !mesher.Node(n).Valid() {
		err = fmt.Errorf("%s is reserved: want 0x0001 to 0xFFFE", mesher.Node(n))
	}
	return mesher.Node(n), err
}

func ownAddress(config core.RouterConfig) (mesher.Node, error) {
	if config.Address == "" {
		return derive(config.Identity.Public().(ed25519.PublicKey)), nil
	}
	self, err := parseNode(string(config.Address))
	if err != nil {
		return 0, fmt.Errorf("address: %w", err)
	}
	return self, nil
}

// derive hashes a key or a group's name to an address that is not reserved.
func derive(from []byte) mesher.Node {
	sum := sha256.Sum256(from)
	return mesher.Node(1 + binary.BigEndian.Uint32(sum[:])%uint32(mesher.Everyone-1))
}

func addressOf(n mesher.Node) mesh.Address { return mesh.Address(n.String()) }
