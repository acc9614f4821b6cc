package radiod

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/radiod/radio"
	"github.com/larchmesh/larch/services/store"
)

const (
	modemFile   = "radiod-modem.json"
	modemFormat = 1
)

// modemChanges are the settings that somebody has given; the others are nil.
type modemChanges struct {
	FrequencyHz     *int64 `json:"frequency_hz,omitempty"`
	SpreadingFactor *int   `json:"spreading_factor,omitempty"`
	BandwidthHz     *int   `json:"bandwidth_hz,omitempty"`
	CodingRate      *int   `json:"coding_rate,omitempty"`
	Preamble        *int   `json:"preamble,omitempty"`
	SyncWord        *byte  `json:"sync_word,omitempty"`
	PowerDBm        *int   `json:"power_dbm,omitempty"`
	BitRate         *int   `json:"bit_rate,omitempty"`
}

type storedModem struct {
	Format int `json:"format"`
	modemChanges
}

// apply returns a valid modem, or a refusal that names the first field at fault.
func (c modemChanges) apply(m mesh.Modem) (mesh.Modem, error) {
	const lowestHz, highestHz = 100e6, 3e9
	if change(&m.FrequencyHz, c.FrequencyHz) && (m.FrequencyHz < lowestHz || m.FrequencyHz > highestHz) {
		return m, core.Refuse(core.Invalid, "frequency_hz", "%d Hz is outside 100 MHz to 3 GHz", m.FrequencyHz)
	}
	change(&m.PowerDBm, c.PowerDBm)
	for _, field := range []struct {
		name  string
		of    mesh.Modulation
		apply func() bool
	}{
		{"spreading_factor", mesh.LoRa, func() bool { return change(&m.SpreadingFactor, c.SpreadingFactor) }},
		{"bandwidth_hz", mesh.LoRa, func() bool { return change(&m.BandwidthHz, c.BandwidthHz) }},
		{"coding_rate", mesh.LoRa, func() bool { return change(&m.CodingRate, c.CodingRate) }},
		{"preamble", mesh.LoRa, func() bool { return change(&m.Preamble, c.Preamble) }},
		{"sync_word", mesh.LoRa, func() bool { return change(&m.SyncWord, c.SyncWord) }},
		{"bit_rate", mesh.GFSK, func() bool { return change(&m.BitRate, c.BitRate) }},
	} {
		if !field.apply() {
			continue
		}
		if field.of != m.Modulation {
			radios := [...]string{mesh.LoRa: "a LoRa radio", mesh.GFSK: "an nRF24"}
			return m, core.Refuse(core.Invalid, field.name, "it is for %s, and this is %s", radios[field.of], radios[1-field.of])
		}
		if err := m.Validate(); err != nil {
			return m, core.Refuse(core.Invalid, field.name, "%v", err)
		}
	}
	return m, m.Validate()
}

func change[T any](target, value *T) bool {
	if value != nil {
		*target = *value
	}
	return value != nil
}

// with adds the changes that a request asks for.
func (c modemChanges) with(request *larchv1.UpdateModemRequest) modemChanges {
	if request.GetResetFirst() {
		c = modemChanges{}
	}
	return modemChanges{
		FrequencyHz:     cmp.Or(given[int64](request.FrequencyHz), c.FrequencyHz),
		SpreadingFactor: cmp.Or(given[int](request.SpreadingFactor), c.SpreadingFactor),
		BandwidthHz:     cmp.Or(given[int](request.BandwidthHz), c.BandwidthHz),
		CodingRate:      cmp.Or(given[int](request.CodingRate), c.CodingRate),
		Preamble:        cmp.Or(given[int](request.Preamble), c.Preamble),
		SyncWord:        cmp.Or(given[byte](request.SyncWord), c.SyncWord),
		PowerDBm:        cmp.Or(given[int](request.PowerDbm), c.PowerDBm),
		BitRate:         cmp.Or(given[int](request.BitRate), c.BitRate),
	}
}

func given[To int | int64 | byte, From uint32 | int32](value *From) *To {
	if value == nil {
		return nil
	}
	return new(To(*value))
}

// loadChannel returns the configured channel with the stored changes. Changes
// that no longer suit the configuration are set aside with a warning, so that
// the node still starts.
func loadChannel(r rules, dataDir string) (channel, error) {
	configured, err := r.channel(modemChanges{})
	if err != nil || dataDir == "" {
		return configured, err
	}
	path := filepath.Join(dataDir, modemFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return configured, nil
	}
	var stored storedModem
	if err == nil {
		err = json.Unmarshal(data, &stored)
	}
	if stored.Format > modemFormat {
		return channel{}, fmt.Errorf("%s was %w (format %d; this one reads up to %d)", path, store.ErrNewerFormat, stored.Format, modemFormat)
	}
	if err == nil && stored.Format != modemFormat {
		err = errors.New("it has no format version")
	}
	if err == nil {
		var changed channel
		if changed, err = r.channel(stored.modemChanges); err == nil {
			return changed, nil
		}
	}
	configured.warnings = append(configured.warnings, fmt.Sprintf("the modem changes in %s are ignored: %v", path, err))
	return configured, nil
}

func saveChanges(dataDir string, changes modemChanges) error {
	if dataDir == "" {
		return nil
	}
	data, err := json.Marshal(storedModem{Format: modemFormat, modemChanges: changes})
	if err != nil {
		return err
	}
	return store.WriteFile(filepath.Join(dataDir, modemFile), append(data, '\n'))
}

// updateModem changes the radio and the stored settings together, or neither.
func (n *node) updateModem(ctx context.Context, request *larchv1.UpdateModemRequest) error {
	if err := n.acquire(ctx); err != nil {
		return err
	}
	defer n.release()
	device, old := n.current()
	next, err := n.rules.channel(old.changes.with(request))
	if err != nil {
		return err
	}
	// With no radio the change is taken on trust: it may be the cure.
	if err := n.configure(device, next); errors.Is(err, radio.ErrUnsupported) {
		return core.Refuse(core.Invalid, "", "%v", err)
	} else if err != nil {
		n.reopen(device, err)
	}
	if err := saveChanges(n.env.DataDir, next.changes); err != nil {
		if err := n.configure(device, old); err != nil {
			n.reopen(device, err)
		}
		return core.Refuse(core.Precondition, "", "the settings cannot be stored, so they stay as they were: %v", err)
	}
	n.mu.Lock()
	n.channel = next
	close(n.retuned)
	n.retuned = make(chan struct{})
	n.mu.Unlock()
	n.logChannel("modem changed", next)
	return nil
}
