package classic

import (
	"context"
	"net/http"
	"slices"
	"strconv"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	messagesPerPage = 5
	// storedLimit is how many of the store's messages stand in for a queue: as
	// many as the flood router keeps for people to see.
	storedLimit = 100
)

// A queue is what a device holds, oldest first.
type queue struct {
	entries []entry
	counts  deviceInfo
}

type deviceInfo struct {
	Received uint64 `json:"received"`
	Sent     uint64 `json:"sent"`
}

func (s *server) queue(ctx context.Context) (queue, error) {
	if s.speaksFlood() {
		return s.floodQueue(ctx)
	}
	return s.storedQueue(ctx)
}

// floodQueue is the router's queue, and then the messages that wait for a place in it.
func (s *server) floodQueue(ctx context.Context) (q queue, _ error) {
	// Asked first, so that a message that moves on meanwhile is in one of the two.
	waiting, err := s.messages.ListMessages(ctx, &larchv1.ListMessagesRequest{State: larchv1.MessageState_MESSAGE_STATE_QUEUED, PageSize: storedLimit})
	if err != nil {
		return q, err
	}
	dump, err := s.flood.DumpFloodQueue(ctx, &larchv1.DumpFloodQueueRequest{})
	if err != nil {
		return q, err
	}
	q.counts = deviceInfo{Received: dump.GetReceived(), Sent: dump.GetSent()}
	shown, order := map[string]bool{}, uint64(0)
	for _, f := range dump.GetEntries() {
		q.entries, shown[f.GetMessageId()], order = append(q.entries, floodEntry(f)), true, f.GetOrder()+1
	}
	unseen := slices.DeleteFunc(waiting.GetMessages(), func(m *larchv1.Message) bool { return shown[m.GetId()] || m.GetProtocol() != s.protocol.Name })
	if len(unseen) == 0 {
		return q, nil
	}
	radio := s.radioName(ctx)
	for _, m := range slices.Backward(unseen) {
		e := storedEntry(m, radio)
		onAir, _ := strconv.ParseUint(m.GetProtocolId(), 10, 32) // the router wrote it
		e.ID, e.Order, e.Bytes, e.LastMillis = uint32(onAir), order, nil, 0
		q.entries, order = append(q.entries, e), order+1
	}
	return q, nil
}

// storedQueue is the newest messages and traceroutes since the last clear.
func (s *server) storedQueue(ctx context.Context) (q queue, _ error) {
	cleared, err := s.clearedUpTo()
	if err != nil {
		return q, err
	}
	page, err := s.messages.ListMessages(ctx, &larchv1.ListMessagesRequest{PageSize: storedLimit})
	if err != nil {
		return q, err
	}
	newest := page.GetMessages()
	if at := slices.IndexFunc(newest, func(m *larchv1.Message) bool { return m.GetId() == cleared }); at >= 0 {
		newest = newest[:at]
	}
	radio, traces := s.radioName(ctx), s.traces.results()
	for _, m := range slices.Backward(newest) {
		if m.GetProtocol() != s.protocol.Name {
			continue
		}
		e := storedEntry(m, radio)
		for len(traces) > 0 && traces[0].Order < e.Order {
			q.entries, traces = append(q.entries, traces[0]), traces[1:]
		}
		q.entries = append(q.entries, e)
	}
	q.entries = append(q.entries, traces...)
	for i := range q.entries {
		e := &q.entries[i]
		if i > 0 {
			e.Order = max(e.Order, q.entries[i-1].Order+1) // the clock may have been set back
		}
		if e.own {
			q.counts.Sent++
		} else {
			q.counts.Received++
		}
	}
	return q, nil
}

func (s *server) listMessages(_ http.ResponseWriter, r *http.Request) (any, error) {
	q, err := s.queue(r.Context())
	if err != nil {
		return nil, err
	}
	var listed []message
	for _, e := range q.entries {
		if e.listed {
			listed = append(listed, e.asMessage())
		}
	}
	page, counts, err := pageOf(listed, messagesPerPage, r.URL.Query())
	return struct {
		Messages []message `json:"messages"`
		paging
	}{page, counts}, err
}

func (s *server) dump(_ http.ResponseWriter, r *http.Request) (any, error) {
	q, err := s.queue(r.Context())
	if err != nil {
		return nil, err
	}
	page, counts, err := pageOf(q.entries, 1, r.URL.Query())
	// The Pico calls the list "message", and the Raspberry Pi "messages".
	return struct {
		Message    []entry    `json:"message"`
		Messages   []entry    `json:"messages"`
		DeviceInfo deviceInfo `json:"device_info"`
		paging
	}{page, page, q.counts, counts}, err
}
