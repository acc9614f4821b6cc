package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"go.etcd.io/bbolt"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/bus"
	"github.com/larchmesh/larch/services/clock"
)

const (
	cursorHeader = "Larch-Cursor"
	oldestCursor = "0"
	// answerTimeout outlasts an election, and a large message on a slow uplink.
	answerTimeout = 15 * time.Second
	firstPause    = 250 * time.Millisecond
	longestPause  = 5 * time.Second
	// probeInterval is how soon a gateway with nothing to export shows an outage.
	probeInterval = time.Minute
)

// Each key ends in its format.
const (
	cursorBucket = "fleet"
	// exportedKey has the last cursor that the stream acknowledged.
	exportedKey = "exported.1"
	// foundKey has the cursor found at the stream's end since, if that differs. It
	// does not replace the other, as it may be a stranger's.
	foundKey = "found.1"
)

// An Exporter copies events to the stream, in order and once each.
//
// JetStream forgets message ids after minutes, so they cannot carry it through an
// outage. Instead each message holds its cursor, and is stored only if the
// gateway's last message is still the one that the exporter knows of. After any
// doubt it reads that last message and goes on from there. The cursor on disk is
// for when the stream holds nothing of this gateway any more.
type Exporter struct {
	config   Config
	subjects string // all of this gateway's events
	exported atomic.Uint64
	unsaved  bool // the disk refused the last cursor
	// stuck is the tail after which a publish failed. While the stream still ends
	// there, only that event's export shows that the trouble is over.
	stuck *tail

	mu      sync.Mutex
	problem string
}

// A tail is the gateway's last message in the stream; the zero value is none.
type tail struct {
	sequence uint64
	cursor   string
}

// NewExporter returns an exporter that is ready to Run.
func NewExporter(config Config) *Exporter {
	return &Exporter{config: config, subjects: bus.FleetSubject(config.Gateway, "event.*"), problem: "it has not reached the centre yet"}
}

// Exported counts the events that the stream has taken since the start.
func (e *Exporter) Exported() uint64 { return e.exported.Load() }

// Problem says why events are being held back, or is empty.
func (e *Exporter) Problem() string {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.problem
}

func (e *Exporter) setProblem(problem string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	switch problem {
	case e.problem:
	case "":
		e.config.Log.Info("exporting to the fleet", "stream", e.config.Stream)
	default:
		e.config.Log.Warn("events for the fleet wait on this node", "reason", problem)
	}
	e.problem = problem
}

// Run exports until ctx ends.
func (e *Exporter) Run(ctx context.Context) error {
	js, err := jetstream.NewWithDomain(e.config.Centre, e.config.Domain)
	if err != nil {
		return err
	}
	for pause := firstPause; ctx.Err() == nil; pause = min(2*pause, longestPause) {
		before := e.Exported()
		if err := e.resume(ctx, js); ctx.Err() == nil {
			e.setProblem(e.explain(err))
		}
		if e.Exported() > before {
			pause = firstPause
		}
		_ = clock.Sleep(ctx, pause) // the loop sees it end
	}
	return nil
}

// resume exports from where the stream ends, until something fails.
func (e *Exporter) resume(ctx context.Context, js jetstream.JetStream) error {
	last, err := e.readTail(ctx)
	if err != nil {
		return err
	}
	refused := e.stuck != nil && *e.stuck == last
	ctx, fail := context.WithCancelCause(ctx)
	var probing sync.WaitGroup
	defer probing.Wait()
	defer fail(nil)
	probing.Go(func() {
		for clock.Sleep(ctx, probeInterval) == nil {
			if _, err := e.readTail(ctx); err != nil {
				fail(err)
			}
		}
	})

	var failure error // of an export, as Follow's own errors are statuses
	for _, cursor := range e.cursors(last) {
		skipped, before := err, last
		err = e.config.Follow(ctx, cursor, func() {
			if skipped != nil && !refused {
				e.config.Log.Warn("the fleet's stream ends at an event that this node lacks: it may have a gap, or two gateways share a name",
					"reason", status.Convert(skipped).Message())
			}
			if !refused {
				e.setProblem("")
			}
		}, func(event *larchv1.Event) error {
			if failure = e.export(ctx, js, event, &last); failure != nil {
				e.stuck = new(last)
			}
			return failure
		})
		// Once anything is exported, the remaining cursors are out of date.
		if code := status.Code(err); last != before || code != codes.FailedPrecondition && code != codes.InvalidArgument {
			break
		}
	}
	return cmp.Or(context.Cause(ctx), failure, err, errors.New("routed ended the events"))
}

// export publishes an event, if it is for the centre, and moves last on to it.
func (e *Exporter) export(ctx context.Context, js jetstream.JetStream, event *larchv1.Event, last *tail) (err error) {
	kind := kindOf(event.GetMessage())
	if kind == "" {
		return nil
	}
	message := nats.NewMsg(bus.FleetSubject(e.config.Gateway, "event."+kind))
	message.Header.Set(cursorHeader, event.GetCursor())
	if message.Data, err = encode(event); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	ack, err := js.PublishMsg(ctx, message, jetstream.WithExpectStream(e.config.Stream), jetstream.WithMsgID(e.config.Gateway+":"+event.GetCursor()),
		jetstream.WithExpectLastSequenceForSubject(last.sequence, e.subjects))
	if err != nil {
		return err
	}
	*last = tail{sequence: ack.Sequence, cursor: event.GetCursor()}
	e.save(last.cursor, "")
	if !ack.Duplicate {
		e.exported.Add(1)
		e.setProblem("")
	}
	return nil
}

// kindOf returns the last token of a message's subject, or nothing if it stays here.
func kindOf(message *larchv1.Message) string {
	switch incoming := message.GetDirection() == larchv1.Direction_DIRECTION_IN; {
	case incoming && message.GetReadings() != nil:
		return "readings"
	case incoming:
		return "received"
	case claim(message):
		return "sent"
	}
	return ""
}

// readTail uses a direct get, whose subject lets the centre confine a gateway to its
// own messages. A replica's stale answer is safe: the publish that relies on it fails.
func (e *Exporter) readTail(ctx context.Context) (tail, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	answer, err := e.config.Centre.RequestWithContext(ctx, fmt.Sprintf("$JS.%s.API.DIRECT.GET.%s.%s", e.config.Domain, e.config.Stream, e.subjects), nil)
	if err != nil {
		return tail{}, err
	}
	if answer.Header.Get("Status") == "404" {
		return tail{}, nil
	}
	sequence, err := strconv.ParseUint(answer.Header.Get(jetstream.SequenceHeader), 10, 64)
	if err != nil {
		return tail{}, fmt.Errorf("the stream answers with status %.10q, %.100q", answer.Header.Get("Status"), answer.Header.Get("Description"))
	}
	return tail{sequence: sequence, cursor: answer.Header.Get(cursorHeader)}, nil
}

func (e *Exporter) explain(err error) string {
	refusal, _ := errors.AsType[*jetstream.APIError](err)
	switch {
	case !e.config.Centre.IsConnected():
		return "the bus is not running, or was started without --fleet-url"
	case errors.Is(err, nats.ErrNoResponders), errors.Is(err, context.DeadlineExceeded):
		return fmt.Sprintf("the centre cannot be reached, or has no stream %s with allow_direct in the JetStream domain %s; the bus logs why an uplink fails",
			e.config.Stream, e.config.Domain)
	case errors.Is(err, jetstream.ErrNoStreamResponse):
		return fmt.Sprintf("the centre cannot be reached, or its stream %s does not take %s", e.config.Stream, e.subjects)
	case refusal != nil:
		return fmt.Sprintf("the stream %s refuses the next event: %.200s", e.config.Stream, refusal.Description)
	}
	return status.Convert(err).Message()
}

// cursors returns the places to resume from, the best first. routed refuses one from
// another store, or one that retention has passed.
func (e *Exporter) cursors(last tail) []string {
	exported, found := e.load()
	switch {
	case last.cursor == "":
	case last.cursor == exported && found != "":
		found = ""
		e.save(exported, found)
	case last.cursor != exported && last.cursor != found:
		e.save(exported, last.cursor)
	}
	return slices.Compact(slices.DeleteFunc([]string{last.cursor, found, exported, oldestCursor}, func(cursor string) bool { return cursor == "" }))
}

func (e *Exporter) load() (exported, found string) {
	_ = e.config.DB.View(func(tx *bbolt.Tx) error { // fails only once closed
		if bucket := tx.Bucket([]byte(cursorBucket)); bucket != nil {
			exported, found = string(bucket.Get([]byte(exportedKey))), string(bucket.Get([]byte(foundKey)))
		}
		return nil
	})
	return exported, found
}

// save holds nothing up if the disk refuses, since the stream has the cursor too.
func (e *Exporter) save(exported, found string) {
	err := e.config.DB.Update(func(tx *bbolt.Tx) error {
		bucket, err := tx.CreateBucketIfNotExists([]byte(cursorBucket))
		if err != nil {
			return err
		}
		return errors.Join(bucket.Put([]byte(exportedKey), []byte(exported)), bucket.Put([]byte(foundKey), []byte(found)))
	})
	if err != nil && !e.unsaved {
		e.config.Log.Warn("the fleet's cursor was not saved", "error", err)
	}
	e.unsaved = err != nil
}
