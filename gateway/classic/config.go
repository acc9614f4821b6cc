package classic

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"net/http"
	"strings"
	"time"

	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/loraconfig"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	// keyMask is as long as a key, since the devices' page refuses a shorter one.
	keyMask = "****************"

	maxResends, maxResendTimeout, maxAckWait = 20, 20, 300
	// changeTimeout outlasts the frame that a retune may have to wait for.
	changeTimeout = time.Minute
)

// settings are the fields that both shapes of the configuration share. Those of
// flood alone are null, empty or false under another protocol.
type settings struct {
	Address       *string `json:"my_address"`
	Key           string  `json:"aes_key"`
	ResendCount   *uint32 `json:"resend_count"`
	ResendTimeout *uint32 `json:"resend_timeout"`
	AckWait       *uint32 `json:"ack_wait"`
	RandomizePath bool    `json:"randomize_path"`
	Monitoring    bool    `json:"monitoring_enabled"`
}

// A config is a node's present configuration.
type config struct {
	settings
	modem *larchv1.Modem
}

// tripleOf is zero for a radio that is not LoRa.
func tripleOf(modem *larchv1.Modem) loraconfig.Triple {
	if modem.GetBitRate() != 0 {
		return loraconfig.Triple{}
	}
	return loraconfig.Of(mesh.Modem{
		BandwidthHz: int(modem.GetBandwidthHz()), CodingRate: int(modem.GetCodingRate()), SpreadingFactor: int(modem.GetSpreadingFactor()),
	})
}

// radioName is empty unless radiod answers, and has a LoRa radio.
func (s *server) radioName(ctx context.Context) string {
	radio, _ := s.radio.GetRadio(ctx, &larchv1.GetRadioRequest{})
	if triple := tripleOf(radio.GetModem()); triple != (loraconfig.Triple{}) {
		return triple.String()
	}
	return ""
}

func (s *server) config(ctx context.Context) (c config, _ error) {
	radio, err := s.radio.GetRadio(ctx, &larchv1.GetRadioRequest{})
	if err != nil {
		return c, err
	}
	c.modem = radio.GetModem()
	if !s.speaksFlood() {
		node, err := s.self(ctx)
		if node.GetAddress() != "" {
			c.Address = &node.Address
		}
		return c, err
	}
	flood, err := s.flood.GetFloodConfig(ctx, &larchv1.GetFloodConfigRequest{})
	in := flood.GetSettings()
	c.settings = settings{
		Key: keyMask, ResendCount: new(in.GetResendCount()), ResendTimeout: new(in.GetResendTimeoutSeconds()), AckWait: new(in.GetAckWaitSeconds()),
		RandomizePath: in.GetRandomizePath(), Monitoring: in.GetMonitoring(),
	}
	if flood.GetAddressSet() {
		c.Address = &flood.Address
	}
	return c, err
}

func (s *server) getConfig(_ http.ResponseWriter, r *http.Request) (any, error) {
	c, err := s.config(r.Context())
	type wrapped struct {
		settings
		Radio []int `json:"lora_config"`
	}
	reply := struct {
		settings
		Radio  *string `json:"lora_config"`
		Config wrapped `json:"config"`
	}{settings: c.settings, Config: wrapped{settings: c.settings}}
	if t := tripleOf(c.modem); t != (loraconfig.Triple{}) {
		reply.Radio, reply.Config.Radio = new(t.String()), []int{t.BandwidthKHz, t.CodingRate, t.SpreadingFactor}
		if preset := t.PresetName(); preset != "" {
			reply.Radio = &preset
		}
	}
	return reply, err
}

// A change is what a request wants other than it is. Values that are merely
// sent back are no part of it, so their flags stay in charge of them.
type change struct {
	flood *larchv1.UpdateFloodConfigRequest // nil if there is none
	radio *loraconfig.Triple
}

func (s *server) parseChange(f *fields, now config) (c change, _ error) {
	settings := &larchv1.FloodSettings{
		Key:                  changed(f, "aes_key", key),
		ResendCount:          changed(f, "resend_count", number(1, maxResends), ifSet(now.ResendCount)...),
		ResendTimeoutSeconds: changed(f, "resend_timeout", number(1, maxResendTimeout), ifSet(now.ResendTimeout)...),
		AckWaitSeconds:       changed(f, "ack_wait", number(1, maxAckWait), ifSet(now.AckWait)...),
		RandomizePath:        changed(f, "randomize_path", boolean, now.RandomizePath),
		Monitoring:           changed(f, "monitoring_enabled", boolean, now.Monitoring),
	}
	address := changed(f, "my_address", s.address, ifSet(now.Address)...)
	c.radio = changed(f, "lora_config", triple(tripleOf(now.modem)), tripleOf(now.modem))
	switch {
	case f.err != nil:
		return c, f.err
	case address != nil && !s.speaksFlood():
		return c, core.Refuse(core.Unsupported, "my_address", "under the %s protocol it cannot be set here", s.protocol.Name)
	case address != nil && now.Address != nil:
		return c, core.Refuse(core.Precondition, "my_address", "it is already set to %s; only --address changes it", *now.Address)
	case proto.Size(settings) > 0 && !s.speaksFlood():
		return c, core.Refuse(core.Unsupported, "", "the %s protocol has no setting here but lora_config; use --protocol flood", s.protocol.Name)
	case c.radio != nil && now.modem.GetBitRate() != 0:
		return c, core.Refuse(core.Unsupported, "lora_config", "this node's radio is not LoRa")
	case address != nil:
		c.flood = &larchv1.UpdateFloodConfigRequest{Settings: settings, Address: *address}
	case proto.Size(settings) > 0:
		c.flood = &larchv1.UpdateFloodConfigRequest{Settings: settings}
	}
	return c, nil
}

// putConfig changes all or nothing. The radio goes first, since it can be put
// back, and a key cannot.
func (s *server) putConfig(w http.ResponseWriter, r *http.Request) (any, error) {
	f, err := read(w, r, "config",
		"my_address", "aes_key", "resend_count", "resend_timeout", "ack_wait", "randomize_path", "monitoring_enabled", "lora_config")
	if err != nil {
		return nil, err
	}
	s.changing.Lock()
	defer s.changing.Unlock()
	now, err := s.config(r.Context())
	if err != nil {
		return nil, err
	}
	c, err := s.parseChange(f, now)
	if err != nil {
		return nil, err
	}
	// A client that leaves must not stop this half way.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), changeTimeout)
	defer cancel()
	if c.radio != nil {
		next := c.radio.Apply(mesh.Modem{})
		if err := s.tune(ctx, uint32(next.BandwidthHz), uint32(next.CodingRate), uint32(next.SpreadingFactor)); err != nil {
			return nil, status.Errorf(status.Code(err), "lora_config: %s", status.Convert(err).Message())
		}
	}
	if c.flood == nil {
		return nil, nil
	}
	if _, err = s.flood.UpdateFloodConfig(ctx, c.flood); err != nil && c.radio != nil {
		if stuck := s.tune(ctx, now.modem.GetBandwidthHz(), now.modem.GetCodingRate(), now.modem.GetSpreadingFactor()); stuck != nil {
			return nil, status.Errorf(status.Code(err), "only lora_config was changed: %s", status.Convert(err).Message())
		}
	}
	return nil, renamed(err, "address", "my_address", "settings.key", "aes_key")
}

func (s *server) tune(ctx context.Context, bandwidthHz, codingRate, spreadingFactor uint32) error {
	_, err := s.radio.UpdateModem(ctx, &larchv1.UpdateModemRequest{BandwidthHz: &bandwidthHz, CodingRate: &codingRate, SpreadingFactor: &spreadingFactor})
	return err
}

func ifSet[T any](value *T) []T {
	if value == nil {
		return nil
	}
	return []T{*value}
}

func (s *server) address(raw json.RawMessage) (string, error) {
	typed, err := text(raw)
	if err != nil {
		return "", err
	}
	if typed == "" {
		return "", errBlank
	}
	address, err := s.protocol.Addresses.Parse(typed)
	return string(address), err
}

func key(raw json.RawMessage) (string, error) {
	value, err := text(raw)
	switch {
	case err != nil:
		return "", err
	case strings.Trim(value, "*") == "":
		return "", errBlank
	case len(value) != len(keyMask):
		return "", invalid("", "it has %d bytes, and must have exactly %d", len(value), len(keyMask))
	}
	return value, nil
}

// triple takes a name or an array. The present settings pass even if no device
// offers them.
func triple(now loraconfig.Triple) parser[loraconfig.Triple] {
	return func(raw json.RawMessage) (loraconfig.Triple, error) {
		var parts []json.RawMessage
		if json.Unmarshal(raw, &parts) != nil {
			switch name := unquoted(raw); {
			case name == "":
				return now, errBlank
			case strings.EqualFold(name, now.String()):
				return now, nil
			default:
				return loraconfig.Parse(name)
			}
		}
		var n []int
		for _, part := range parts {
			if value, err := number(0, math.MaxUint16)(part); err == nil {
				n = append(n, int(value))
			}
		}
		switch {
		case len(parts) != 3 || len(n) != 3:
			return now, errors.New("want kHz, coding rate and spreading factor, as in [500, 6, 9]")
		case now == loraconfig.Triple{BandwidthKHz: n[0], CodingRate: n[1], SpreadingFactor: n[2]}:
			return now, nil
		}
		return loraconfig.New(n[0], n[1], n[2])
	}
}
