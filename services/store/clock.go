package store

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/services/clock"
)

const (
	// Each write promises that the clock will not pass a reading this far ahead
	// before the next one. After a power cut it resumes there, so it never goes
	// back, though it is written only every writeInterval.
	clockLease    = 15 * time.Minute
	writeInterval = 12 * time.Minute
	// firstReading is well clear of zero, which a core may take for "not yet".
	firstReading = mesh.Instant(time.Hour)
)

var clockKey = []byte("clock")

// A host is the machine's side of a core's clock.
type host struct {
	boot   []byte // names this boot; empty if the kernel does not say
	uptime func() mesh.Instant
}

func thisHost() host {
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return host{boot: bytes.TrimSpace(boot), uptime: clock.Now}
}

// A lastingClock is the host's monotonic clock plus an offset that carries it
// over reboots.
type lastingClock struct {
	host
	offset time.Duration
}

// resumeClock continues from a stored record, or starts afresh without one.
func resumeClock(h host, record []byte) (lastingClock, error) {
	const fixed = 24
	uptime := h.uptime()
	if record == nil {
		return lastingClock{h, firstReading.Sub(uptime)}, nil
	}
	if len(record) < fixed {
		return lastingClock{}, fmt.Errorf("%w (its clock has %d bytes)", ErrDamaged, len(record))
	}
	field := func(i int) mesh.Instant { return mesh.Instant(binary.BigEndian.Uint64(record[8*i:])) }
	offset, written, promised, boot := field(0), field(1), field(2), record[fixed:]
	now := promised
	switch {
	case len(boot) == 0 || len(h.boot) == 0:
	case !bytes.Equal(boot, h.boot):
		now = max(promised, written+uptime) // the board has been up for this long since
	case uptime+offset >= written:
		now = uptime + offset
	}
	return lastingClock{h, now.Sub(uptime)}, nil
}

func (c lastingClock) now() mesh.Instant { return c.uptime().Add(c.offset) }

func (c lastingClock) record(lease time.Duration) (record []byte) {
	now := c.now()
	for _, field := range []mesh.Instant{mesh.Instant(c.offset), now, now.Add(lease)} {
		record = binary.BigEndian.AppendUint64(record, uint64(field))
	}
	return append(record, c.boot...)
}
