package flood

import (
	"bytes"
	"errors"
	"flag"
	"strings"
	"testing"
	"time"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func (b *bench) config() *larchv1.FloodConfig {
	return b.call(&larchv1.GetFloodConfigRequest{}).Response.(*larchv1.FloodConfig)
}

func (b *bench) update(address string, s *larchv1.FloodSettings) error {
	return b.call(&larchv1.UpdateFloodConfigRequest{Address: address, Settings: s}).Err
}

func TestTheLaterOfFlagAndSavedValueWins(t *testing.T) {
	b := newBench(t, "0x0001", "--flood-resend-count=3")
	if err := b.update("", &larchv1.FloodSettings{ResendCount: new(uint32(2)), Key: new("aaaabbbbccccdddd")}); err != nil {
		t.Fatal(err)
	}
	b.send(text("0x0002", "hello", true))
	b.run(time.Minute)
	b.wantSent(2)
	if decoded, _ := decode(b.sent[0].data, "aaaabbbbccccdddd"); !strings.Contains(decoded.Summary, "hello") {
		t.Errorf("under the new key: %s", decoded.Summary)
	}
	for _, c := range []struct {
		flag string
		want uint32
	}{{"3", 2}, {"4", 4}, {"3", 3}} {
		b.restart("--flood-resend-count=" + c.flag)
		if got := b.config(); got.GetSettings().GetResendCount() != c.want || got.GetDefaultKey() || got.GetSettings().Key != nil {
			t.Errorf("with the flag at %s: %v, want a count of %d", c.flag, got, c.want)
		}
	}
}

func TestBadSettingsChangeNothing(t *testing.T) {
	b := newBench(t, "", "--flood-ack-wait=2m")
	for field, s := range map[string]*larchv1.FloodSettings{
		"settings.key": {Key: new("seventeen letters")}, "settings.resend_count": {ResendCount: new(uint32(21))},
		"settings.ack_wait_seconds": {AckWaitSeconds: new(uint32(0))},
	} {
		s.Monitoring = new(true)
		if refusal, ok := errors.AsType[*core.Refusal](b.update("0x0005", s)); !ok || refusal.Field != field {
			t.Errorf("got %v, want a refusal of %s", refusal, field)
		}
	}
	if got := b.config(); got.GetSettings().GetMonitoring() || got.GetAddressSet() || got.GetSettings().GetAckWaitSeconds() != 120 || len(b.disk) > 0 {
		t.Errorf("configuration %v", got)
	}
}

func TestKeyIsNeverShown(t *testing.T) {
	b := newBench(t, "0x0001")
	if len(b.warnings) != 2 || !strings.Contains(b.warnings[0], "keystream") || !strings.Contains(b.warnings[1], "factory key") {
		t.Errorf("warnings %q", b.warnings)
	}
	if err := b.boot("--flood-key=my secret"); err == nil || !strings.Contains(err.Error(), "--flood-key") || strings.Contains(err.Error(), "secret") {
		t.Errorf("a short key: %v", err)
	}
	var usage bytes.Buffer
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(&usage)
	Protocol().Bind(flags)
	if err := flags.Parse([]string{"--flood-key=my secret", "-h"}); err == nil || strings.Contains(usage.String(), "secret") || strings.Contains(usage.String(), factoryKey) {
		t.Errorf("usage %s, %v", &usage, err)
	}
}

func TestAddressIsDerivedUntilSetOnce(t *testing.T) {
	b := newBench(t, "")
	derived := b.router.Address()
	if b.restart(); derived == "" || b.router.Address() != derived || b.update("ffff", nil) == nil {
		t.Fatalf("derived %q, then %q", derived, b.router.Address())
	}
	if err := errors.Join(b.update("abc", nil), b.update("0x0ABC", nil)); err != nil || b.update("0x0002", nil) == nil {
		t.Errorf("setting it: %v", err)
	}
	if b.restart(); b.router.Address() != "0x0ABC" {
		t.Errorf("after a restart: %s", b.router.Address())
	}
	b.address = "0x0007"
	if b.restart(); b.router.Address() != "0x0007" {
		t.Errorf("with --address: %s", b.router.Address())
	}
}

func TestDumpAndClear(t *testing.T) {
	b := newBench(t, "0x0001", "--flood-monitoring")
	b.send(text("0x0002", "mine", true))
	b.hear(onAir(2, 3, 7, kindText, "private"))
	incoming := relayed(onAir(4, everyone, 8, kindText, "news"))
	b.hear(incoming)
	b.hearBytes([]byte("foreign"), 5)
	dump := b.dump()
	own, relay, news, raw := dump.GetEntries()[0], dump.GetEntries()[1], dump.GetEntries()[2], dump.GetEntries()[3]
	for what, ok := range map[string]bool{
		"counts": dump.GetSent() == 1 && dump.GetReceived() == 1,
		"own":    own.GetPayload() == "mine" && own.GetListed() && own.GetRetryCounter() == 4 && own.GetType() == larchv1.FloodType_FLOOD_TYPE_WACK_TEXT,
		"relay":  relay.GetPayload() == "" && !relay.GetListed() && relay.GetMaxHop() == 2 && relay.GetTimeout().AsDuration() == 3500*time.Millisecond,
		"news":   news.GetPayload() == "news" && news.GetHopCount() == 1 && news.GetLoraConfig() == "Bw500Cr4/6Sf9",
		"raw":    string(raw.GetFrame()) == "foreign" && raw.GetFrom() == "" && raw.GetType() == larchv1.FloodType_FLOOD_TYPE_RAW_PACKET,
	} {
		if !ok {
			t.Errorf("wrong %s in %v", what, dump)
		}
	}
	if got := b.router.Topology(b.now); len(got.GetNeighbors()) != 1 || got.GetNeighbors()[0].GetAddress() != "0x0002" || got.GetRoutes()[1].GetHops() != 2 {
		t.Errorf("topology %v", got)
	}
	b.call(&larchv1.ClearFloodQueueRequest{})
	b.run(time.Minute)
	b.wantState(failed, "DELETED", false)
	if b.wantSent(1); len(b.dump().GetEntries()) != 0 {
		t.Errorf("cleared queue %v", b.dump())
	}
	if b.hear(incoming); len(b.inbox) != 1 {
		t.Errorf("inbox %v", b.inbox)
	}
}

func TestProbesAreRefusedOrTimeOut(t *testing.T) {
	b := newBench(t, "0x0001")
	for _, to := range []string{"0xFFFF", "broadcast", "0x0001", "nobody"} {
		if b.call(&larchv1.PingRequest{To: to}).Err == nil {
			t.Errorf("pinged %s", to)
		}
	}
	b.step(core.Call{Request: &larchv1.PingRequest{To: "2"}})
	b.run(2 * time.Minute)
	if refusal, ok := errors.AsType[*core.Refusal](b.replies[0].Err); !ok || refusal.Cause != core.NoAnswer {
		t.Errorf("got %v", b.replies)
	}
	if err := b.call(&larchv1.ListGroupsRequest{}).Err; !errors.Is(err, core.ErrUnsupported) {
		t.Errorf("groups: %v", err)
	}
}
