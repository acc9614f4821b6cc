package routed

import (
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// Things expire on time though the date runs backwards, a year at each reading.
func TestExpiryNeedsNoDate(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	var readingsOfDate atomic.Int64
	r.settings.date = func() time.Time { return time.Date(2090-int(readingsOfDate.Add(1)), 1, 1, 0, 0, 0, 0, time.UTC) }
	r.startSyncd()
	r.start()
	hasty := text("2", "now or never")
	hasty.Deadline = durationpb.New(time.Second)
	ends, lasts := r.send(hasty).GetId(), r.send(text("3", "any time")).GetId()
	r.arrive(readings("0x0002", time.Second, "level", 1))
	r.restart()

	r.await(ends, larchv1.MessageState_MESSAGE_STATE_FAILED)
	eventually(t, "the reading to expire", func() bool {
		request := &larchv1.ListSensorValuesRequest{Address: "2", Name: "level"}
		return must(larchv1.NewSensorServiceClient(r.conn).ListSensorValues(r.ctx(), request)).GetValues()[0].GetExpired()
	})
	r.await(lasts, sent)
	r.confirm(lasts)
	r.await(lasts, delivered)
}
