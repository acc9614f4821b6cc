package main

import (
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
	"github.com/larchmesh/larch/mesh/mesher"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func tdmaStatus(n *nodetest.Client) *larchv1.MacStatus {
	status := &larchv1.MacStatus{}
	n.Get("/v1/mac", status)
	return status
}

// checkSchedule wants one manager, and every frame that a node captured decoded.
func checkSchedule(t *testing.T, nodes []*nodetest.Client) {
	t.Helper()
	manager := tdmaStatus(nodes[0]).GetTdma().GetManager()
	for i, n := range nodes {
		s := tdmaStatus(n).GetTdma()
		owns := func(slot *larchv1.TdmaSlot) bool { return slot.GetOwner() == s.GetStation() }
		if s.GetManager() != manager || !slices.ContainsFunc(s.GetSlots(), owns) {
			t.Errorf("node %d is not in the schedule of %s: %v", i, manager, s)
		}
		capture, kinds := &larchv1.ListFramesResponse{}, map[string]int{}
		n.Get("/v1/radio/frames", capture)
		for _, frame := range capture.GetFrames() {
			kinds[frame.GetKind()]++
		}
		if kinds["sync_beacon"] == 0 || kinds["data"] == 0 || kinds[""] > 0 {
			t.Errorf("node %d captured %v: want beacons and data, and every frame decoded", i, kinds)
		}
	}
}

func TestLoramesherDemoDeliversWithinTwoMinutes(t *testing.T) {
	t.Parallel()
	demo, nodes := startDemo(t, 5, nil, "--protocol", "loramesher")
	// Slots set the pace, not the machine: this takes about 25 s.
	took, err := strconv.ParseFloat(demo.Await(`([\d.]+) s +DELIVERED`)[1], 64)
	if err != nil || took > 120 {
		t.Errorf("delivered after %g s (%v)", took, err)
	}
	if inbox := nodes[4].Inbox(); inbox["Hello, mesh"] != 1 {
		t.Errorf("the last node has %v", inbox)
	}
	checkSchedule(t, nodes)
	demo.Stop()
}

func TestTreeRunsOverTDMA(t *testing.T) {
	t.Parallel()
	nodes := nodetest.StartMesh(t, node.Line(2), nil, "--mac=tdma").Clients
	nodes[0].WaitDelivered(nodes[0].Send(nodes[1].Address(), "in my slot").GetId())
	checkSchedule(t, nodes)
}

// BenchmarkSlotTiming runs a line of five nodes, each service a process of its
// own, and watches b.N superframes on the virtual air. A slot's error is how far
// its beacon starts from its place in the schedule, which the median of the
// manager's beacons fixes. A beacon that the radio refused as late counts with
// all its delay, and one that never left as a whole slot. The timer figure is how
// late the host wakes a sleeping goroutine meanwhile.
func BenchmarkSlotTiming(b *testing.B) {
	cluster := nodetest.StartCluster(b, 5, func(i int) string {
		return "protocol: loramesher\naddress: \"0x100" + strconv.Itoa(i+1) + "\"\n"
	})
	first := cluster.Nodes[0]
	first.WaitDelivered(first.Send("0x1005", "formed").GetId())
	air, err := larchv1.NewVirtualMeshServiceClient(first.Conn).StreamTransmissions(b.Context(), &larchv1.StreamTransmissionsRequest{})
	nodetest.Must(b, err)
	stopTimers := watchTimers()
	var log slotLog
	for i := 0; b.Loop(); i++ {
		if i%2 == 0 {
			first.Send("0x1005", "traffic")
		}
		for superframes := len(log.manager); len(log.manager) == superframes; {
			sent, err := air.Recv()
			nodetest.Must(b, err)
			log.add(sent)
		}
	}
	origin, errors := slotQuantile(log.manager, 0.5), slices.Clone(log.missed)
	for _, offset := range log.all {
		errors = append(errors, (offset - origin).Abs())
	}
	b.ReportMetric(slotQuantile(errors, 0.5).Seconds()*1000, "p50-ms")
	b.ReportMetric(slotQuantile(errors, 0.99).Seconds()*1000, "p99-ms")
	b.ReportMetric(slotQuantile(stopTimers(), 0.99).Seconds()*1000, "timer-p99-ms")
	b.ReportMetric(float64(len(errors)), "slots")
	b.ReportMetric(float64(len(log.missed)), "missed")
	b.ReportMetric(0, "ns/op")
}

// A slotLog holds, for each beacon, its real start less its place in the schedule.
type slotLog struct {
	all, manager, missed []time.Duration

	firstStart time.Time
	firstDue   uint32
	last       map[mesher.Node]uint16
}

func (l *slotLog) add(sent *larchv1.VirtualTransmission) {
	frame, _ := mesher.Parse(sent.GetData())
	beacon, ok := frame.(*mesher.Beacon)
	if !ok || beacon.Type != mesher.SyncBeacon {
		return
	}
	start := sent.GetTime().AsTime().Add(-sent.GetAirtime().AsDuration())
	due := beacon.Time - uint32(beacon.Offset) + uint32(beacon.Guard/2)
	if l.last == nil {
		l.firstStart, l.firstDue, l.last = start, due, map[mesher.Node]uint16{}
	}
	offset := start.Sub(l.firstStart) - time.Duration(int32(due-l.firstDue))*time.Millisecond
	if l.all = append(l.all, offset); beacon.Hops == 0 {
		l.manager = append(l.manager, offset)
	}
	if before, ok := l.last[beacon.Sender]; ok {
		for range int16(beacon.Superframe - before - 1) {
			l.missed = append(l.missed, time.Duration(beacon.SlotLength)*10*time.Millisecond)
		}
	}
	l.last[beacon.Sender] = beacon.Superframe
}

// watchTimers notes how late sleeps end, until stop is called.
func watchTimers() (stop func() []time.Duration) {
	const nap = 50 * time.Millisecond
	done := make(chan []time.Duration)
	go func() {
		var late []time.Duration
		for {
			before := time.Now()
			time.Sleep(nap)
			late = append(late, time.Since(before)-nap)
			select {
			case done <- late:
				return
			default:
			}
		}
	}()
	return func() []time.Duration { return <-done }
}

func slotQuantile(values []time.Duration, share float64) time.Duration {
	return slices.Sorted(slices.Values(values))[int(share*float64(len(values)-1))]
}
