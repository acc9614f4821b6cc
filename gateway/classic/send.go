package classic

import (
	"math"
	"net/http"
	"slices"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// A target is where a text or a traceroute goes, and how.
type target struct {
	to       string
	hopLimit *uint32
	urgent   bool
}

func (s *server) target(f *fields) (t target, err error) {
	to := required(f, "destination", text)
	t.hopLimit, t.urgent = changed(f, "max_hop", number(0, math.MaxUint8)), optional(f, "priority", number(0, 1)) == 1
	if f.err != nil {
		return t, f.err
	}
	if !s.protocol.Capabilities().GetHopLimit() {
		t.hopLimit = nil // the devices' clients cannot leave it out
	}
	t.to, err = s.destination(to)
	return t, err
}

func (s *server) send(w http.ResponseWriter, r *http.Request) (any, error) {
	f, err := read(w, r, "", "destination", "message", "max_hop", "priority", "wack")
	if err != nil {
		return nil, err
	}
	body, wantsAck := required(f, "message", text), optional(f, "wack", boolean)
	t, err := s.target(f)
	if err != nil {
		return nil, err
	}
	request := &larchv1.SendMessageRequest{
		To: t.to, Body: &larchv1.SendMessageRequest_Text{Text: body}, HopLimit: t.hopLimit, Receipt: new(wantsAck && isNode(t.to)),
	}
	if t.urgent {
		request.Priority = larchv1.Priority_PRIORITY_HIGH
	}
	return nil, s.submit(w, r, request)
}

func (s *server) submit(w http.ResponseWriter, r *http.Request, request *larchv1.SendMessageRequest) error {
	sent, err := s.messages.SendMessage(r.Context(), request)
	if err != nil {
		return renamed(err, "to", "destination", "text", "message", "hop_limit", "max_hop", "receipt", "wack")
	}
	w.Header().Set("Location", "/v1/messages/"+sent.GetId())
	return nil
}

func (s *server) resend(w http.ResponseWriter, r *http.Request) (any, error) {
	f, err := read(w, r, "", "message_id")
	if err != nil {
		return nil, err
	}
	id := required(f, "message_id", number(0, math.MaxUint32))
	if f.err != nil {
		return nil, f.err
	}
	q, err := s.queue(r.Context())
	if err != nil {
		return nil, err
	}
	at := slices.IndexFunc(q.entries, func(e entry) bool { return e.ID == id && e.messageID != "" })
	if at < 0 {
		return nil, core.Refuse(core.NotFound, "message_id", "the queue has no message %d that this node sent", id)
	}
	old, err := s.messages.GetMessage(r.Context(), &larchv1.GetMessageRequest{Id: q.entries[at].messageID})
	if err != nil {
		return nil, err
	}
	if err := s.submit(w, r, again(old)); err != nil {
		return nil, err
	}
	// A device would have given the old one up by now. Both might arrive.
	return nil, s.cancel(r.Context(), old.GetId())
}

func again(m *larchv1.Message) *larchv1.SendMessageRequest {
	request := &larchv1.SendMessageRequest{To: m.GetTo(), Port: m.GetPort(), Priority: m.GetPriority(), Receipt: new(m.GetReceipt()), HopLimit: m.HopLimit}
	switch body := m.GetBody().(type) {
	case *larchv1.Message_Text:
		request.Body = &larchv1.SendMessageRequest_Text{Text: body.Text}
	case *larchv1.Message_Data:
		request.Body = &larchv1.SendMessageRequest_Data{Data: body.Data}
	case *larchv1.Message_Readings:
		request.Body = &larchv1.SendMessageRequest_Readings{Readings: body.Readings}
	}
	return request
}
