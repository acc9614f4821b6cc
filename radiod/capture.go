package radiod

import (
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/radiod/internal/feed"
	"github.com/larchmesh/larch/services/clock"
)

const (
	keptFrames  = 1000
	loadSeconds = 60
)

// A capture keeps the most recent frames, in memory only. The zero value is
// ready, and safe for concurrent use.
type capture struct {
	live feed.Feed[larchv1.Frame]

	mu       sync.Mutex
	frames   []*larchv1.Frame // oldest first
	sequence uint64
	// seconds holds the airtime of the frames that ended in each recent second.
	seconds [loadSeconds]struct {
		number  int64
		airtime time.Duration
	}
}

func (c *capture) heard(heard core.Heard, airtime time.Duration) {
	c.add(&larchv1.Frame{Data: heard.Data, Direction: larchv1.Direction_DIRECTION_IN, Rssi: heard.Signal.RSSI, Snr: heard.Signal.SNR}, heard.End, airtime)
}

func (c *capture) sent(data []byte, end mesh.Instant, airtime time.Duration) *larchv1.Frame {
	return c.add(&larchv1.Frame{Data: data, Direction: larchv1.Direction_DIRECTION_OUT}, end, airtime)
}

func (c *capture) add(frame *larchv1.Frame, end mesh.Instant, airtime time.Duration) *larchv1.Frame {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sequence++
	frame.Sequence, frame.Time, frame.Airtime = c.sequence, timestamppb.New(clock.Date(end)), durationpb.New(airtime)
	if c.frames = append(c.frames, frame); len(c.frames) > keptFrames {
		c.frames = c.frames[1:]
	}
	number := int64(clock.Now().Seconds())
	second := &c.seconds[number%loadSeconds]
	if second.number != number {
		second.number, second.airtime = number, 0
	}
	second.airtime += airtime
	c.live.Publish(frame)
	return frame
}

// newest returns up to limit frames, oldest first; all of them for 0.
func (c *capture) newest(limit uint32) []*larchv1.Frame {
	c.mu.Lock()
	defer c.mu.Unlock()
	if limit == 0 || limit > uint32(len(c.frames)) {
		return slices.Clone(c.frames)
	}
	return slices.Clone(c.frames[len(c.frames)-int(limit):])
}

// load returns the share of the last minute taken by frames sent and heard.
func (c *capture) load(now mesh.Instant) float64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	var busy time.Duration
	for _, second := range c.seconds {
		if int64(now.Seconds())-second.number < loadSeconds {
			busy += second.airtime
		}
	}
	return min(busy.Seconds()/loadSeconds, 1)
}
