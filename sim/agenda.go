package sim

import (
	"container/heap"

	"github.com/larchmesh/larch/mesh"
)

// An agenda holds what is yet to happen, by time and then in the order planned.
type agenda struct {
	items   agendaItems
	planned uint64
}

type agendaItem struct {
	at    mesh.Instant
	order uint64
	do    func()
}

func (a *agenda) push(at mesh.Instant, do func()) {
	a.planned++
	a.items = append(a.items, agendaItem{at, a.planned, do})
	heap.Fix(&a.items, len(a.items)-1) // heap.Push would allocate for every item
}

func (a *agenda) next() mesh.Instant {
	if len(a.items) == 0 {
		return mesh.Never
	}
	return a.items[0].at
}

func (a *agenda) pop() (mesh.Instant, func()) {
	first := a.items[0]
	heap.Pop(&a.items)
	return first.at, first.do
}

type agendaItems []agendaItem

func (s agendaItems) Len() int      { return len(s) }
func (s agendaItems) Swap(i, j int) { s[i], s[j] = s[j], s[i] }
func (s agendaItems) Less(i, j int) bool {
	return s[i].at < s[j].at || s[i].at == s[j].at && s[i].order < s[j].order
}
func (s *agendaItems) Push(item any) { *s = append(*s, item.(agendaItem)) }
func (s *agendaItems) Pop() any {
	last := len(*s) - 1
	(*s)[last], *s = agendaItem{}, (*s)[:last]
	return nil
}
