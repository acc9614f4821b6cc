// Package protocols lists the mesh protocols that this build speaks. Each is
// added by a file of its own.
package protocols

import (
	"fmt"
	"slices"
	"strings"

	"github.com/larchmesh/larch/mesh/core"
)

// Default is the protocol of a node that names none.
const Default = "tree"

var all []core.Protocol

// All returns every protocol: the default, then the others by name.
func All() []core.Protocol {
	rank := func(p core.Protocol) string {
		if p.Name == Default {
			return ""
		}
		return p.Name
	}
	return slices.SortedFunc(slices.Values(all), func(a, b core.Protocol) int { return strings.Compare(rank(a), rank(b)) })
}

// Find returns the protocol of that name, in any letter case.
func Find(name string) (core.Protocol, error) {
	var names []string
	for _, protocol := range All() {
		if strings.EqualFold(protocol.Name, strings.TrimSpace(name)) {
			return protocol, nil
		}
		names = append(names, protocol.Name)
	}
	return core.Protocol{}, fmt.Errorf("unknown protocol %q: want one of %s", name, strings.Join(names, ", "))
}
