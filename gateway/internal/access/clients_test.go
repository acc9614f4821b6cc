package access

import (
	"fmt"
	"testing"
	"time"
)

func TestABlockedClientLearnsNothingAndRecovers(t *testing.T) {
	table, now := clients{readRate: 1, writeRate: 1}, time.Now()
	guesser := table.get("192.0.2.1:1")
	for i := range failureBurst {
		if err := guesser.attempt("", false, now); err != nil {
			t.Fatalf("guess %d: %v", i, err)
		}
	}
	wrong, right := guesser.attempt("", false, now), table.get("192.0.2.1:2").attempt("admin", true, now)
	if wrong == nil || right == nil || wrong.Error() != right.Error() {
		t.Errorf("a wrong token gets %v and a right one %v", wrong, right)
	}
	if err := table.get("192.0.2.2:1").attempt("admin", true, now); err != nil {
		t.Errorf("another address: %v", err)
	}
	if err := guesser.attempt("admin", true, now.Add(failurePause+time.Second)); err != nil {
		t.Errorf("after the pause: %v", err)
	}
}

func TestTheTableOfClientsIsBounded(t *testing.T) {
	var table clients
	steady := table.get("[2001:db8::1]:1")
	for i := range 5 * generation {
		table.get(fmt.Sprintf("10.0.%d.%d:1", i/256, i%256))
		if table.get(fmt.Sprintf("[2001:db8::%x]:1", i)) != steady {
			t.Fatal("an active IPv6 network was forgotten, or split")
		}
	}
	if size := len(table.recent) + len(table.older); size > 2*generation {
		t.Errorf("%d clients", size)
	}
}
