package radiod

import (
	"cmp"
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	// maxTallies bounds the metrics' labels. Beyond it a new kind counts as unknown.
	maxTallies  = 128
	unknownKind = "unknown"
)

type tallyKey struct {
	direction  larchv1.Direction
	kind, fate string
}

type tally struct {
	frames  uint64
	airtime time.Duration
}

// tallies count frames by kind and fate from radiod's start. The zero value is
// ready, and safe for concurrent use.
type tallies struct {
	mu  sync.Mutex
	all map[tallyKey]tally
}

func (t *tallies) add(key tallyKey, airtime time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.all == nil {
		t.all = map[tallyKey]tally{}
	}
	if _, known := t.all[key]; !known && len(t.all) >= maxTallies {
		key.kind = ""
	}
	key.kind = cmp.Or(key.kind, unknownKind)
	t.all[key] = tally{t.all[key].frames + 1, t.all[key].airtime + airtime}
}

func (t *tallies) stats() *larchv1.FrameStats {
	t.mu.Lock()
	defer t.mu.Unlock()
	stats := &larchv1.FrameStats{}
	for key, sum := range t.all {
		stats.Tallies = append(stats.Tallies, &larchv1.FrameTally{
			Direction: key.direction, Kind: key.kind, Fate: key.fate, Frames: sum.frames, Airtime: durationpb.New(sum.airtime),
		})
	}
	return stats
}

// kindOf names a heard frame's type, or returns nothing. radiod has no network
// key, so it cannot name the frames of a private mesh.
func (n *node) kindOf(frame []byte) string {
	if n.env.Protocol.Decode == nil {
		return ""
	}
	decoded, _ := n.env.Describe(frame, "")
	return decoded.Kind
}
