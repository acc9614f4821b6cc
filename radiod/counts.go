package radiod

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/radiod/radio"
)

// counts run from radiod's start. The zero value is ready, and safe for
// concurrent use.
type counts struct {
	heard, radioFailures atomic.Uint64
	outcomes             [len(outcomeNames)]atomic.Uint64

	mu      sync.Mutex
	retired map[string]uint64
}

// retire keeps what a radio has counted, so that opening it again resets nothing.
func (c *counts) retire(last radio.Status) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.retired = c.withRetired(last)
}

func (c *counts) withRetired(chip radio.Status) map[string]uint64 {
	sums := make(map[string]uint64)
	maps.Copy(sums, c.retired)
	for _, counter := range chip.Counters {
		sums[counter.Name] += counter.Value
	}
	return sums
}

// list returns every counter by name. radiod's own win over a driver's.
func (c *counts) list(chip radio.Status, ledgerWrites uint64) (list []*larchv1.Counter) {
	c.mu.Lock()
	values := c.withRetired(chip)
	c.mu.Unlock()
	values["frames_heard"], values["radio_failures"], values["ledger_writes"] = c.heard.Load(), c.radioFailures.Load(), ledgerWrites
	for outcome, name := range outcomeNames {
		values["frames_"+name] = c.outcomes[outcome].Load()
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		list = append(list, &larchv1.Counter{Name: name, Value: values[name]})
	}
	return list
}
