package board

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/larchmesh/larch/radiod/radio"
)

// Options are what Open needs besides the operator's settings.
type Options struct {
	// Log may be nil.
	Log              *slog.Logger
	ListenBeforeTalk ListenBeforeTalk
}

// ListenBeforeTalk is the signal strength test that Japan and Korea require.
// Every frame, timed or not, is refused with radio.ErrBusy unless the channel
// stays below ThresholdDBm for Duration. The zero value means no test.
type ListenBeforeTalk struct {
	ThresholdDBm int
	Duration     time.Duration
}

// Open claims the board and identifies its chip.
func Open(_ context.Context, settings Settings, _ Options) (radio.Radio, error) {
	p, err := settings.plan()
	if err != nil {
		return nil, err
	}
	return nil, fmt.Errorf("this build has no driver for the %s", p.chip)
}
