package driver

import (
	"time"

	"github.com/larchmesh/larch/mesh"
)

// An arrival follows the frame that seems to be coming in, so that sending does
// not destroy it. Noise raises the same flags, so each is believed only for as
// long as a real frame would need, and a flag that has held up a send for
// nothing is not believed again until a send has gone out.
type arrival struct {
	stage Events // 0, Preamble or Header
	until mesh.Instant
	// sensedUntil gives a frame that Sense found the time to raise its flags.
	sensedUntil mesh.Instant
	heldUpSend  bool
	doubted     Events
}

// HeaderTime is the longest from a LoRa frame's start to its valid header: the
// preamble, 4.25 to 6.25 symbols of sync word, 8 of header and some to spare.
func HeaderTime(modem mesh.Modem) time.Duration {
	return time.Duration(modem.Preamble+16) * modem.Symbol()
}

// note takes in the chip's events, and reports whether an earlier flag has
// turned out to be false.
func (a *arrival) note(events Events, now mesh.Instant, modem mesh.Modem) (wasFalse bool) {
	switch {
	case events.Has(Received | Damaged):
		a.end()
		return false
	case events.Has(Header) && a.stage != Header:
		a.stage, a.until = Header, now.Add(modem.Airtime(modem.MaxFrame()))
		return false
	case events.Has(ChannelBusy) && modem.Modulation == mesh.LoRa:
		a.sensedUntil = now.Add(HeaderTime(modem))
	}
	if wasFalse = a.stage != 0 && now >= a.until; wasFalse {
		if a.heldUpSend {
			a.doubted |= a.stage
		}
		a.stage, a.heldUpSend = 0, false
	}
	if events.Has(Preamble) && a.stage == 0 {
		a.stage, a.until = Preamble, now.Add(HeaderTime(modem))
	}
	return wasFalse
}

func (a *arrival) end() { *a = arrival{doubted: a.doubted} }

// underWay reports whether a frame is believed to be arriving.
func (a *arrival) underWay(now mesh.Instant) bool {
	return now < a.sensedUntil || a.stage != 0 && now < a.until && !a.doubted.Has(a.stage)
}
