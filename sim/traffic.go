package sim

import (
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/envelope"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// sendRetry is how often a user tries again while a destination has no address
// yet, or the sender refuses for the time being.
const sendRetry = 10 * time.Second

// traffic follows the scenario's messages from outside, by their content: a
// message counts as delivered when its bytes are in the right inbox.
type traffic struct {
	outcomes           []Outcome
	expected           map[arrival][]expectation
	bySenderID         map[sent]int
	duplicates         int
	falseConfirmations int
}

type arrival struct {
	to   *Node
	body string
}

// An expectation is a scenario's message, and its sender's address when it was sent.
type expectation struct {
	index int
	from  mesh.Address
}

type sent struct {
	from *Node
	id   string
}

func (w *World) planTraffic() {
	w.traffic = traffic{
		outcomes: make([]Outcome, len(w.scenario.Messages)),
		expected: make(map[arrival][]expectation), bySenderID: make(map[sent]int),
	}
	for i, m := range w.scenario.Messages {
		w.At(Seconds(m.AtS), func() { w.send(i) })
	}
}

func (w *World) send(index int) {
	m := w.scenario.Messages[index]
	from, to := w.Node(m.From), w.Node(m.To)
	if !from.Running() {
		return
	}
	body := w.body(index, m.Bytes)
	request := &larchv1.SendMessageRequest{To: string(to.Address()), Body: &larchv1.SendMessageRequest_Text{Text: body}}
	if !m.Ack {
		request.Receipt = new(false)
	}
	if from.Address() == "" || to.Address() == "" {
		w.At(w.Now()+sendRetry, func() { w.send(index) })
		return
	}
	id, err := from.Send(request)
	if refusal, ok := errors.AsType[*core.Refusal](err); ok && (refusal.Cause == core.Exhausted || refusal.Cause == core.Precondition) {
		w.At(w.Now()+sendRetry, func() { w.send(index) })
		return
	}
	if err != nil {
		w.fail(fmt.Errorf("messages[%d]: %w", index, err))
		return
	}
	key := arrival{to: to, body: body}
	w.traffic.expected[key] = append(w.traffic.expected[key], expectation{index, from.Address()})
	w.traffic.bySenderID[sent{from, id}] = index
}

// body is the message's number and then random letters, cut to size.
func (w *World) body(index, size int) string {
	body, random := append(strconv.AppendInt(nil, int64(index), 36), ' '), w.random("body", index)
	for len(body) < size {
		body = append(body, byte('a'+random.IntN(26)))
	}
	return string(body[:size])
}

func (w *World) noteArrival(n *Node, message *larchv1.Message) {
	from, repeated := mesh.Address(message.GetFrom()), false
	for _, expected := range w.traffic.expected[arrival{to: n, body: string(envelope.Body(message))}] {
		// The sender may have been given another address since.
		index := expected.index
		if from != expected.from && from != w.Node(w.scenario.Messages[index].From).Address() {
			continue
		}
		if outcome := &w.traffic.outcomes[index]; !outcome.Delivered {
			outcome.Delivered, outcome.Hops = true, int(message.GetHops())
			outcome.Latency = w.Now() - Seconds(w.scenario.Messages[index].AtS)
			w.logMessage("delivered", index)
			return
		}
		repeated = true
	}
	if repeated {
		w.traffic.duplicates++
	}
}

func (w *World) noteChange(n *Node, message *larchv1.Message) {
	index, ours := w.traffic.bySenderID[sent{n, message.GetId()}]
	if !ours || message.GetState() != larchv1.MessageState_MESSAGE_STATE_DELIVERED {
		return
	}
	outcome := &w.traffic.outcomes[index]
	if outcome.Confirmed = true; !outcome.Delivered {
		w.traffic.falseConfirmations++
	}
	w.logMessage("confirmed", index)
}
