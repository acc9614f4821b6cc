package spanning

import (
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

// When a relay dies, traffic shows it to one neighbour, while its children may
// have none for half an hour and stay unreachable. So the first to notice sends a
// Doubt round the hole, and all who knew the relay probe it at once.
const (
	// doubtAfter is how many unanswered probes start one.
	doubtAfter = 5
	// maxDoubts bounds both the list and, with doubtMemory in typical frames, how
	// many a node passes on.
	maxDoubts   = 8
	doubtMemory = 1000
)

type doubt struct {
	wire.Doubt
	heardAt mesh.Instant
	sendAt  mesh.Instant // Never once sent
}

// HearDoubt checks on a neighbour that another has lost, and passes the word on.
func (t *Tree) HearDoubt(now mesh.Instant, heard *wire.Doubt) {
	next := wire.Doubt{Link: heard.Link, Reach: heard.Reach - 1}
	i := slices.IndexFunc(t.neighbors, func(n *Neighbor) bool { return n.Link == heard.Link && n.twoWay })
	if i >= 0 {
		next.Reach = wire.MaxReach
	}
	if heard.Link == t.link || i < 0 && heard.Reach == 0 || !t.spreadDoubt(now, next) || i < 0 {
		return
	}
	// Only those that the tree ties to it need to know for sure.
	if n := t.neighbors[i]; t.related(n) {
		t.startProbe(now.Add(t.jitter(t.doubtWindow())), n)
		n.probe.sent = max(n.probe.sent, doubtAfter)
	} else {
		n.loss, n.failures = max(n.loss, 0.5), max(n.failures, suspectAfter-1)
	}
}

// spreadDoubt schedules a Doubt, and reports false if it is not news.
func (t *Tree) spreadDoubt(now mesh.Instant, d wire.Doubt) bool {
	t.doubts = slices.DeleteFunc(t.doubts, func(old doubt) bool { return now.Sub(old.heardAt) > doubtMemory*t.timing.Frame })
	if len(t.doubts) >= maxDoubts || slices.ContainsFunc(t.doubts, func(old doubt) bool { return old.Link == d.Link }) {
		return false
	}
	t.doubts, t.sweepAt = append(t.doubts, doubt{Doubt: d, heardAt: now, sendAt: now.Add(t.jitter(t.doubtWindow()))}), now
	return true
}

func (t *Tree) doubtWindow() time.Duration {
	return t.timing.Short * time.Duration(4+6*len(t.neighbors))
}

func (t *Tree) sweepDoubts(now mesh.Instant) {
	for i := range t.doubts {
		if d := &t.doubts[i]; t.due(now, d.sendAt) {
			d.sendAt, t.work.Send = mesh.Never, append(t.work.Send, new(d.Doubt))
		}
	}
}
