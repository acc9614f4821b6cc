package ll2

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh/core"
)

var hearsMe = entry{me, 1, 255}

func TestLinkMetricFollowsSequenceGaps(t *testing.T) {
	var n neighbor
	for _, c := range []struct{ sequence, want uint8 }{{254, 0}, {255, 31}, {0, 47}, {1, 63}, {1, 63}, {3, 47}, {9, 0}} {
		if n.count(0, c.sequence, n.signal); n.metric() != c.want {
			t.Errorf("after %d: metric %d, want %d", c.sequence, n.metric(), c.want)
		}
	}
	for i := range uint8(20) {
		n.count(0, 10+i, n.signal)
	}
	if n.metric() != 255 || blend(255, 100, 2) != 177 || blend(0, 200, 4) != 150 {
		t.Errorf("metric %d, blends %d and %d", n.metric(), blend(255, 100, 2), blend(0, 200, 4))
	}
}

func TestRouteChoice(t *testing.T) {
	b := newBench(t, me, noTables)
	for _, c := range []struct {
		from             address
		distance, metric uint8
		via              address
		want             uint8
	}{
		{alder, 3, 200, alder, 4}, {birch, 4, 255, alder, 4}, {birch, 3, 250, birch, 4}, {alder, 1, 10, alder, 2},
		{alder, 2, 10, alder, 3}, {birch, 255, 255, alder, 3}, {birch, 0, 255, alder, 3},
	} {
		b.hear(tableFrom(c.from, entry{cedar, c.distance, c.metric}))
		b.wantRoute(cedar, c.via, c.want)
	}
}

func TestOverheardRoutesAreUsedButNotAdvertised(t *testing.T) {
	const far = 0xd1d2d3d4
	b := newBench(t, me, noTables)
	b.hear(tableFrom(alder))
	b.hear(chat(cedar, alder, birch, far, 2, "hi"))
	b.wantRoute(birch, alder, 2)
	b.wantRoute(cedar, alder, 3)
	b.wantRoute(far, alder, unknownDistance)
	b.advertise()
	b.send(text("d1d2d3d4", "hi"))
	b.run(5 * time.Second)
	b.hear(chat(cedar, alder, birch, far, 2, "again"))
	b.advertise()
	b.run(5 * time.Second)
	if len(b.sent) != 3 || len(b.sent[0].table) != 1 || b.sent[1].receiver != alder || len(b.sent[2].table) != 3 {
		t.Errorf("sent %v", b.sent)
	}
}

func TestLostRouteIsNotTakenBackFromThoseWhoLearnedIt(t *testing.T) {
	b := newBench(t, me)
	b.hear(tableFrom(alder, hearsMe, entry{cedar, 1, 255}))
	b.hear(tableFrom(alder, hearsMe))
	b.hear(tableFrom(birch, hearsMe, entry{cedar, 3, 255}))
	b.wantRoute(cedar, 0, 0)
	b.run(50 * time.Second)
	b.hear(tableFrom(birch, hearsMe, entry{cedar, 3, 255}))
	b.wantRoute(cedar, birch, 4)
}

func TestRoutesExpire(t *testing.T) {
	b := newBench(t, me)
	b.hear(tableFrom(alder, hearsMe, entry{cedar, 1, 255}))
	b.hear(chat(birch, birch, everyone, everyone, 0, "a device without tables"))
	b.run(119 * time.Second)
	b.wantRoute(cedar, alder, 2)
	b.run(2 * time.Second)
	b.wantRoute(cedar, 0, 0)
	b.wantRoute(alder, 0, 0)
	b.wantRoute(birch, birch, 1)
	if b.run(time.Hour); b.routes() != "" || len(b.router.Topology(b.now).GetNeighbors()) != 0 {
		t.Errorf("topology %v", b.router.Topology(b.now))
	}
}

func TestPoorLinkGivesWayToALongerRoute(t *testing.T) {
	for threshold, via := range map[string]address{"64": alder, "0": cedar} {
		b := newBench(t, me, "--ll2-quality-threshold="+threshold)
		for range 12 {
			b.sequences[cedar]++ // every other frame is lost
			b.hear(tableFrom(cedar, hearsMe))
			b.hear(tableFrom(alder, hearsMe, entry{cedar, 1, 255}))
		}
		b.wantRoute(cedar, via, map[address]uint8{alder: 2, cedar: 1}[via])
	}
}

func TestNeighborThatDoesNotHearUsIsAvoidedUntilItDoes(t *testing.T) {
	b := newBench(t, me)
	rounds := func(n int, listed entry) {
		for range n {
			b.hear(tableFrom(cedar, listed, entry{alder, 1, 255}))
			b.hear(tableFrom(alder, hearsMe, entry{cedar, 1, 255}))
			b.run(15 * time.Second)
		}
	}
	rounds(12, entry{me, 2, 200})
	b.wantRoute(cedar, alder, 2)
	if table := b.sent[len(b.sent)-1].table; table[len(table)-1] != (entry{cedar, 2, heardMark}) {
		t.Errorf("table %v does not tell the neighbour that it is heard", table)
	}
	rounds(1, entry{me, 2, heardMark})
	rounds(1, hearsMe)
	b.wantRoute(cedar, cedar, 1)
}

func TestLargeTableGoesOutInRandomParts(t *testing.T) {
	b := newBench(t, me, noTables)
	for n := range address(4) {
		p := tableFrom(alder + n)
		for i := range address(25) {
			p.table = append(p.table, entry{0x10000 * (25*n + i + 1), 1, 200})
		}
		b.hear(p)
	}
	seen := map[address]bool{}
	for range 3 {
		b.advertise()
		b.run(20 * time.Second)
	}
	for _, p := range b.sent {
		if len(destinations(p.table)) != 39 || p.table[0].to == alder && p.table[1].to == 0x10000 {
			t.Errorf("table %v", p.table)
		}
		for _, e := range p.table {
			seen[e.to] = true
		}
	}
	if len(seen) != 104 {
		t.Errorf("three packets named %d of 104 nodes", len(seen))
	}
}

func TestDamagedAndForeignFramesCreateNoNodes(t *testing.T) {
	b, random := newBench(t, me), rand.New(rand.NewPCG(3, 4))
	exists := map[address]bool{alder: true, birch: true, cedar: true}
	frames := []packet{
		tableFrom(alder, hearsMe, entry{birch, 1, 200}, entry{cedar, 2, 200}),
		chat(cedar, alder, me, me, 2, "hello"), chat(alder, alder, birch, cedar, 0, "hello"), chat(alder, alder, everyone, everyone, 0, "hello"),
	}
	phantomRounds := 0
	const rounds = 2000
	for i := range rounds {
		b.hear(frames[0])
		damaged := frames[i%len(frames)].encode()
		for range 1 + random.IntN(3) {
			damaged[random.IntN(len(damaged))] ^= 1 << random.IntN(8)
		}
		foreign := make([]byte, 2+random.IntN(80))
		for j := range foreign {
			foreign[j] = byte(random.Uint32())
		}
		if i%2 == 0 {
			foreign[1] = byte(len(foreign))
		}
		b.step(core.Heard{Data: damaged})
		b.step(core.Heard{Data: foreign})
		if b.run(5 * time.Second); len(b.router.routes.list) > len(exists) {
			phantomRounds++
		}
	}
	for _, p := range b.sent {
		for _, e := range p.table {
			if !exists[e.to] {
				t.Fatalf("advertised %s at %s", e.to, p.at)
			}
		}
	}
	if phantomRounds > 0 || len(b.router.neighbors) != 1 {
		t.Errorf("false nodes in %d of %d rounds; now %s", phantomRounds, rounds, b.routes())
	}
	// A real newcomer still gets in, at its second mention.
	frames[0].table = append(frames[0].table, entry{cedar + 1, 2, 200})
	b.hear(frames[0])
	b.hear(frames[0])
	b.wantRoute(cedar+1, alder, 3)
}

func TestTablesAreBounded(t *testing.T) {
	b := newBench(t, me, noTables)
	for i := range address(300) {
		b.hear(tableFrom(alder+i, entry{birch + i, 1, 9}, entry{birch - i, 1, 9}, entry{cedar + i, 1, 9}, entry{cedar - i, 1, 9}))
		b.hear(chat(i+1, alder+i, me, me+1+i, 1, "x"))
	}
	if r := b.router; len(r.neighbors) != neighborLimit || len(r.routes.list) != routeLimit || len(r.queue) > relayLimit {
		t.Errorf("%d neighbours, %d routes, %d queued", len(r.neighbors), len(r.routes.list), len(r.queue))
	}
}
