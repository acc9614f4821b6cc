package flood

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"math"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/loraconfig"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// What the router saves. Every value starts with savedVersion.
const (
	savedVersion = 1
	// savedChanges holds the settings changed through the API, and savedFlags
	// the values that the flags had then.
	savedChanges = "config/changes"
	savedFlags   = "config/flags"
	savedAddress = "config/address"
)

// A numericSetting is a flag, and the field of FloodSettings that it sets.
type numericSetting struct {
	flag, field            string
	least, most, byDefault uint32
	usage                  string
}

func numericSettings() []numericSetting {
	return []numericSetting{
		{"resend-count", "resend_count", 1, 20, 5, "the `number` of times that a frame is sent, unless it is heard relayed"},
		{"resend-timeout", "resend_timeout_seconds", 1, 20, 8, "`seconds` between the sends of a frame"},
		{"ack-wait", "ack_wait_seconds", 1, 300, 60, "`seconds` to wait for an ACK once a message was relayed"},
		{"delete-wait", "delete_wait_seconds", 1, 3600, 120, "`seconds` that a finished frame's id is remembered"},
		{"max-hop", "max_hop", 0, math.MaxUint8, 5, "the most `relays` that a message without a hop limit may pass"},
		{"sensor-ttl", "sensor_ttl_seconds", 1, math.MaxUint16, 50, "`seconds` that readings without an expiry may travel"},
	}
}

func (n numericSetting) in(s *larchv1.FloodSettings) (protoreflect.Message, protoreflect.FieldDescriptor) {
	return s.ProtoReflect(), s.ProtoReflect().Descriptor().Fields().ByName(protoreflect.Name(n.field))
}

// A numberFlag takes a whole number and, if it counts seconds, a duration too.
type numberFlag struct {
	value   uint32
	seconds bool
}

func (n *numberFlag) String() string { return fmt.Sprint(n.value) }

func (n *numberFlag) Set(text string) error {
	text = strings.TrimSpace(text)
	if !n.seconds || strings.Trim(text, "0123456789") == "" {
		text += "s"
	}
	d, err := time.ParseDuration(text)
	if err != nil || d < 0 || d%time.Second != 0 || d/time.Second > math.MaxUint32 {
		return errors.New("want a whole number")
	}
	n.value = uint32(d / time.Second)
	return nil
}

func bindSettings(flags *flag.FlagSet) (read func() *larchv1.FloodSettings) {
	// The key is checked later, as package flag would quote a wrong one in its error.
	key := flags.String("flood-key", "", "the mesh's shared key, exactly 16 bytes; unset means the devices' factory key")
	randomize := flags.Bool("flood-randomize-path", false, "relay after a random pause instead of one set by the signal")
	monitoring := flags.Bool("flood-monitoring", false, "keep frames of other protocols in the queue")
	retry := flags.Bool("flood-retry", true, "try an unconfirmed text again, under the same id, until its deadline")
	var numbers []*numberFlag
	for _, n := range numericSettings() {
		value := &numberFlag{value: n.byDefault, seconds: strings.HasSuffix(n.field, "_seconds")}
		flags.Var(value, "flood-"+n.flag, fmt.Sprintf("%s (%d to %d)", n.usage, n.least, n.most))
		numbers = append(numbers, value)
	}
	return func() *larchv1.FloodSettings {
		s := &larchv1.FloodSettings{Key: new(*key), RandomizePath: new(*randomize), Monitoring: new(*monitoring), Retry: new(*retry)}
		if *key == "" {
			s.Key = new(factoryKey)
		}
		for i, n := range numericSettings() {
			message, field := n.in(s)
			message.Set(field, protoreflect.ValueOfUint32(numbers[i].value))
		}
		return s
	}
}

// settings are the configuration variables in force.
type settings struct {
	*larchv1.FloodSettings
	stream *keystream
}

// newSettings lays changes over flags. Its refusal names the flag at fault if
// changes is nil, and otherwise the request's field.
func newSettings(flags, changes *larchv1.FloodSettings) (settings, error) {
	s := settings{FloodSettings: proto.CloneOf(flags)}
	proto.Merge(s.FloodSettings, changes)
	blame := func(flag, field string) string {
		if changes == nil {
			return "--flood-" + flag
		}
		return "settings." + field
	}
	for _, n := range numericSettings() {
		message, field := n.in(s.FloodSettings)
		if value := uint32(message.Get(field).Uint()); value < n.least || value > n.most {
			return settings{}, core.Refuse(core.Invalid, blame(n.flag, n.field), "%d is outside %d to %d", value, n.least, n.most)
		}
	}
	var err error
	if s.stream, err = newKeystream(s.GetKey()); err != nil {
		return settings{}, core.Refuse(core.Invalid, blame("key", "key"), "%v", err)
	}
	return s, nil
}

func seconds(n uint32) time.Duration { return time.Duration(n) * time.Second }

func (s settings) resendTimeout() time.Duration { return seconds(s.GetResendTimeoutSeconds()) }
func (s settings) ackWait() time.Duration       { return seconds(s.GetAckWaitSeconds()) }
func (s settings) deleteWait() time.Duration    { return seconds(s.GetDeleteWaitSeconds()) }

// repeatSpan is the longest that a node goes on repeating one frame.
func (s settings) repeatSpan() time.Duration {
	return time.Duration(s.GetResendCount()) * (s.resendTimeout() + resendJitter)
}

// loadSettings applies the saved changes, less those whose flag has been given
// another value since: the later of the two wins.
func (r *router) loadSettings(saved map[string][]byte) (err error) {
	if r.settings, err = newSettings(r.flags, nil); err != nil {
		return err
	}
	r.changes = new(larchv1.FloodSettings)
	if saved[savedChanges] == nil {
		return nil
	}
	changes, flagsThen := new(larchv1.FloodSettings), new(larchv1.FloodSettings)
	err = errors.Join(proto.Unmarshal(saved[savedChanges], changes), proto.Unmarshal(saved[savedFlags], flagsThen))
	changes.ProtoReflect().Range(func(field protoreflect.FieldDescriptor, _ protoreflect.Value) bool {
		if !r.flags.ProtoReflect().Get(field).Equal(flagsThen.ProtoReflect().Get(field)) {
			changes.ProtoReflect().Clear(field)
		}
		return true
	})
	loaded, refusal := newSettings(r.flags, changes)
	if err = errors.Join(err, refusal); err != nil {
		r.warn("the saved flood settings are damaged, so the flags apply: %v", err)
		return nil
	}
	r.settings, r.changes = loaded, changes
	if !proto.Equal(r.flags, flagsThen) {
		r.saveSettings()
	}
	return nil
}

func (r *router) saveSettings() {
	// Marshal fails only on a key that is not UTF-8, which no request can carry.
	// A flag can, and then counts as changed at the next start.
	changes, _ := proto.Marshal(r.changes)
	flags, _ := proto.Marshal(r.flags)
	r.out.Saves = append(r.out.Saves, save(savedChanges, changes), save(savedFlags, flags))
}

func save(key string, value []byte) core.Save {
	return core.Save{Key: key, Value: append([]byte{savedVersion}, value...)}
}

// chooseAddress takes the operator's, or one set through the API, or else
// derives one.
func (r *router) chooseAddress(config core.RouterConfig, saved []byte) (err error) {
	switch {
	case config.Address != "":
		r.addressSet = true
		r.self, err = parseOwnAddress(string(config.Address))
	case len(saved) == 2:
		r.self, r.addressSet = address(binary.BigEndian.Uint16(saved)), true
	case len(config.Identity) != ed25519.PrivateKeySize:
		err = errors.New("a flood node needs an address or an identity")
	default:
		sum := sha256.Sum256(config.Identity[ed25519.SeedSize:])
		r.self = address(1 + binary.BigEndian.Uint32(sum[:])%uint32(everyone-1))
	}
	return err
}

func parseOwnAddress(text string) (address, error) {
	a, err := parseAddress(text)
	switch {
	case err != nil:
		return 0, core.Refuse(core.Invalid, "address", "%v", err)
	case a == everyone:
		return 0, core.Refuse(core.Invalid, "address", "%s means every node", a)
	}
	return a, nil
}

func (r *router) updateConfig(request *larchv1.UpdateFloodConfigRequest) (*larchv1.FloodConfig, error) {
	changes := proto.CloneOf(r.changes)
	proto.Merge(changes, request.GetSettings())
	updated, err := newSettings(r.flags, changes)
	if err != nil {
		return nil, err
	}
	if request.GetAddress() != "" {
		if err := r.setAddress(request.GetAddress()); err != nil {
			return nil, err
		}
	}
	r.settings, r.changes = updated, changes
	r.saveSettings()
	return r.config(), nil
}

func (r *router) setAddress(text string) error {
	a, err := parseOwnAddress(text)
	switch {
	case err != nil:
		return err
	case r.addressSet && a == r.self:
		return nil
	case r.addressSet:
		return core.Refuse(core.Precondition, "address", "it is already set to %s; only --address changes it", r.self)
	case a != r.self && r.queue.any(func(e *entry) bool { return e.round != nil }):
		return core.Refuse(core.Precondition, "address", "messages from %s are still being sent: wait for them, or cancel them", r.self)
	}
	r.self, r.addressSet = a, true
	r.out.Saves = append(r.out.Saves, save(savedAddress, binary.BigEndian.AppendUint16(nil, uint16(a))))
	return nil
}

func (r *router) config() *larchv1.FloodConfig {
	shown := proto.CloneOf(r.settings.FloodSettings)
	shown.Key = nil
	return &larchv1.FloodConfig{
		Address: r.self.String(), AddressSet: r.addressSet, Settings: shown,
		DefaultKey: r.settings.GetKey() == factoryKey, LoraConfig: loraconfig.Of(r.link.Modem).String(),
	}
}
