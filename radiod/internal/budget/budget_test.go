package budget

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/radiod/duty"
	"github.com/larchmesh/larch/services/store"
)

var (
	tenPercent = duty.Band{Name: "869.4-869.65 MHz", Duty: 0.1}
	onePercent = duty.Band{Name: "868-868.6 MHz", Duty: 0.01}
)

// A board has a disk, a monotonic clock that a reboot resets, and a record of
// what was really on the air, which the budget never sees.
type board struct {
	t      *testing.T
	budget *Budget
	bands  []duty.Band

	file     []byte
	readOnly bool
	tear     bool // the next write is cut short
	writes   int

	real, bootedAt time.Duration
	aired          [][2]time.Duration
}

func newBoard(t *testing.T, bands ...duty.Band) *board {
	b := &board{t: t, bands: bands, bootedAt: -time.Minute}
	b.start()
	return b
}

func (b *board) now() mesh.Instant { return mesh.Instant(b.real - b.bootedAt) }

func (b *board) Read() ([]byte, error) {
	if b.file == nil {
		return nil, fs.ErrNotExist
	}
	return slices.Clone(b.file), nil
}

func (b *board) Write(slot int, data []byte) error {
	switch {
	case b.readOnly:
		return syscall.EROFS
	case len(b.file) < 2*slotSize:
		b.file = slices.Concat(data, data)
	case b.tear:
		b.tear = false
		copy(b.file[slot*slotSize:], data[:40])
		return syscall.EIO
	default:
		copy(b.file[slot*slotSize:], data)
	}
	b.writes++
	return nil
}

// start replaces the running process without warning, as kill -9 does.
func (b *board) start() {
	b.t.Helper()
	var err error
	if b.budget, err = Open(b, b.now); err != nil {
		b.t.Fatal(err)
	}
}

func (b *board) restart() {
	_ = b.budget.Close()
	b.start()
}

func (b *board) reboot(uptime time.Duration) {
	b.bootedAt = b.real
	b.real += uptime
	b.start()
}

func (b *board) send(airtime time.Duration, ack bool) Verdict {
	verdict := b.budget.Admit(0, b.bands, airtime, ack)
	if verdict == (Verdict{}) {
		b.aired = append(b.aired, [2]time.Duration{b.real, b.real + airtime})
		b.real += airtime
		b.budget.Spend(b.now(), b.bands, airtime)
		b.budget.Reserve(b.bands, airtime)
	}
	return verdict
}

// flood sends all that it may for d.
func (b *board) flood(d, airtime time.Duration) {
	for end := b.real + d; b.real < end; {
		if verdict := b.send(airtime, true); verdict != (Verdict{}) {
			b.real += min(max(verdict.Wait, time.Second), 30*time.Second, end-b.real)
			b.budget.Tend()
		}
	}
}

func (b *board) airedSince(start time.Duration) (sum time.Duration) {
	for _, frame := range b.aired {
		sum += max(frame[1]-max(frame[0], start), 0)
	}
	return sum
}

// wantLegal checks every hour that ends with a frame.
func (b *board) wantLegal() {
	b.t.Helper()
	first, sum := 0, time.Duration(0)
	for _, frame := range b.aired {
		for sum += frame[1] - frame[0]; b.aired[first][1] <= frame[1]-time.Hour; first++ {
			sum -= b.aired[first][1] - b.aired[first][0]
		}
		for _, band := range b.bands {
			if sum > band.Allowance() {
				b.t.Fatalf("the hour up to %s has %s on air, over the %s of %s", frame[1], sum, band.Allowance(), band.Name)
			}
		}
	}
}

func TestFiftyRestartsInAnHour(t *testing.T) {
	for name, stop := range map[string]func(*board){
		"orderly": (*board).restart,
		"killed":  (*board).start,
		"reboot":  func(b *board) { b.reboot(20 * time.Second) },
	} {
		t.Run(name, func(t *testing.T) {
			b := newBoard(t, tenPercent)
			for range 50 {
				b.flood(50*time.Second, 300*time.Millisecond)
				b.real += 2 * time.Second
				stop(b)
			}
			b.wantLegal()
			aired := b.airedSince(0)
			if t.Logf("%s on air", aired); aired < 280*time.Second {
				t.Errorf("only %s of 360 s was usable", aired)
			}
		})
	}
}

func TestNoHistoryBreaksTheLaw(t *testing.T) {
	for seed := range uint64(12) {
		random := rand.New(rand.NewPCG(seed, 0))
		b := newBoard(t, [][]duty.Band{{tenPercent}, {onePercent}, {tenPercent, onePercent}}[seed%3]...)
		for b.real < 6*time.Hour {
			b.flood(time.Duration(random.IntN(1200))*time.Second, time.Duration(200+random.IntN(2500))*time.Millisecond)
			switch random.IntN(7) {
			case 0:
				b.restart()
			case 1:
				b.start()
			case 2:
				b.reboot(time.Duration(random.IntN(3000)) * time.Second)
			case 3:
				b.readOnly = !b.readOnly
			case 4:
				b.tear = true
			case 5:
				b.real += time.Duration(random.IntN(3000)) * time.Second
			case 6: // a container with a clock that is not the host's
				b.readOnly = false
				b.reboot(time.Second)
			}
		}
		if b.wantLegal(); b.airedSince(0) == 0 {
			t.Errorf("seed %d: nothing was sent", seed)
		}
	}
}

func TestWaitIsTrueAcrossARestart(t *testing.T) {
	b := newBoard(t, onePercent)
	for b.send(2*time.Second, false) == (Verdict{}) {
		b.real += time.Minute
	}
	want := 2*time.Second + duty.Window - b.real
	b.restart()
	wait := b.send(2*time.Second, false).Wait
	if (wait - want).Abs() > time.Millisecond {
		t.Fatalf("wait = %s, want %s", wait, want)
	}
	if b.real += wait - time.Millisecond; b.send(2*time.Second, false) == (Verdict{}) {
		t.Error("sent before the wait was over")
	}
	if b.real += time.Millisecond; b.send(2*time.Second, false) != (Verdict{}) {
		t.Error("not sent once the wait was over")
	}
}

func TestCrashCostsOneCreditAndHoldsBackATenthForAnHour(t *testing.T) {
	b := newBoard(t, tenPercent)
	b.send(time.Second, false)
	b.start()
	if got := b.budget.Balance(b.bands); got.Used != 3600*time.Millisecond || got.Held != 36*time.Second || got.Left != 320400*time.Millisecond {
		t.Errorf("after a crash: %+v", got)
	}
	b.real += duty.Window + 4*time.Second
	b.restart()
	if got := b.budget.Balance(b.bands); got.Left != 360*time.Second {
		t.Errorf("an hour later: %+v", got)
	}
}

func TestFrequentRebootsStillEarnTheAllowanceBack(t *testing.T) {
	b := newBoard(t, onePercent)
	for range 15 {
		b.flood(20*time.Minute, time.Second)
		b.reboot(30 * time.Second)
	}
	if b.wantLegal(); b.airedSince(0) < 90*time.Second {
		t.Errorf("five hours had only %s on air", b.airedSince(0))
	}
}

// After a power cut a long frame is held back with under three quarters of the
// allowance gone, by the lost credit and the tenth.
func TestFrequentRebootsDoNotSilenceLongFrames(t *testing.T) {
	const airtime = 4 * time.Second
	b := newBoard(t, onePercent)
	for range 6 {
		b.send(airtime+airtime/10, false)
	}
	for range 5 {
		b.reboot(30 * time.Second)
		b.flood(20*time.Minute, airtime)
	}
	if b.wantLegal(); len(b.aired) == 6 {
		t.Error("nothing was sent again in 100 minutes")
	}
}

func TestIdleDayWritesLittle(t *testing.T) {
	b := newBoard(t, tenPercent)
	for range 150 {
		b.send(400*time.Millisecond, false)
		for range 115 {
			b.real += 5 * time.Second
			b.budget.Tend()
		}
	}
	if t.Logf("%d writes of %d bytes", b.writes, slotSize); len(b.aired) != 150 || b.writes > 20 {
		t.Errorf("%d frames took %d writes", len(b.aired), b.writes)
	}
}

func TestNoLimitWritesNothing(t *testing.T) {
	b := newBoard(t, duty.Band{Name: "902-928 MHz", Duty: 1})
	b.flood(10*time.Minute, time.Second)
	if b.restart(); b.writes != 0 || len(b.aired) != 600 {
		t.Errorf("%d frames and %d writes", len(b.aired), b.writes)
	}
}

func TestDiskThatTurnsReadOnlyLeavesATrickle(t *testing.T) {
	b := newBoard(t, tenPercent)
	b.send(time.Second, false)
	b.readOnly = true
	b.flood(time.Hour, 400*time.Millisecond)
	b.start()
	b.flood(time.Hour, 400*time.Millisecond)
	if got := b.airedSince(b.real - time.Hour); got < 25*time.Second || got > 36*time.Second || !errors.Is(b.budget.Problem(), syscall.EROFS) {
		t.Errorf("%s on air in an hour, and problem %v", got, b.budget.Problem())
	}
	b.readOnly = false
	b.start()
	b.flood(time.Hour, 400*time.Millisecond)
	if b.wantLegal(); b.airedSince(b.real-time.Hour) < 300*time.Second {
		t.Errorf("only %s once the disk was back", b.airedSince(b.real-time.Hour))
	}
}

func TestDiskThatWasNeverWritableMutesUntilItIs(t *testing.T) {
	b := newBoard(t, tenPercent)
	b.readOnly = true
	if b.flood(10*time.Minute, time.Second); len(b.aired) > 0 || !b.budget.Balance(b.bands).Mute {
		t.Fatalf("%d frames were sent with no record", len(b.aired))
	}
	b.readOnly = false
	if b.flood(10*time.Second, time.Second); len(b.aired) == 0 || b.budget.Problem() != nil {
		t.Errorf("no recovery: %v", b.budget.Problem())
	}
}

func TestDamagedLedgerMeansOneSilentHour(t *testing.T) {
	b := newBoard(t, tenPercent)
	b.flood(10*time.Minute, time.Second)
	b.file = []byte("\x00\x00\x00")
	damaged := b.real
	for range 4 {
		b.start()
		b.flood(14*time.Minute, time.Second)
	}
	if got := b.airedSince(damaged); got != 0 {
		t.Errorf("%s on air in the silent hour", got)
	}
	if b.flood(6*time.Minute, time.Second); b.airedSince(damaged) == 0 {
		t.Error("restarts prolonged the silence")
	}
	b.wantLegal()
}

func slotOf(body string) []byte {
	return fmt.Appendf(nil, "%08x %-*s\n", crc32.ChecksumIEEE([]byte(body)), slotSize-sumSize-1, body)
}

func TestFormatOneStaysReadable(t *testing.T) {
	b := newBoard(t, tenPercent)
	b.file = slices.Concat(
		slotOf(`{"format":1,"sequence":8,"saved_ns":50000000000,"bands":[{"name":"869.4-869.65 MHz","credit_ns":1000000000,"charges":[[3595000,9000000],[1000,2500000]]}]}`),
		slotOf(`{"format":1,"sequence":7,"saved_ns":40000000000}`))
	if b.start(); b.budget.Balance(b.bands).Used != 3500*time.Millisecond {
		t.Errorf("balance = %+v, want 3.5 s used", b.budget.Balance(b.bands))
	}
}

func TestNewerFormatIsRefused(t *testing.T) {
	b := newBoard(t, tenPercent)
	b.file = slices.Concat(slotOf(`{"format":1}`), slotOf(`{"format":2,"bands":"anything"}`))
	if _, err := Open(b, b.now); !errors.Is(err, store.ErrNewerFormat) || b.writes != 0 {
		t.Errorf("error %v after %d writes", err, b.writes)
	}
}

func TestFullHourOfShortFramesFitsASlot(t *testing.T) {
	b := newBoard(t, duty.Band{Name: "a", Duty: 0.9}, duty.Band{Name: "b", Duty: 0.9})
	for range 3500 {
		b.send(10*time.Millisecond, false)
		b.real += time.Second
	}
	if b.restart(); b.budget.Balance(b.bands).Used != 35*time.Second {
		t.Errorf("balance = %+v, want 35 s used", b.budget.Balance(b.bands))
	}
}

func FuzzRecord(f *testing.F) {
	f.Add(`{"format":1,"saved_ns":5,"open":true,"silence_ns":9,"bands":[{"name":"868-868.6 MHz","credit_ns":1,"charges":[[1,2],[-5,99999999]]}]}`)
	f.Fuzz(func(t *testing.T, body string) {
		b := &board{t: t, bands: []duty.Band{onePercent}, file: slices.Concat(slotOf(body), slotOf(body))}
		var err error
		if b.budget, err = Open(b, b.now); err != nil {
			return
		}
		b.flood(2*time.Minute, time.Second)
		b.wantLegal()
	})
}
