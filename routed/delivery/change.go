package delivery

import (
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// A Change is news of a sent message, to be applied to its stored copy. The
// message may have left the outbox: receipts can come late.
type Change struct {
	ID     string
	State  larchv1.MessageState
	Reason string
	// Pending says whether the message stays in the outbox.
	Pending bool

	// These are left as they are if zero.
	Attempts       uint32
	Token          []byte
	ProtocolState  string
	ConfirmedBytes uint32
}

// Apply updates stored, and reports whether anything changed. Once a message
// has left the outbox, only a receipt changes it.
func (c Change) Apply(stored *larchv1.StoredMessage) bool {
	m := stored.GetMessage()
	delivered := c.State == larchv1.MessageState_MESSAGE_STATE_DELIVERED
	if m.GetDirection() != larchv1.Direction_DIRECTION_OUT || m.GetState() == larchv1.MessageState_MESSAGE_STATE_DELIVERED ||
		!stored.GetPending() && !delivered {
		return false
	}
	changed := m.GetState() != c.State || m.GetReason() != c.Reason || stored.GetPending() != c.Pending
	m.State, m.Reason, stored.Pending = c.State, c.Reason, c.Pending
	if c.Attempts > m.GetAttempts() {
		m.Attempts, changed = c.Attempts, true
	}
	if c.Token != nil {
		stored.Token, changed = c.Token, true
	}
	if c.ProtocolState != "" && c.ProtocolState != m.GetProtocolState() {
		m.ProtocolState, changed = c.ProtocolState, true
	}
	if c.ConfirmedBytes != 0 && c.ConfirmedBytes != m.GetConfirmedBytes() {
		m.ConfirmedBytes, changed = c.ConfirmedBytes, true
	}
	if delivered {
		m.ConfirmedBytes = m.GetSizeBytes()
	}
	return changed
}
