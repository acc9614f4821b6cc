package flood

// passedMemory is ample, as an origin gives up after deviceQueue other messages.
const passedMemory = 256

// What a relay has seen of a text.
const (
	passedText = 1 << iota
	passedAck
	passedTwice
)

// noteRound notes a frame that is new to the queue, and reports whether it is a
// text or an ACK that an earlier round failed to bring home. The same relay wins
// every round, as signals set the delays, and it may be silencing the only way.
// Devices have one round, so their frames are relayed just as they would do it.
func (r *router) noteRound(f frame) (retried bool) {
	text, part := f.frameKey, byte(passedText)
	if f.kind == kindAck {
		text, part = f.confirms(), passedAck
	} else if !f.repeatable() {
		return false
	}
	seen, known := r.passed.get(text)
	if !known {
		r.passed.add(text, []byte{part})
		return false
	}
	if seen[0]&part != 0 {
		part = passedTwice
	}
	seen[0] |= part
	return seen[0]&passedTwice != 0
}
