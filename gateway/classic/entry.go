package classic

import (
	"fmt"
	"hash/crc32"
	"strconv"
	"strings"

	"github.com/larchmesh/larch/mesh"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	rawPacket = "RAW_PACKET"
	// unreadable is escaped as the devices escape it, for their page.
	unreadable = "&lt;ENCRYPTED/CORRUPTED&gt;"
)

// A message is an entry as /api/messages shows it.
type message struct {
	ID       uint32   `json:"id"`
	Order    uint64   `json:"order"`
	From     string   `json:"from,omitempty"`
	To       string   `json:"to,omitempty"`
	Type     string   `json:"msg_type,omitempty"`
	Payload  string   `json:"payload"`
	State    string   `json:"state,omitempty"`
	LoraInfo loraInfo `json:"lora_info"`
	HopCount *uint32  `json:"hop_count,omitempty"`
}

type loraInfo struct {
	SNR    *float64 `json:"snr"`
	RSSI   *float64 `json:"rssi"`
	Config string   `json:"lora_config"`
}

// An entry is one place in the queue, as /api/dump shows it.
type entry struct {
	message
	Bytes         hexBytes `json:"message_bytes"`
	LastMillis    int64    `json:"last_millis"`
	Timeout       int64    `json:"timeout"`
	RetryCounter  uint32   `json:"retry_counter"`
	Priority      uint32   `json:"priority"`
	TTL           *float64 `json:"ttl,omitempty"`
	MaxHop        *uint32  `json:"max_hop,omitempty"`
	InitialMaxHop *uint32  `json:"initial_max_hop,omitempty"`

	own, listed bool
	// messageID is an own message's id under /v1.
	messageID string
}

type hexBytes []byte

func (b hexBytes) String() string { return strings.ReplaceAll(fmt.Sprintf("% x", []byte(b)), " ", ",") }

func (b hexBytes) MarshalText() ([]byte, error) { return []byte(b.String()), nil }

func (e entry) asMessage() message {
	m := e.message
	if !e.own {
		m.State = ""
	}
	if m.Type == rawPacket {
		m.Type = ""
	}
	return m
}

func infoOf(signal *larchv1.Signal, radio string) loraInfo {
	if signal == nil {
		return loraInfo{Config: radio}
	}
	return loraInfo{SNR: &signal.Snr, RSSI: &signal.Rssi, Config: radio}
}

func floodEntry(f *larchv1.FloodEntry) entry {
	e := entry{
		message: message{
			ID: f.GetId(), Order: f.GetOrder(), From: f.GetFrom(), To: f.GetTo(), Payload: f.GetPayload(),
			Type:     strings.TrimPrefix(f.GetType().String(), "FLOOD_TYPE_"),
			State:    strings.TrimPrefix(f.GetState().String(), "FLOOD_STATE_"),
			LoraInfo: infoOf(f.GetSignal(), f.GetLoraConfig()), HopCount: f.HopCount,
		},
		Bytes: f.GetFrame(), LastMillis: f.GetLastChange().AsDuration().Milliseconds(), Timeout: f.GetTimeout().AsDuration().Milliseconds(),
		RetryCounter: f.GetRetryCounter(), Priority: f.GetPriority(), TTL: f.TtlSeconds, MaxHop: f.MaxHop, InitialMaxHop: f.InitialMaxHop,
		own: f.GetDirection() == larchv1.Direction_DIRECTION_OUT, listed: f.GetListed(), messageID: f.GetMessageId(),
	}
	if e.MaxHop != nil && e.InitialMaxHop == nil {
		e.InitialMaxHop = e.MaxHop // the frame does not say, but clients expect the pair
	}
	switch {
	case e.Type == rawPacket:
		e.Payload = "Raw packet: " + e.Bytes.String()
	case f.GetUnreadable():
		e.Payload = unreadable
	}
	return e
}

// storedEntry shows a message of the store as a device would.
func storedEntry(m *larchv1.Message, radio string) entry {
	e := entry{
		message: message{
			ID: crc32.ChecksumIEEE([]byte(m.GetId())), Order: uint64(max(m.GetCreateTime().AsTime().UnixMicro(), 0)),
			From: m.GetFrom(), To: m.GetTo(), Type: "TEXT", Payload: m.GetText(), State: stateOf(m), LoraInfo: infoOf(m.GetSignal(), radio),
		},
		Bytes: []byte(m.GetText()), LastMillis: m.GetUpdateTime().AsTime().UnixMilli(), MaxHop: m.HopLimit, InitialMaxHop: m.HopLimit,
		own: m.GetDirection() == larchv1.Direction_DIRECTION_OUT, listed: m.GetState() != larchv1.MessageState_MESSAGE_STATE_CANCELLED,
	}
	if e.own {
		e.messageID = m.GetId()
	}
	if e.To == mesh.Broadcast {
		e.To = everyone
	}
	if m.GetPriority() == larchv1.Priority_PRIORITY_HIGH {
		e.Priority = 1
	}
	if m.GetReceipt() {
		e.Type = "WACK_TEXT"
	}
	switch body := m.GetBody().(type) {
	case *larchv1.Message_Text:
		e.HopCount = relays(m.GetHops())
	case *larchv1.Message_Data:
		e.Bytes, e.Payload = body.Data, fmt.Sprintf("%d bytes of binary data", len(body.Data))
	case *larchv1.Message_Readings:
		var pairs []string
		for _, reading := range body.Readings.GetValues() {
			pairs = append(pairs, reading.GetName()+"="+strconv.FormatFloat(reading.GetValue(), 'f', -1, 64))
		}
		e.Type, e.Payload = "SENSOR", strings.Join(pairs, " ")
		e.Bytes = []byte(e.Payload)
	}
	return e
}

// relays turns radio hops, of which 0 means unknown, into the devices' count.
func relays(hops uint32) *uint32 {
	if hops == 0 {
		return nil
	}
	return new(hops - 1)
}

func stateOf(m *larchv1.Message) string {
	switch m.GetState() {
	case larchv1.MessageState_MESSAGE_STATE_QUEUED:
		return "NEW"
	case larchv1.MessageState_MESSAGE_STATE_SENT:
		return "SENT"
	case larchv1.MessageState_MESSAGE_STATE_DELIVERED:
		return "ACK"
	case larchv1.MessageState_MESSAGE_STATE_FAILED:
		return "FAILED"
	case larchv1.MessageState_MESSAGE_STATE_CANCELLED:
		return "DELETED"
	default:
		return "DONE"
	}
}
