package hub

import (
	"cmp"
	"time"
)

// rest sets the time of the next search.
func (r *router) rest() {
	s, requests := &r.search, 1
	if r.timing.pipes {
		requests = nobody
	}
	pause := max(r.settings.reconnectInterval, r.timing.afford(requests+2*r.testPings()))
	if !r.joined() && !s.refused {
		// On LoRa a few failures in a row are plain loss, so only every second counts.
		doublings, longest := s.doublings/2, max(r.timing.hops(400), r.timing.afford(requests))
		if r.timing.pipes {
			doublings, longest = s.doublings, unseenCrowd*longest
		}
		pause = max(min(r.timing.hops(8<<doublings), longest), r.crowdPause())
	}
	s.due = r.after(r.about(pause))
}

// crowdPause is long enough for everyone who searches in range to have a turn.
func (r *router) crowdPause() time.Duration { return r.timing.hops(4 + 5*len(r.search.crowd)) }

func (r *router) noteSearcher(b registration) {
	if s := &r.search; !r.joined() && b.Level == 0 {
		s.crowd = append(without(s.crowd, b.Temp), b.Temp)
		s.crowd = s.crowd[max(len(s.crowd)-crowdLimit, 0):]
	}
}

// hurrySearch brings the next search forward, as there may be a parent now.
func (r *router) hurrySearch() {
	s := &r.search
	s.doublings = 0
	if !r.joined() && s.phase == resting && !s.refused && s.due > r.now.Add(r.crowdPause()) {
		s.due = r.after(r.upTo(r.crowdPause()))
	}
}

// whyNotJoined explains, to someone who wants to send, what the node waits for.
func (r *router) whyNotJoined() string {
	return "this node has not joined the hub: " + cmp.Or(r.search.problem, "it is looking for a parent")
}
