// Package link holds routed's connections to syncd and dhtd. Each runs off the
// event loop, never blocks it, and reports to it as events for the router.
package link

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/bus"
	"github.com/larchmesh/larch/services/convert"
	"github.com/larchmesh/larch/services/telemetry"
)

const (
	attachInterval = time.Second
	reattachWait   = 200 * time.Millisecond
	callTimeout    = 4 * time.Second
	// maxCalls bounds the calls that wait for syncd.
	maxCalls = 1024
	// patience is how long a frame is held for a syncd that is away, and how long
	// a report may be on its way. No such report is made up sooner, which keeps a
	// router that answers each with another frame from spinning.
	patience = 2 * time.Second
	// awayLimit is how long a silent syncd is trusted to still have its queue.
	awayLimit = 5 * time.Second
	maxHush   = 10 * time.Minute
)

// Syncd is the way to the radio. It sees to it that every frame gets exactly one
// final report. It is safe for concurrent use.
type Syncd struct {
	conn    *grpc.ClientConn
	client  larchv1.SyncdServiceClient
	bus     *bus.Conn
	log     *slog.Logger
	session uint64
	events  chan<- core.Event
	nudge   chan struct{}

	mu      sync.Mutex
	calls   []call
	frames  map[core.FrameID]*flight
	station uint16
	pipes   [][]byte
	stale   bool   // station or pipes have changed since the last Attach
	problem string // why frames cannot be handed over; empty if they can

	// These belong to Run.
	peer       uint64
	link       core.Link
	attachAt   time.Time
	attachedAt time.Time
}

// A call is one of: a frame to queue, one to withdraw, or a hush.
type call struct {
	at       time.Time
	flight   *flight
	withdraw bool
	hush     time.Duration
}

// A flight is a frame that has had no final report.
type flight struct {
	frame  core.Frame
	handed bool // syncd has confirmed it
	// lostAt, if set, is when a report is made up, with that reason.
	lostAt time.Time
	reason string
}

// NewSyncd returns a link that delivers Heard, FrameReport and Link to router.
func NewSyncd(conn *grpc.ClientConn, events *bus.Conn, session uint64, log *slog.Logger, router chan<- core.Event) *Syncd {
	return &Syncd{
		conn: conn, client: larchv1.NewSyncdServiceClient(conn), bus: events, log: log, session: session, events: router,
		nudge: make(chan struct{}, 1), frames: make(map[core.FrameID]*flight), problem: "syncd has not answered yet",
	}
}

// Problem says why frames cannot be sent, or nothing if they can.
func (s *Syncd) Problem() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.problem
}

// Pass takes the part of a router's output that is for the MAC.
func (s *Syncd) Pass(station uint16, out *core.Output) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if station == s.station && out.Listen == nil && out.Hush <= 0 && len(out.Send) == 0 && len(out.Withdraw) == 0 {
		return
	}
	s.station, s.stale = station, s.stale || station != s.station || out.Listen != nil
	if out.Listen != nil {
		s.pipes = nil
		for _, pipe := range out.Listen {
			s.pipes = append(s.pipes, pipe[:])
		}
	}
	now := time.Now()
	queue := func(c call) bool {
		if c.at = now; len(s.calls) < maxCalls {
			s.calls = append(s.calls, c)
			return true
		}
		return false
	}
	if out.Hush > 0 {
		queue(call{hush: min(out.Hush, maxHush)})
	}
	for _, frame := range out.Send {
		f := &flight{frame: frame}
		if s.frames[frame.ID] = f; !queue(call{flight: f}) {
			f.lose(now.Add(patience), "too many frames wait for syncd")
		}
	}
	for _, id := range out.Withdraw {
		if f := s.frames[id]; f != nil {
			queue(call{flight: f, withdraw: true})
		}
	}
	select {
	case s.nudge <- struct{}{}:
	default:
	}
}

// Drop takes a frame that is not to be sent. Its report comes with the next poll
// of syncd, which is late enough to keep a router from spinning.
func (s *Syncd) Drop(frame core.Frame, reason string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.frames[frame.ID] = &flight{frame: frame, lostAt: time.Now(), reason: reason}
}

func (f *flight) lose(at time.Time, reason string) {
	if f.lostAt.IsZero() {
		f.lostAt, f.reason = at, reason
	}
}

// Run makes the calls, in order, until ctx ends.
func (s *Syncd) Run(ctx context.Context) error {
	stopHearing, err := bus.Listen(s.bus, "syncd", "heard", func(_ context.Context, heard *larchv1.HeardFrame) {
		deliver(ctx, s.events, convert.HeardFromProto(heard))
	})
	if err != nil {
		return err
	}
	defer stopHearing()
	stopReports, err := bus.Listen(s.bus, "syncd", "report", func(_ context.Context, report *larchv1.FrameReport) { s.takeReport(ctx, report) })
	if err != nil {
		return err
	}
	defer stopReports()
	s.work(untraced(ctx))
	return nil
}

func (s *Syncd) work(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for ctx.Err() == nil {
		s.mu.Lock()
		stale := s.stale
		s.mu.Unlock()
		if stale || !time.Now().Before(s.attachAt) {
			s.attach(ctx)
		}
		if s.Problem() == "" && s.callNext(ctx) {
			continue
		}
		timer.Reset(time.Until(s.attachAt))
		select {
		case <-ctx.Done():
		case <-timer.C:
		case <-s.nudge:
		}
	}
}

func (s *Syncd) takeReport(ctx context.Context, p *larchv1.FrameReport) {
	report := convert.ReportFromProto(p)
	s.mu.Lock()
	awaited := p.GetSession() == s.session && s.frames[report.ID] != nil
	if awaited && report.Fate != core.FateDeferred {
		delete(s.frames, report.ID)
	}
	s.mu.Unlock()
	if awaited {
		deliver(ctx, s.events, report)
	}
}

// attach polls syncd, and settles the frames that will get no report from it.
func (s *Syncd) attach(ctx context.Context) {
	s.mu.Lock()
	request := &larchv1.AttachRequest{Session: s.session, Station: uint32(s.station), Pipes: s.pipes}
	s.stale = false
	s.mu.Unlock()
	limited, cancel := context.WithTimeout(ctx, callTimeout)
	response, err := s.client.Attach(limited, request)
	cancel()
	if ctx.Err() != nil {
		return
	}
	s.setProblem(err)
	if link := convert.LinkFromProto(response.GetLink()); link != s.link && Usable(link) {
		s.link = link
		deliver(ctx, s.events, link)
	}
	for _, report := range s.settle(response) {
		deliver(ctx, s.events, report)
	}
}

// Usable reports whether a router can work out its timers from a link.
func Usable(link core.Link) bool {
	return link.Modem.Validate() == nil && link.MaxFrame > 0 && link.Duty > 0
}

// setProblem takes the outcome of a call.
func (s *Syncd) setProblem(cause error) {
	var problem string
	switch {
	case cause != nil && (s.conn.GetState() != connectivity.Ready || status.Code(cause) == codes.DeadlineExceeded):
		problem = "syncd does not answer"
	case cause != nil:
		problem = "syncd is not ready: " + status.Convert(cause).Message()
	case !s.bus.Connected():
		// Sending without hearing reports or answers would only repeat each frame.
		problem = "the bus is away"
	}
	s.mu.Lock()
	before := s.problem
	s.problem = problem
	s.mu.Unlock()
	if s.attachAt = time.Now().Add(attachInterval); problem != "" {
		s.attachAt = time.Now().Add(reattachWait)
	}
	if before == "" && problem != "" {
		s.log.Warn("frames cannot be sent", "cause", problem, "error", cause)
	}
}

// settle returns the reports to make up. response is nil if syncd is away.
func (s *Syncd) settle(response *larchv1.AttachResponse) (reports []core.FrameReport) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	for id, f := range s.frames {
		switch {
		case !f.handed:
		case response == nil:
			if now.Sub(s.attachedAt) > awayLimit {
				f.lose(now, s.problem)
			}
		case response.GetSession() != s.peer:
			f.lose(now.Add(patience), "syncd restarted")
		case !slices.Contains(response.GetQueued(), uint64(id)):
			f.lose(now.Add(patience), "syncd's report was lost; the frame may have been sent")
		}
	}
	if response != nil {
		s.peer, s.attachedAt = response.GetSession(), now
	}
	if s.problem != "" {
		s.dropOldCalls(now)
	}
	for id, f := range s.frames {
		if !f.lostAt.IsZero() && !f.lostAt.After(now) {
			delete(s.frames, id)
			reports = append(reports, core.FrameReport{ID: id, Fate: core.FateDropped, Reason: f.reason})
		}
	}
	slices.SortFunc(reports, func(a, b core.FrameReport) int { return cmp.Compare(a.ID, b.ID) })
	return reports
}

func (s *Syncd) dropOldCalls(now time.Time) {
	for len(s.calls) > 0 && now.Sub(s.calls[0].at) >= patience {
		if c := s.calls[0]; c.flight != nil && !c.withdraw {
			c.flight.lose(now, s.problem)
		}
		s.calls = s.calls[1:]
	}
}

// callNext makes the oldest call, and reports whether there was one. A call that
// does not get through stays first in line, as each is safe to repeat.
func (s *Syncd) callNext(ctx context.Context) bool {
	s.mu.Lock()
	if len(s.calls) == 0 {
		s.mu.Unlock()
		return false
	}
	c := s.calls[0]
	settled := c.flight != nil && s.frames[c.flight.frame.ID] != c.flight
	s.mu.Unlock()
	var err error
	if !settled {
		err = s.perform(ctx, c)
	}
	refused := status.Code(err) == codes.InvalidArgument || status.Code(err) == codes.ResourceExhausted
	if err != nil && !refused && ctx.Err() == nil {
		s.setProblem(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil && !refused {
		s.dropOldCalls(time.Now())
		return true
	}
	s.calls = s.calls[1:]
	if c.flight != nil && !c.withdraw {
		if c.flight.handed = !refused; refused {
			c.flight.lose(time.Now().Add(patience), "syncd refused it: "+status.Convert(err).Message())
		}
	}
	return true
}

func (s *Syncd) perform(ctx context.Context, c call) (err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	switch {
	case c.flight == nil:
		if left := c.hush - time.Since(c.at); left > 0 {
			_, err = s.client.Hush(ctx, &larchv1.HushRequest{Duration: durationpb.New(left)})
		}
	case c.withdraw:
		_, err = s.client.WithdrawFrame(telemetry.InMessage(ctx, c.flight.frame.Trace),
			&larchv1.WithdrawFrameRequest{Session: s.session, Id: uint64(c.flight.frame.ID)})
	default:
		_, err = s.client.EnqueueFrame(telemetry.InMessage(ctx, c.flight.frame.Trace),
			&larchv1.EnqueueFrameRequest{Session: s.session, Frame: convert.FrameToProto(c.flight.frame)})
	}
	return err
}
