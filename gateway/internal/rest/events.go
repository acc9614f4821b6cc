package rest

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/larchmesh/larch/gateway/internal/api"
	"github.com/larchmesh/larch/services/clock"
)

const (
	// keepAlive is well inside the minute after which proxies drop a quiet stream.
	keepAlive  = 15 * time.Second
	retryPause = time.Second

	cursorField = "cursor"
)

// serveEvents answers a streaming method with server-sent events. Once open, a
// stream outlasts its service's restarts, because a browser's EventSource gives
// up for good on any answer but 200.
func serveEvents(w http.ResponseWriter, r *http.Request, m *api.Method, request proto.Message) {
	ctx, cancel := context.WithCancel(r.Context())
	s := &eventStream{w: w, control: http.NewResponseController(w), request: request.ProtoReflect()}
	var keeper sync.WaitGroup
	defer keeper.Wait()
	defer cancel()
	keeper.Go(func() {
		for clock.Sleep(ctx, keepAlive) == nil {
			_ = s.write(": keep-alive\n\n") // a broken connection ends ctx
		}
	})

	lastID := r.Header.Get("Last-Event-ID")
	if !utf8.ValidString(lastID) {
		WriteError(w, api.Invalid("Last-Event-ID", "not valid UTF-8"))
		return
	}
	s.resumeAfter(lastID)
	for {
		err := m.Follow(ctx, request, s)
		if ctx.Err() != nil {
			// The guard gives a status as the cause when it ends a stream.
			err = context.Cause(ctx)
		}
		problem, isStatus := status.FromError(err)
		switch away := ctx.Err() == nil && (err == nil || problem.Code() == codes.Unavailable); {
		case away && (s.isOpen || lastID != "" || err == nil):
			s.noteOutage(problem.Message())
			_ = clock.Sleep(ctx, retryPause) // the next round sees ctx end
			continue
		case !s.isOpen:
			writeFailure(w, r, err)
		case isStatus:
			_ = s.write("event: error\ndata: %s\n\n", toJSON(problem.Proto()))
		}
		return
	}
}

type eventStream struct {
	// request's cursor, if it has one, follows the events sent.
	request  protoreflect.Message
	inOutage bool

	mu      sync.Mutex
	w       http.ResponseWriter
	control *http.ResponseController
	isOpen  bool // written only by the handler's own goroutine
}

// Open sends the headers and the starting cursor, so that a client cut off
// before its first event still resumes in the right place.
func (s *eventStream) Open() error {
	s.inOutage = false
	if s.isOpen {
		return nil
	}
	s.mu.Lock()
	s.w.Header().Set("Content-Type", "text/event-stream")
	s.w.Header().Set("X-Accel-Buffering", "no") // nginx would hold events back
	s.isOpen = true
	s.mu.Unlock()
	return s.write(": open\nretry: %d\n%s\n", retryPause.Milliseconds(), idLine(cursorOf(s.request)))
}

func (s *eventStream) Send(message proto.Message) error {
	if err := s.Open(); err != nil {
		return err
	}
	cursor := cursorOf(message.ProtoReflect())
	s.resumeAfter(cursor)
	return s.write("%sdata: %s\n\n", idLine(cursor), toJSON(message))
}

func (s *eventStream) noteOutage(cause string) {
	if !s.inOutage && s.Open() == nil {
		_ = s.write(": waiting: %s\n\n", strings.Join(strings.Fields(cause), " ")) // a broken connection ends the request
	}
	s.inOutage = true
}

func (s *eventStream) resumeAfter(cursor string) {
	if field := s.request.Descriptor().Fields().ByName(cursorField); field != nil && cursor != "" {
		s.request.Set(field, protoreflect.ValueOfString(cursor))
	}
}

func (s *eventStream) write(format string, args ...any) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.isOpen {
		return nil
	}
	_ = s.control.SetWriteDeadline(time.Now().Add(api.StallLimit)) // not every writer has deadlines
	if _, err := fmt.Fprintf(s.w, format, args...); err != nil {
		return err
	}
	return s.control.Flush()
}

func cursorOf(message protoreflect.Message) string {
	if field := message.Descriptor().Fields().ByName(cursorField); field != nil {
		return message.Get(field).String()
	}
	return ""
}

func idLine(cursor string) string {
	if cursor == "" || strings.ContainsAny(cursor, "\r\n") {
		return ""
	}
	return "id: " + cursor + "\n"
}
