// Package queue is the bounded priority queue that every MAC sends from.
package queue

import (
	"fmt"
	"slices"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
)

const (
	// Limit is the most frames that wait, besides one that is with the radio.
	Limit = 64
	// DefaultMaxWait outlasts the longest wait that a duty limit can impose.
	DefaultMaxWait = 65 * time.Minute
)

// An Item is a waiting frame.
type Item struct {
	core.Frame
	Expires mesh.Instant
	// NotBefore holds the frame back; see Queue.Defer.
	NotBefore mesh.Instant
	order     uint64
}

// A Queue holds frames by priority, and in order of arrival within one. Every
// frame that leaves it other than through Take is reported. The zero value is
// empty and ready.
type Queue struct {
	items   []Item
	pushed  uint64
	reports []core.FrameReport
}

// Len returns the number of waiting frames.
func (q *Queue) Len() int { return len(q.items) }

// Push adds a frame no larger than maxFrame. If the queue is full, the newest
// frame of the lowest priority is dropped, which may be this one.
func (q *Queue) Push(now mesh.Instant, frame core.Frame, maxFrame int) {
	if len(frame.Data) > maxFrame {
		q.Report(frame.ID, core.FateDropped, fmt.Sprintf("a frame of %d bytes is over the limit of %d", len(frame.Data), maxFrame))
		return
	}
	wait := frame.MaxWait
	if wait <= 0 {
		wait = DefaultMaxWait
	}
	q.pushed++
	q.Return(Item{Frame: frame, Expires: now.Add(wait), order: q.pushed})
}

// Return puts a taken frame back in its place.
func (q *Queue) Return(item Item) {
	at := slices.IndexFunc(q.items, func(other Item) bool {
		return other.Priority < item.Priority || other.Priority == item.Priority && other.order > item.order
	})
	if at < 0 {
		at = len(q.items)
	}
	q.items = slices.Insert(q.items, at, item)
	if len(q.items) > Limit {
		q.Report(q.items[Limit].ID, core.FateDropped, fmt.Sprintf("the send queue is full (%d frames)", Limit))
		q.items = slices.Delete(q.items, Limit, Limit+1)
	}
}

// Peek returns the first frame that is not held back and that suits, if any.
// A nil suits takes any frame.
func (q *Queue) Peek(now mesh.Instant, suits func(Item) bool) (Item, bool) {
	for _, item := range q.items {
		if item.NotBefore <= now && (suits == nil || suits(item)) {
			return item, true
		}
	}
	return Item{}, false
}

// Take removes a frame without a report, and says whether it was there.
func (q *Queue) Take(id core.FrameID) bool {
	at := slices.IndexFunc(q.items, func(item Item) bool { return item.ID == id })
	if at >= 0 {
		q.items = slices.Delete(q.items, at, at+1)
	}
	return at >= 0
}

// Withdraw removes a frame, and says whether it was there.
func (q *Queue) Withdraw(id core.FrameID) bool {
	found := q.Take(id)
	if found {
		q.Report(id, core.FateWithdrawn, "withdrawn")
	}
	return found
}

// Defer returns a taken frame that the duty limit holds for wait. Later frames
// of no higher priority wait too, or short ones would starve it.
func (q *Queue) Defer(now mesh.Instant, item Item, wait time.Duration) {
	q.Return(item)
	reason := fmt.Sprintf("waiting %s for the duty limit", (wait + time.Second - 1).Truncate(time.Second))
	for i := range q.items {
		other := &q.items[i]
		behind := other.Priority < item.Priority || other.Priority == item.Priority && other.order >= item.order
		if behind && other.NotBefore < now.Add(wait) {
			other.NotBefore = now.Add(wait)
			q.reports = append(q.reports, core.FrameReport{ID: other.ID, Fate: core.FateDeferred, Wait: wait, Reason: reason})
		}
	}
}

// Release lets every held frame be tried again, for when the limits have changed.
func (q *Queue) Release() {
	for i := range q.items {
		q.items[i].NotBefore = 0
	}
}

// Expire drops the frames that have waited too long.
func (q *Queue) Expire(now mesh.Instant) {
	q.items = slices.DeleteFunc(q.items, func(item Item) bool {
		if item.Expires > now {
			return false
		}
		q.Report(item.ID, core.FateExpired, "it waited too long for the channel")
		return true
	})
}

// NextChange returns when a frame next expires or stops being held back.
func (q *Queue) NextChange(now mesh.Instant) mesh.Instant {
	next := mesh.Never
	for _, item := range q.items {
		next = min(next, item.Expires)
		if item.NotBefore > now {
			next = min(next, item.NotBefore)
		}
	}
	return next
}

// Report notes the fate of a frame that was taken.
func (q *Queue) Report(id core.FrameID, fate core.Fate, reason string) {
	q.reports = append(q.reports, core.FrameReport{ID: id, Fate: fate, Reason: reason})
}

// Reports returns the reports made since the last call.
func (q *Queue) Reports() []core.FrameReport {
	reports := q.reports
	q.reports = nil
	return reports
}
