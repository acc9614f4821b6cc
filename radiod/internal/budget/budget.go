// Package budget makes the duty ledger survive restarts, kills and reboots.
//
// Airtime is reserved on disk ahead of its use, a credit at a time, so that few
// frames cost a write. After a crash the whole credit counts as just spent.
// Time is the monotonic clock's, and time switched off counts as none.
package budget

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/radiod/duty"
	"github.com/larchmesh/larch/services/store"
)

// Shares of a band's allowance.
const (
	// creditShare is reserved by each write, and is the most that a crash wastes
	// for good.
	creditShare = 0.01
	// While the disk refuses writes, frames draw on a bucket that starts empty.
	// However often the process restarts, no hour then holds more than
	// trickleShare that is on no record, and a start that follows no orderly stop
	// holds that much back for an hour.
	trickleShare = 0.1
	bucketShare  = 0.025
)

const (
	// checkpointEvery is how often a budget that is well spent, or holds a frame
	// back, is saved though nothing is sent. Otherwise a node that reboots more than
	// hourly would never earn it back.
	checkpointEvery = 5 * time.Minute
	// diskRetry is the pause before a disk that refused is tried again.
	diskRetry = 5 * time.Second
)

// A Budget is safe for concurrent use, by one transmitter that calls Spend for
// each frame before it asks Admit about the next.
type Budget struct {
	disk Disk // nil keeps nothing
	now  func() mesh.Instant

	// writing is held across a write, and mu is not, so that frames that are paid
	// for never wait for the disk.
	writing sync.Mutex

	mu          sync.Mutex
	ledger      duty.Ledger
	accounts    map[string]*account
	stored      record // the newest on disk
	savedAt     mesh.Instant
	holdUntil   mesh.Instant // the end of the hour in which a trickle is held back
	silentUntil mesh.Instant
	waitedUntil mesh.Instant // when the frames that the limit has held back will fit
	unread      bool         // the file's slots are unknown, so the next write fills both
	diskErr     error
	failedAt    mesh.Instant
	writes      uint64
}

type account struct {
	band duty.Band
	// spent and covered count from this start: what was sent, and how much of it
	// the disk allows for.
	spent, covered time.Duration
	// emptyAt is when the trickle's bucket was, or would have been, empty.
	emptyAt mesh.Instant
}

// Open loads a budget. A ledger that cannot be read counts as wholly spent, and
// only one in a newer format is an error.
func Open(disk Disk, now func() mesh.Instant) (*Budget, error) {
	b := &Budget{disk: disk, now: now, accounts: make(map[string]*account), savedAt: now().Add(-checkpointEvery)}
	if disk == nil {
		return b, nil
	}
	file, err := disk.Read()
	if err == nil {
		b.stored, err = decodeFile(file)
	}
	switch {
	case errors.Is(err, store.ErrNewerFormat):
		return nil, fmt.Errorf("the duty ledger was %w", err)
	case err == nil:
		b.restore(now())
	case !errors.Is(err, fs.ErrNotExist):
		b.silentUntil, b.unread = now().Add(duty.Window), true
	}
	return b, nil
}

func (b *Budget) restore(now mesh.Instant) {
	// If the clock has gone back there was a reboot, and at least the new uptime
	// has passed. If not, at least the difference has, reboot or no reboot.
	saved := b.stored.Saved
	if now < saved {
		saved = 0
	}
	if b.stored.Silence > 0 {
		b.silentUntil = saved.Add(b.stored.Silence)
	}
	if b.stored.Open {
		b.holdUntil = now.Add(duty.Window)
	}
	for _, stored := range b.stored.Bands {
		bands := []duty.Band{b.account(duty.Band{Name: stored.Name}).band}
		for _, c := range stored.Charges {
			b.ledger.Charge(saved.Add(-c.age()-c.airtime()), bands, c.airtime())
		}
		if stored.Credit > 0 {
			b.ledger.Charge(now, bands, stored.Credit) // the chip may still be sending it
		}
	}
}

func (b *Budget) account(band duty.Band) *account {
	a := b.accounts[band.Name]
	if a == nil {
		a = &account{emptyAt: b.now()}
		b.accounts[band.Name] = a
	}
	a.band = band
	return a
}

func share(band duty.Band, part float64) time.Duration {
	return time.Duration(part * float64(band.Allowance()))
}

// A Verdict is the answer to Admit. The zero value lets the frame go.
type Verdict struct {
	// Wait is how long until it fits.
	Wait time.Duration
	// Never is set if it is longer than the whole allowance.
	Never bool
	// Unrecorded is set if the wait is for the disk's sake.
	Unrecorded bool
}

// Admit decides on a frame that starts after lead, and reserves its airtime on
// disk if that is not done yet.
func (b *Budget) Admit(lead time.Duration, bands []duty.Band, airtime time.Duration, useReserve bool) Verdict {
	bands = slices.DeleteFunc(slices.Clone(bands), func(band duty.Band) bool { return band.Duty >= 1 })
	b.mu.Lock()
	verdict := b.legal(bands, airtime, useReserve)
	if verdict.Wait > lead {
		b.waitedUntil = max(b.waitedUntil, b.now().Add(verdict.Wait))
	}
	unpaid := !verdict.Never && verdict.Wait <= lead && b.short(bands, airtime)
	b.mu.Unlock()
	if unpaid {
		b.Reserve(bands, airtime)
		b.mu.Lock()
		for _, band := range bands {
			if wait := b.trickleWait(b.account(band), airtime); wait > verdict.Wait {
				verdict = Verdict{Wait: wait, Unrecorded: true}
			}
		}
		b.mu.Unlock()
	}
	if verdict.Wait <= lead && !verdict.Never {
		return Verdict{}
	}
	return verdict
}

func (b *Budget) legal(bands []duty.Band, airtime time.Duration, useReserve bool) (verdict Verdict) {
	now := b.now()
	for _, band := range bands {
		b.account(band) // Tend needs its allowance
		wait, ok := b.ledger.Wait(now, []duty.Band{band}, airtime, useReserve)
		if !ok {
			return Verdict{Never: true}
		}
		if held := b.holdUntil.Sub(now); held > wait {
			if longer, ok := b.ledger.Wait(now, []duty.Band{band}, airtime+share(band, trickleShare), useReserve); ok {
				held = min(held, longer)
			}
			wait = held
		}
		verdict.Wait = max(verdict.Wait, wait, b.silentUntil.Sub(now))
	}
	return verdict
}

// short reports whether the disk allows for less than airtime in any band.
func (b *Budget) short(bands []duty.Band, airtime time.Duration) bool {
	return b.disk != nil && slices.ContainsFunc(bands, func(band duty.Band) bool {
		a := b.account(band)
		return band.Duty < 1 && a.spent+airtime > a.covered
	})
}

// trickleWait returns how long a frame must wait for the bucket, or for another
// try at the disk if the bucket will not do.
func (b *Budget) trickleWait(a *account, airtime time.Duration) time.Duration {
	if a.spent+airtime <= a.covered {
		return 0
	}
	if !b.stored.Open || airtime > share(a.band, bucketShare) {
		return diskRetry
	}
	return a.drained(b.now(), airtime).Sub(b.now())
}

// drained returns emptyAt as it would be after a frame.
func (a *account) drained(now mesh.Instant, airtime time.Duration) mesh.Instant {
	refill := func(d time.Duration) time.Duration {
		return time.Duration(float64(d) / float64(share(a.band, trickleShare-bucketShare)) * float64(duty.Window))
	}
	return max(a.emptyAt, now.Add(-refill(share(a.band, bucketShare)))).Add(refill(airtime))
}

// Spend records a frame that was on the air until end.
func (b *Budget) Spend(end mesh.Instant, bands []duty.Band, airtime time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.ledger.Charge(end.Add(-airtime), bands, airtime)
	for _, band := range bands {
		a := b.account(band)
		if a.spent+airtime <= a.covered {
			a.spent += airtime
		} else if band.Duty < 1 {
			a.emptyAt = a.drained(end, airtime)
		}
	}
}

// Reserve takes more credit if a frame would otherwise have to wait for the disk.
func (b *Budget) Reserve(bands []duty.Band, airtime time.Duration) {
	b.save(func(now mesh.Instant) (map[string]time.Duration, bool) {
		if !b.short(bands, airtime) || b.diskErr != nil && now.Sub(b.failedAt) < diskRetry {
			return nil, false
		}
		credits := b.credits()
		for _, band := range bands {
			if band.Duty < 1 {
				credits[band.Name] = max(credits[band.Name], share(band, creditShare), airtime)
			}
		}
		return credits, true
	})
}

// Tend is to be called every few seconds. It retries a disk that refused, and
// notes the passing of time where a reboot would otherwise lose much by it.
func (b *Budget) Tend() {
	b.save(func(now mesh.Instant) (map[string]time.Duration, bool) {
		if b.diskErr != nil {
			return b.credits(), now.Sub(b.failedAt) >= diskRetry
		}
		earning := now < b.silentUntil || b.stored.Silence > 0 || now < b.waitedUntil || b.wellSpent()
		return b.credits(), earning && now.Sub(b.savedAt) >= checkpointEvery
	})
}

// wellSpent reports whether the disk shows over three quarters of an allowance gone.
func (b *Budget) wellSpent() bool {
	return slices.ContainsFunc(b.stored.Bands, func(stored bandRecord) bool {
		var used time.Duration
		for _, c := range stored.Charges {
			used += c.airtime()
		}
		band := b.accounts[stored.Name].band
		return band.Duty > 0 && band.Duty < 1 && used > share(band, 0.75)
	})
}

// credits returns what the disk allows for and is not spent yet.
func (b *Budget) credits() map[string]time.Duration {
	credits := make(map[string]time.Duration)
	for name, a := range b.accounts {
		credits[name] = a.covered - a.spent
	}
	return credits
}

// Close gives back unspent credit. Nothing may be sent afterwards.
func (b *Budget) Close() error {
	b.save(func(now mesh.Instant) (map[string]time.Duration, bool) {
		return nil, b.stored.Open || now < b.silentUntil
	})
	return b.Problem()
}

// save writes a record if plan, which runs under mu, wants one. Nil credits
// mean the last record of this run.
func (b *Budget) save(plan func(now mesh.Instant) (credits map[string]time.Duration, wanted bool)) {
	if b.disk == nil {
		return
	}
	b.writing.Lock()
	defer b.writing.Unlock()
	b.mu.Lock()
	defer b.mu.Unlock()
	now := b.now()
	credits, wanted := plan(now)
	if !wanted {
		return
	}
	r := record{
		Format: format, Sequence: b.stored.Sequence + 1, Saved: now,
		Open: credits != nil || now < b.holdUntil, Silence: max(b.silentUntil.Sub(now), 0),
	}
	covered := make(map[*account]time.Duration)
	for _, name := range slices.Sorted(maps.Keys(b.accounts)) {
		a, stored := b.accounts[name], bandRecord{Name: name, Credit: credits[name]}
		b.ledger.Each(now, a.band, func(end mesh.Instant, airtime time.Duration) {
			stored.Charges = append(stored.Charges, newCharge(now.Sub(end), airtime))
		})
		if covered[a] = a.spent + stored.Credit; stored.Credit > 0 || len(stored.Charges) > 0 {
			r.Bands = append(r.Bands, stored)
		}
	}

	both := b.unread
	b.mu.Unlock()
	slot, err := r.encode()
	if err == nil && both {
		err = b.disk.Write(int((r.Sequence+1)%2), slot)
	}
	if err == nil {
		err = b.disk.Write(int(r.Sequence%2), slot)
	}
	b.mu.Lock()

	if b.diskErr, b.failedAt = err, b.now(); err == nil {
		b.stored, b.savedAt, b.unread = r, now, false
		b.writes++
		for a, amount := range covered {
			a.covered = amount
		}
	}
}

// Problem returns the error of the last write, if it failed.
func (b *Budget) Problem() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.diskErr
}

// A Balance is the state of one band's budget.
type Balance struct {
	Band       duty.Band
	Used, Left time.Duration
	// Held is the part of the allowance that is held back after a crash.
	Held time.Duration
	// Silence is what is left of the hour that follows the loss of the ledger.
	Silence time.Duration
	// Mute is set if nothing can be sent until the disk takes a write.
	Mute   bool
	Writes uint64
}

// Balance returns that of the band with the least left.
func (b *Budget) Balance(bands []duty.Band) (least Balance) {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := b.now()
	for i, band := range bands {
		b.account(band) // Tend needs its allowance
		balance := Balance{Band: band, Used: b.ledger.Used(now, band), Writes: b.writes}
		if band.Duty < 1 {
			balance.Silence, balance.Mute = max(b.silentUntil.Sub(now), 0), b.diskErr != nil && !b.stored.Open
			if now < b.holdUntil {
				balance.Held = share(band, trickleShare)
			}
		}
		if balance.Silence == 0 {
			balance.Left = max(band.Allowance()-balance.Used-balance.Held, 0)
		}
		if i == 0 || balance.Left < least.Left {
			least = balance
		}
	}
	return least
}
