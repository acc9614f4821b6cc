package clock

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh"
)

func TestSleepLastsOnTheMonotonicClock(t *testing.T) {
	start := Now()
	if err := Sleep(t.Context(), 5*time.Millisecond); err != nil || Now().Sub(start) < 5*time.Millisecond {
		t.Errorf("slept %s: %v", Now().Sub(start), err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	if cancel(); !errors.Is(Sleep(ctx, time.Hour), context.Canceled) {
		t.Error("Sleep ignores its context")
	}
}

func TestUntilIsBounded(t *testing.T) {
	if past, never := Until(0), Until(mesh.Never); past != 0 || never != time.Hour {
		t.Errorf("Until gives %s and %s", past, never)
	}
}

func TestDate(t *testing.T) {
	if age := time.Since(Date(Now().Add(-time.Hour))); (age - time.Hour).Abs() > time.Minute {
		t.Errorf("an hour ago is %s ago", age)
	}
}
