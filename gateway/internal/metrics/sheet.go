package metrics

import (
	"slices"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// A unit is in UCUM. Prometheus names end in _seconds and _ratio for these.
type unit string

const (
	count   unit = ""
	seconds unit = "s"
	ratio   unit = "1"
)

type point = metricdata.DataPoint[float64]

// A sheet holds one source's metrics. Their names get the prefix "larch.".
type sheet struct {
	metrics []metricdata.Metrics
	// counted is the sum of its counters, which falls only if they start again.
	counted float64
}

func (s *sheet) entry(name string, unit unit, help string) *metricdata.Metrics {
	name = "larch." + name
	i := slices.IndexFunc(s.metrics, func(m metricdata.Metrics) bool { return m.Name == name })
	if i < 0 {
		i, s.metrics = len(s.metrics), append(s.metrics, metricdata.Metrics{Name: name, Unit: string(unit), Description: help})
	}
	return &s.metrics[i]
}

func (s *sheet) gauge(name string, unit unit, help string, value float64, labels ...attribute.KeyValue) {
	m := s.entry(name, unit, help)
	gauge, _ := m.Data.(metricdata.Gauge[float64])
	m.Data = metricdata.Gauge[float64]{DataPoints: append(gauge.DataPoints, point{Attributes: attribute.NewSet(labels...), Value: value})}
}

func (s *sheet) flag(name, help string, value bool, labels ...attribute.KeyValue) {
	if value {
		s.gauge(name, count, help, 1, labels...)
	} else {
		s.gauge(name, count, help, 0, labels...)
	}
}

func (s *sheet) counter(name string, unit unit, help string, value float64, labels ...attribute.KeyValue) {
	m := s.entry(name, unit, help)
	sum, _ := m.Data.(metricdata.Sum[float64])
	m.Data = metricdata.Sum[float64]{
		Temporality: metricdata.CumulativeTemporality, IsMonotonic: true,
		DataPoints: append(sum.DataPoints, point{Attributes: attribute.NewSet(labels...), Value: value}),
	}
	if unit == count { // whole numbers add up alike in any order
		s.counted += value
	}
}

// events adds a service's own counters, whose names come from a fixed set.
func (s *sheet) events(owner string, counters []*larchv1.Counter) {
	for _, counter := range counters {
		s.counter(owner+".events", count, "What the "+owner+" has counted since it started.",
			float64(counter.GetValue()), attribute.String("event", counter.GetName()))
	}
}

// A run dates one source's counters. OTLP wants to know since when they count,
// and a service may restart while the gateway goes on.
type run struct {
	mu          sync.Mutex
	start, seen time.Time
	counted     float64
}

func (r *run) stamp(s *sheet, now time.Time) {
	if len(s.metrics) == 0 {
		return
	}
	r.mu.Lock()
	if r.start.IsZero() {
		r.start = now // OTLP's way to say that the true start is unknown
	} else if s.counted < r.counted {
		r.start = r.seen
	}
	r.seen, r.counted = now, s.counted
	start := r.start
	r.mu.Unlock()

	for _, m := range s.metrics {
		switch data := m.Data.(type) {
		case metricdata.Gauge[float64]:
			for i := range data.DataPoints {
				data.DataPoints[i].Time = now
			}
		case metricdata.Sum[float64]:
			for i := range data.DataPoints {
				data.DataPoints[i].StartTime, data.DataPoints[i].Time = start, now
			}
		case metricdata.Histogram[float64]:
			data.DataPoints[0].StartTime, data.DataPoints[0].Time = start, now
		}
	}
}
