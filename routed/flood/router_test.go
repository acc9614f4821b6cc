package flood

import (
	"bytes"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	sent      = larchv1.MessageState_MESSAGE_STATE_SENT
	delivered = larchv1.MessageState_MESSAGE_STATE_DELIVERED
	failed    = larchv1.MessageState_MESSAGE_STATE_FAILED
)

func (b *bench) wantState(state larchv1.MessageState, word string, stalled bool) {
	b.t.Helper()
	if p := b.last(); p.State != state || p.ProtocolState != word || p.Stalled != stalled {
		b.t.Fatalf("progress %+v, want %s, %s, stalled %t", p, state, word, stalled)
	}
}

func (b *bench) wantSent(n int) {
	b.t.Helper()
	if len(b.sent) != n {
		b.t.Fatalf("%d frames sent, want %d", len(b.sent), n)
	}
}

func TestUnheardMessageRepeatsThenStalls(t *testing.T) {
	b, m := newBench(t, "0x0001"), text("0x0002", "hello", true)
	b.send(m)
	b.wantState(sent, "SENT", false)
	b.run(time.Minute)
	b.wantSent(5)
	for i := 1; i < 5; i++ {
		if gap := b.sent[i].at - b.sent[i-1].at; gap < 8*time.Second || gap > 9*time.Second {
			t.Errorf("gap of %s, want 8 to 9 s", gap)
		}
	}
	b.wantState(sent, "FAILED", true)
	b.restart()
	b.step(core.Submit{Message: m, Token: b.last().Token})
	if !bytes.Equal(b.sent[5].data, b.sent[0].data) || m.GetProtocolId() != strconv.Itoa(int(b.sent[0].id)) {
		t.Errorf("id %s went as %x, then %x", m.GetProtocolId(), b.sent[0].data, b.sent[5].data)
	}
}

func TestOnlyTheDestinationConfirmsHoweverLate(t *testing.T) {
	b := newBench(t, "0x0001", "--flood-retry=false")
	b.send(text("0x0002", "hello", true))
	b.hear(relayed(b.sent[0].frame))
	b.wantState(sent, "REBROADCASTED", false)
	stranger := ackOf(b.sent[0].frame, 8)
	stranger.from = 3
	b.hear(stranger)
	b.run(61 * time.Second)
	b.wantState(failed, "NAK", false)
	b.wantSent(1)
	b.restart()
	b.hear(ackOf(b.sent[0].frame, 9))
	b.wantState(delivered, "ACK", false)
	if b.last().ID != "m" || len(b.disk) != 0 || b.spans[0].Trace != b.spans[len(b.spans)-1].Trace {
		t.Errorf("confirmed %q, with %d keys left and spans %v", b.last().ID, len(b.disk), b.spans)
	}
}

func TestRepeatWaitsForRelaysAndStopsBeforeADeviceForgets(t *testing.T) {
	b, m := newBench(t, "0x0001"), text("0x0002", "hello", true)
	b.send(m)
	b.hear(relayed(b.sent[0].frame))
	b.run(61 * time.Second)
	b.wantState(sent, "NAK", true)
	b.step(core.Submit{Message: m, Token: b.last().Token})
	b.run(2 * time.Minute)
	if again := b.sent[1]; again.id != b.sent[0].id || again.at < 165*time.Second {
		t.Fatalf("repeated as %d after %s", again.id, again.at)
	}
	for id := range uint32(deviceQueue) {
		b.hear(onAir(3, 4, id, kindText, "other"))
	}
	b.run(time.Minute)
	b.wantState(failed, "FAILED", false)
}

func TestMessagesWithoutAnAckEndWhenRelayed(t *testing.T) {
	for _, to := range []string{"0x0002", "broadcast"} {
		b := newBench(t, "0x0001")
		b.send(text(to, "hello", false))
		b.hear(relayed(b.sent[0].frame))
		b.run(time.Hour)
		b.wantState(sent, "DONE", false)
		if b.wantSent(1); !b.last().Final || bytes.Contains(b.sent[0].data, []byte("hello")) != (to == "broadcast") {
			t.Errorf("to %s: %+v, %q", to, b.last(), b.sent[0].data)
		}
	}
}

func TestBroadcastIsNotSentAgainAfterARestart(t *testing.T) {
	b, m := newBench(t, "0x0001"), text("broadcast", "hello", false)
	b.send(m)
	b.restart()
	b.step(core.Submit{Message: m, Token: b.last().Token})
	if b.wantSent(1); !b.last().Final {
		t.Errorf("progress %+v", b.last())
	}
}

func TestOnlyARetryByHandRepeatsAMessageFromANewAddress(t *testing.T) {
	b, m := newBench(t, "0x0001"), text("0x0002", "hello", true)
	m.From = "0x0001"
	b.send(m)
	b.hear(relayed(b.sent[0].frame))
	b.address = "0x0009"
	b.restart()
	b.step(core.Submit{Message: m, Token: b.last().Token})
	b.wantState(failed, "", false)
	b.step(core.Submit{Message: m, Token: b.last().Token})
	b.wantSent(2)
}

func TestCancelStopsRepeats(t *testing.T) {
	b := newBench(t, "0x0001")
	b.send(text("0x0002", "hello", true))
	b.step(core.Cancel{ID: "m"})
	b.run(time.Hour)
	b.wantSent(1)
	b.hear(ackOf(b.sent[0].frame, 9))
	b.wantState(delivered, "ACK", false)
}

func TestAckFollowsTheDiskAndDuplicatesSurviveRestarts(t *testing.T) {
	b, f := newBench(t, "0x0002"), relayed(onAir(1, 2, 77, kindTextWithAck, "hello"))
	b.diskFull = true
	b.hear(f)
	b.run(time.Minute)
	b.wantSent(0)
	b.diskFull = false
	for range 4 {
		b.hear(f)
		b.run(20 * time.Second)
	}
	b.wantSent(5)
	if ack := b.sent[0]; ack.at != 61500*time.Millisecond || ack.maxHop != 3 || !bytes.HasSuffix(ack.data, []byte("77")) || b.sent[4].id != ack.id {
		t.Errorf("ACK %+v", ack)
	}
	b.restart()
	b.hear(f)
	b.run(2 * time.Second)
	b.wantSent(6) // its sender has missed the first ACK
	if len(b.inbox) != 1 || b.inbox[0].GetText() != "hello" || b.inbox[0].GetHops() != 2 || b.inbox[0].GetProtocolId() != "77" {
		t.Errorf("inbox %v", b.inbox)
	}
}

func TestUnreadableMessageIsKeptAndAcknowledged(t *testing.T) {
	b, f := newBench(t, "0x0002", "--flood-key=aaaabbbbccccdddd"), onAir(1, 2, 77, kindText, "under another key")
	b.hear(f)
	b.run(2 * time.Second)
	if b.wantSent(1); b.sent[0].maxHop != 0 || !bytes.Equal(b.inbox[0].GetData(), f.body) || !b.dump().GetEntries()[0].GetUnreadable() {
		t.Errorf("ACK %+v, inbox %v", b.sent[0], b.inbox)
	}
}

func TestRelayDelay(t *testing.T) {
	f := onAir(1, 3, 77, kindText, "hello")
	for snr, want := range map[float64]time.Duration{-30: 0, -20: 1000, 0.25: 3531, 30: 7250} {
		b := newBench(t, "0x0002")
		b.hearBytes(f.encode(), snr)
		b.run(time.Hour)
		if b.wantSent(5); b.sent[0].at != want*time.Millisecond || !bytes.Equal(b.sent[0].data, relayed(f).encode()) {
			t.Errorf("at %g dB: %x after %s", snr, b.sent[0].data, b.sent[0].at)
		}
	}
	b, delays := newBench(t, "0x0002", "--flood-randomize-path", "--flood-resend-count=1"), []time.Duration{}
	for range 200 {
		start := time.Duration(b.now)
		b.hear(f)
		b.run(time.Hour)
		delays = append(delays, b.sent[len(b.sent)-1].at-start)
	}
	if slices.Sort(delays); delays[0] != 750*time.Millisecond || delays[199] != 2250*time.Millisecond || len(slices.Compact(delays)) != 11 {
		t.Errorf("random delays %v", delays)
	}
}

func TestHighPrioritySkipsEveryWait(t *testing.T) {
	for priority, want := range map[uint8]int{0: 0, 1: 5, 2: 0} {
		b, f := newBench(t, "0x0002"), onAir(1, 3, 77, kindText, "SOS")
		f.priority = priority
		b.hear(f)
		b.wantSent(want)
	}
}

func TestSuppression(t *testing.T) {
	f, sensor := onAir(1, 3, 77, kindText, "hello"), onAir(1, 3, 77, kindSensor, "t=1")
	older := sensor
	older.ttl = 47
	for name, c := range map[string]struct {
		first, second frame
		sends         int
	}{
		"the origin's repeat": {f, f, 5}, "another relay": {f, relayed(f), 0}, "the ACK": {f, ackOf(f, 9), 0},
		"an equal TTL": {sensor, sensor, 5}, "a lower TTL": {sensor, older, 0},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, "0x0002")
			b.hear(c.first)
			b.hear(c.second)
			b.run(100 * time.Second)
			b.hear(c.first)
			b.run(10 * time.Second)
			if b.wantSent(c.sends); b.dump().GetEntries()[0].GetState() != stateDeleted {
				t.Errorf("queue %v", b.dump())
			}
			if b.run(time.Minute); len(b.dump().GetEntries()) != 0 {
				t.Errorf("queue %v after the delete wait", b.dump())
			}
		})
	}
}

func TestARetryIsRelayedOnceThoughAnotherHasGotAsFar(t *testing.T) {
	f, broadcast := onAir(1, 3, 77, kindTextWithAck, "hello"), onAir(1, everyone, 77, kindText, "hello")
	first, second := ackOf(f, 8), ackOf(f, 9)
	first.maxHop, second.maxHop = 3, 3
	for name, c := range map[string]struct {
		frames []frame
		sends  int
	}{
		"one round": {[]frame{f, first}, 0}, "a broadcast": {[]frame{broadcast, broadcast}, 0},
		"the text again": {[]frame{f, f}, 1}, "its ACK too": {[]frame{f, f, first}, 2}, "a second ACK": {[]frame{first, second}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, "0x0002")
			for _, heard := range c.frames {
				b.hear(heard)
				b.hear(relayed(heard))
				b.run(5 * time.Second)
				b.hear(relayed(heard))
				b.run(3 * time.Minute)
			}
			b.wantSent(c.sends)
		})
	}
}

func TestSensorTTLRunsOut(t *testing.T) {
	b, f := newBench(t, "0x0002"), onAir(1, everyone, 77, kindSensor, "temp=20")
	f.ttl = 10
	b.hear(f)
	f.id, f.ttl = 78, 0
	b.hear(f)
	b.run(time.Hour)
	if b.wantSent(2); b.sent[0].ttl != 6 || b.sent[1].ttl != 0 || len(b.inbox) != 2 || b.inbox[1].GetReadings().GetValues()[0].GetValue() != 20 {
		t.Errorf("sent %+v, inbox %v", b.sent, b.inbox)
	}
}

func TestRelaysSendNothingHarmful(t *testing.T) {
	b := newBench(t, "0x0002", "--flood-resend-count=1")
	typeSix := onAir(1, 3, 1, kindText, "x").encode()
	typeSix[10] = 6
	binaryAck := append(onAir(1, 3, 2, kindAck, "").encode()[:13], 0, 0, 1, 0)
	fullPath := onAir(1, 3, 3, kindTraceReply, "0x0001"+strings.Repeat("=>0x0009", 28))
	for _, data := range [][]byte{
		typeSix, onAir(1, 3, 4, kindText, "").encode()[:13], onAir(1, 3, 5, kindText, strings.Repeat("x", 239)).encode(),
		onAir(1, everyone, 6, kindTraceRequest, "").encode(), binaryAck, fullPath.encode(),
	} {
		b.hearBytes(data, 0)
	}
	b.run(time.Minute)
	if b.wantSent(2); !bytes.HasSuffix(b.sent[0].data, []byte("\x02256")) || !bytes.Equal(b.sent[1].data, relayed(fullPath).encode()) {
		t.Errorf("sent %q and %q", b.sent[0].data, b.sent[1].data)
	}
}

func TestTooLongIsRefused(t *testing.T) {
	b := newBench(t, "0x0001")
	b.send(text("0x0002", strings.Repeat("é", 119), true))
	many := new(larchv1.Readings)
	for i := range 20 {
		many.Values = append(many.Values, &larchv1.Reading{Name: "temperature", Value: float64(i)})
	}
	for _, m := range []*larchv1.Message{text("0x0002", strings.Repeat("é", 119)+"x", true), {To: "0x0002", Body: &larchv1.Message_Readings{Readings: many}}} {
		if _, err := b.router.Admit(m); err == nil || !strings.Contains(err.Error(), "238") {
			t.Errorf("got %v, want the limit", err)
		}
	}
}

func TestTablesAreBounded(t *testing.T) {
	b := newBench(t, "0x0001", "--flood-monitoring", "--flood-resend-count=1")
	for i := range briefMemory + 200 {
		b.hear(onAir(address(2+i), everyone, uint32(i), kindText, "x"))
		b.hear(onAir(address(2+i), 9, uint32(i+1), kindText, "x"))
		b.hearBytes([]byte{byte(i)}, 0)
		b.run(100 * time.Millisecond)
	}
	if dump := b.dump(); len(dump.GetEntries()) > queueLimit || len(dump.GetPeers()) != peerLimit || len(b.disk) != briefMemory {
		t.Errorf("%d entries, %d peers, %d keys", len(dump.GetEntries()), len(dump.GetPeers()), len(b.disk))
	}
}
