package archive

import (
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func benchPeer(i int) string { return fmt.Sprintf("%032x", i) }

// benchMessage is a message as tree would store it, with 40 bytes of text.
func benchMessage(random *rand.Rand, state larchv1.MessageState) *larchv1.StoredMessage {
	stored := message(fmt.Sprintf("%020x", random.Uint64()), benchPeer(random.IntN(100)), uint32(random.IntN(4)), state)
	stored.Message.Body, stored.Message.TraceId = &larchv1.Message_Text{Text: strings.Repeat("x", 40)}, benchPeer(0)
	return stored
}

func fill(a *Archive, random *rand.Rand, count int) {
	defer debug.SetGCPercent(debug.SetGCPercent(800))
	for range count / 10_000 {
		batch := make([]*larchv1.StoredMessage, 10_000)
		for i := range batch {
			batch[i] = benchMessage(random, []larchv1.MessageState{received, delivered, 2, 4}[random.IntN(4)])
		}
		must(a.commit(batch, nil))
	}
}

// procFigure reads one number from a file under /proc/self.
func procFigure(b *testing.B, file, name string) (figure float64) {
	content, _ := os.ReadFile("/proc/self/" + file)
	_, rest, _ := strings.Cut(string(content), name+":")
	if _, err := fmt.Sscan(rest, &figure); err != nil {
		b.Skipf("no %s in /proc/self/%s", name, file)
	}
	return figure
}

// BenchmarkStore reads pages of 50 from random places, and stores single messages.
func BenchmarkStore(b *testing.B) {
	for _, count := range []int{10_000, 1_000_000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			config, random := testConfig(b), rand.New(rand.NewPCG(1, 2))
			a := must(Open(config))
			fill(a, random, count)
			must(0, a.Close())
			a = open(b, config)
			for name, filter := range map[string]*larchv1.ListMessagesRequest{
				"all": {}, "sent": {Direction: larchv1.Direction_DIRECTION_OUT}, "peer": {Peer: benchPeer(7)},
				"every filter": {Peer: benchPeer(7), Port: proto.Uint32(2), State: delivered, Direction: larchv1.Direction_DIRECTION_OUT},
				"no match":     {Peer: benchPeer(7), State: queued}, "1000 at once": {PageSize: 1000},
			} {
				b.Run(name, func(b *testing.B) { benchPages(b, a, filter, count) })
			}
			b.Run("receive", func(b *testing.B) {
				before := procFigure(b, "io", "wchar")
				for b.Loop() {
					must(a.Commit(benchMessage(random, received), nil))
				}
				b.ReportMetric((procFigure(b, "io", "wchar")-before)/1e3/float64(b.N), "kB-written/op")
				b.ReportMetric(float64(must(os.Stat(config.Path)).Size())/1e6, "MB-file")
			})
		})
	}
}

func benchPages(b *testing.B, a *Archive, filter *larchv1.ListMessagesRequest, count int) {
	// On a busy machine the slowest wall times are other programs', so the tail is
	// taken in processor time.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	processor := func() time.Duration {
		var now unix.Timespec
		must(0, unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now))
		return time.Duration(now.Nano())
	}
	var times, costs []time.Duration
	for b.Loop() {
		filter.PageToken = a.pageToken(1 + rand.Uint64N(uint64(count)))
		began, spent := time.Now(), processor()
		must(proto.Marshal(must(a.List(filter))))
		times, costs = append(times, time.Since(began)), append(costs, processor()-spent)
	}
	slices.Sort(times)
	slices.Sort(costs)
	b.ReportMetric(times[len(times)/2].Seconds()*1e3, "median-ms")
	b.ReportMetric(costs[len(costs)*99/100].Seconds()*1e3, "p99-cpu-ms")
	debug.FreeOSMemory()
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	b.ReportMetric(float64(memory.HeapAlloc)/1e6, "MB-heap")
}
