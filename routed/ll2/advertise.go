package ll2

import (
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
)

const (
	// tableShare is the most of a node's airtime, by pacing or by law, that
	// regular tables take.
	tableShare = 0.5
	// hurryShare is the part of a period after which news may go out.
	hurryShare = 3
	// lossRepeats is how many more early tables follow a lost route. A neighbour
	// that misses them all offers the route back, and starts a loop.
	lossRepeats = 2
	// gainRepeats makes up for news that neighbours pass on at the same moment.
	gainRepeats = 1
)

func (r *router) entriesPerPacket() int {
	return max((min(r.link.MaxFrame, mesh.MaxLoRaFrame)-headerLen)/entryLen, 1)
}

func (r *router) within(d time.Duration) time.Duration { return time.Duration(r.rand.Int64N(int64(d))) }

// planFirstTable keeps nodes that boot together from speaking together.
func (r *router) planFirstTable() {
	r.lastTable = r.now.Add(-r.period)
	r.tableDue = r.now.Add(r.period/15 + r.within(r.period/hurryShare))
}

// planTable follows a table, or without tables any frame. The jitter parts
// nodes that cannot hear each other and would collide every time.
func (r *router) planTable() {
	size := headerLen + entryLen*min(len(r.routes.list), r.entriesPerPacket())
	airtime := r.link.Modem.Airtime(size)
	least := float64(airtime + r.pauseAfter(size))
	if r.link.Duty > 0 {
		least = max(least, float64(airtime)/r.link.Duty)
	}
	r.period = max(r.settings.tableInterval, time.Duration(least/tableShare))
	pause := r.period
	if !r.settings.tables {
		pause = r.settings.helloInterval
	}
	r.lastTable, r.tableDue = r.now, r.now.Add(pause*4/5+r.within(pause*2/5))
	if r.hurried > 0 {
		r.hurried--
		r.hurryTable()
	}
}

// announce sends early tables, as a destination has come or gone.
func (r *router) announce(repeats int) {
	r.hurried = max(r.hurried, repeats)
	r.hurryTable()
}

// hurryTable brings the next table forward, unless it takes several packets and
// so changes too often.
func (r *router) hurryTable() {
	soon := r.period / hurryShare
	if earliest := max(r.now, r.lastTable.Add(soon)); r.settings.tables && r.passes() == 1 && r.tableDue > earliest.Add(soon) {
		r.tableDue = earliest.Add(r.within(soon))
	}
}

// nextTable returns every route that fits, or else the next of a random order.
func (r *router) nextTable() (table []entry) {
	if !r.settings.tables {
		return nil
	}
	var all []address
	for _, rt := range r.routes.list {
		if rt.advertised() {
			all = append(all, rt.to)
		}
	}
	if len(all) > r.entriesPerPacket() {
		all = r.deal(all)
	}
	for _, a := range all {
		rt := r.routes.byAddress[a]
		e := rt.entry
		if n := r.findNeighbor(a); n != nil && n != rt.via && r.goneAt(n) > r.now && !r.poor(n) {
			e.metric = heardMark
		} else if e.metric == heardMark {
			e.metric++
		}
		table = append(table, e)
	}
	return table
}

// deal draws a packet's worth of destinations, each once before any comes again.
func (r *router) deal(all []address) (hand []address) {
	for len(hand) < r.entriesPerPacket() {
		if len(r.deck) == 0 {
			r.deck = slices.DeleteFunc(slices.Clone(all), func(a address) bool { return slices.Contains(hand, a) })
			r.rand.Shuffle(len(r.deck), func(i, j int) { r.deck[i], r.deck[j] = r.deck[j], r.deck[i] })
		}
		if slices.Contains(all, r.deck[0]) {
			hand = append(hand, r.deck[0])
		}
		r.deck = r.deck[1:]
	}
	return hand
}
