// Package duty keeps a transmitter within its duty limits over a sliding hour.
// It does no I/O and reads no clock.
package duty

import (
	"time"

	"github.com/larchmesh/larch/mesh"
)

const (
	// Window is the legal hour, and a second more for a clock that runs fast.
	Window = time.Hour + time.Second
	// grain merges frames that end close together, which bounds a band's
	// entries at Window/grain however short its frames are.
	grain = time.Second
	// reserveShare of each allowance is for acknowledgements. Without them the
	// neighbours of a spent node would repeat every frame that it did receive.
	reserveShare = 0.05
)

// A Band is a stretch of spectrum with its own allowance.
type Band struct {
	Name string
	// Duty is the share of any hour that may be used; 1 is no limit.
	Duty float64
}

// Allowance returns the band's transmit time per hour.
func (b Band) Allowance() time.Duration { return time.Duration(b.Duty * float64(time.Hour)) }

// Reserve returns the part of the allowance kept for acknowledgements.
func (b Band) Reserve() time.Duration {
	if b.Duty >= 1 {
		return 0
	}
	return time.Duration(reserveShare * float64(b.Allowance()))
}

// A Ledger records transmissions by band. The zero value is empty and ready.
// It is not safe for concurrent use.
type Ledger struct {
	accounts map[string]*account
}

type account struct {
	entries []entry // by end, oldest first
	used    time.Duration
}

// An entry counts in full until a whole window after its end.
type entry struct {
	end     mesh.Instant
	airtime time.Duration
}

// Wait returns how long until a frame fits all of its bands: zero if it fits
// now. ok is false if it never will.
func (l *Ledger) Wait(now mesh.Instant, bands []Band, airtime time.Duration, useReserve bool) (wait time.Duration, ok bool) {
	for _, band := range bands {
		if band.Duty >= 1 {
			continue
		}
		limit := band.Allowance()
		if !useReserve {
			limit -= band.Reserve()
		}
		if airtime > limit {
			return 0, false
		}
		account := l.account(now, band)
		excess := account.used + airtime - limit
		for i := 0; excess > 0; i++ {
			excess -= account.entries[i].airtime
			wait = max(wait, account.entries[i].end.Add(Window).Sub(now))
		}
	}
	return wait, true
}

// Charge records a frame that starts at start in each of its bands.
func (l *Ledger) Charge(start mesh.Instant, bands []Band, airtime time.Duration) {
	for _, band := range bands {
		l.account(start, band).add(entry{end: start.Add(airtime), airtime: airtime})
	}
}

// Used returns the band's time on air in the last hour.
func (l *Ledger) Used(now mesh.Instant, band Band) time.Duration {
	return l.account(now, band).used
}

// Each calls visit with every charge that still counts in the band, oldest
// first. Charging another ledger with them gives it the same balance.
func (l *Ledger) Each(now mesh.Instant, band Band, visit func(end mesh.Instant, airtime time.Duration)) {
	for _, e := range l.account(now, band).entries {
		visit(e.end, e.airtime)
	}
}

// account returns the band's account without the entries that have aged out.
func (l *Ledger) account(now mesh.Instant, band Band) *account {
	a := l.accounts[band.Name]
	if a == nil {
		if l.accounts == nil {
			l.accounts = make(map[string]*account)
		}
		a = new(account)
		l.accounts[band.Name] = a
	}
	for len(a.entries) > 0 && a.entries[0].end.Add(Window) <= now {
		a.used -= a.entries[0].airtime
		a.entries = a.entries[1:]
	}
	return a
}

func (a *account) add(e entry) {
	a.used += e.airtime
	if n := len(a.entries); n > 0 && e.end/mesh.Instant(grain) <= a.entries[n-1].end/mesh.Instant(grain) {
		last := &a.entries[n-1]
		last.end = max(last.end, e.end)
		last.airtime += e.airtime
		return
	}
	a.entries = append(a.entries, e)
}
