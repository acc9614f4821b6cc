package duty

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh"
)

var onePercent = []Band{{Name: "g1", Duty: 0.01}}

func TestOnlyAcknowledgementsSpendTheReserve(t *testing.T) {
	var l Ledger
	l.Charge(0, onePercent, 34*time.Second)
	now := mesh.Instant(time.Minute)
	for _, c := range []struct {
		airtime time.Duration
		ack     bool
		want    time.Duration
	}{
		{200 * time.Millisecond, false, 0},
		{201 * time.Millisecond, false, Window - 26*time.Second},
		{2 * time.Second, true, 0},
		{2001 * time.Millisecond, true, Window - 26*time.Second},
	} {
		if wait, ok := l.Wait(now, onePercent, c.airtime, c.ack); wait != c.want || !ok {
			t.Errorf("Wait(%s, ack %t) = %s, %t; want %s", c.airtime, c.ack, wait, ok, c.want)
		}
	}
	if _, ok := l.Wait(now, onePercent, 35*time.Second, false); ok {
		t.Error("a frame longer than the allowance is said to fit")
	}
}

func TestEachBandHasItsOwnAccount(t *testing.T) {
	var l Ledger
	other := Band{Name: "g3", Duty: 0.1}
	l.Charge(0, onePercent, 34*time.Second)
	if wait, _ := l.Wait(0, []Band{other}, time.Second, false); wait != 0 {
		t.Errorf("an unused band waits %s", wait)
	}
	if wait, _ := l.Wait(0, []Band{other, onePercent[0]}, time.Second, false); wait == 0 {
		t.Error("a channel across both bands ignores the spent one")
	}
}

func TestGreedySenderFillsNoHourPastTheLimit(t *testing.T) {
	var l Ledger
	var sent []entry
	var total time.Duration
	random := rand.New(rand.NewPCG(1, 2))
	for now := mesh.Instant(0); now < mesh.Instant(10*time.Hour); {
		airtime := time.Duration(20+random.IntN(900)) * time.Millisecond
		wait, _ := l.Wait(now, onePercent, airtime, true)
		now = now.Add(wait)
		if again, _ := l.Wait(now, onePercent, airtime, true); again != 0 {
			t.Fatalf("after a wait of %s comes another of %s", wait, again)
		}
		l.Charge(now, onePercent, airtime)
		now, total = now.Add(airtime), total+airtime
		sent = append(sent, entry{now, airtime})
		var hour time.Duration
		for _, e := range sent {
			if now.Sub(e.end) < time.Hour {
				hour += e.airtime
			}
		}
		if hour > 36*time.Second {
			t.Fatalf("%s on air in the hour up to %.0f s", hour, now.Seconds())
		}
	}
	if total < 350*time.Second {
		t.Errorf("ten hours had only %s on air", total)
	}
}
