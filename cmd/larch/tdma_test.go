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

func macStatus(n *nodetest.Client) *larchv1.MacStatus {
	status := &larchv1.MacStatus{}
	n.Get("/v1/mac", status)
	return status
}

// checkSchedule wants one manager, and every frame that a node captured decoded.
func checkSchedule(t *testing.T, nodes []*nodetest.Client) {
	t.Helper()
	manager := macStatus(nodes[0]).GetTdma().GetManager()
	for i, n := range nodes {
		s := macStatus(n).GetTdma()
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
// its beacon starts from where the manager's schedule puts it. A beacon that the
// radio refused as late counts with all its delay, and one that never left as a
// whole slot.
func BenchmarkSlotTiming(b *testing.B) {
	cluster := nodetest.StartCluster(b, 5, func(i int) string {
		return "protocol: loramesher\naddress: \"0x100" + strconv.Itoa(i+1) + "\"\n"
	})
	first := cluster.Nodes[0]
	first.WaitDelivered(first.Send("0x1005", "formed").GetId())
	air, err := larchv1.NewVirtualMeshServiceClient(first.Conn).StreamTransmissions(b.Context(), &larchv1.StreamTransmissionsRequest{})
	nodetest.Must(b, err)

	var origin time.Time // when the manager's schedule read originMillis
	var originMillis uint32
	var errors []time.Duration
	last := map[mesher.Node]uint16{}
	watch := func() (superframeBegan bool) {
		sent, err := air.Recv()
		nodetest.Must(b, err)
		frame, _ := mesher.Parse(sent.GetData())
		beacon, ok := frame.(*mesher.Beacon)
		if !ok || beacon.Type != mesher.SyncBeacon {
			return false
		}
		start := sent.GetTime().AsTime().Add(-sent.GetAirtime().AsDuration())
		if beacon.Hops == 0 {
			origin, originMillis = start.Add(-sent.GetTimingError().AsDuration()), beacon.Time
		}
		if origin.IsZero() {
			return false
		}
		due := beacon.Time - uint32(beacon.Offset) + uint32(beacon.Guard/2)
		errors = append(errors, (start.Sub(origin) - time.Duration(int32(due-originMillis))*time.Millisecond).Abs())
		if before, ok := last[beacon.Sender]; ok {
			for range int16(beacon.Superframe - before - 1) {
				errors = append(errors, time.Duration(beacon.SlotLength)*10*time.Millisecond)
			}
		}
		last[beacon.Sender] = beacon.Superframe
		return beacon.Hops == 0
	}
	for b.Loop() {
		first.Send("0x1005", "traffic")
		for began := false; !began; {
			began = watch()
		}
	}
	slices.Sort(errors)
	for name, share := range map[string]float64{"p50-ms": 0.5, "p99-ms": 0.99, "max-ms": 1} {
		b.ReportMetric(errors[int(share*float64(len(errors)-1))].Seconds()*1000, name)
	}
	b.ReportMetric(float64(len(errors)), "slots")
	b.ReportMetric(0, "ns/op")
}
