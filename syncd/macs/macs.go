// Package macs lists the ways of sharing the channel that this build has.
// Each is added by a file of its own.
package macs

import (
	"fmt"
	"slices"
	"strings"

	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/syncd/csma"
)

var all = []core.MACKind{csma.Kind()}

// All returns every MAC, CSMA first.
func All() []core.MACKind { return slices.Clone(all) }

// Find returns the MAC of that name, in any letter case.
func Find(name string) (core.MACKind, error) {
	var names []string
	for _, kind := range all {
		if strings.EqualFold(kind.Name, strings.TrimSpace(name)) {
			return kind, nil
		}
		names = append(names, kind.Name)
	}
	return core.MACKind{}, fmt.Errorf("unknown MAC %q: want one of %s", name, strings.Join(names, ", "))
}
