package metrics

import (
	"context"
	"slices"
	"strings"

	"go.opentelemetry.io/otel/attribute"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// tdmaStates are all shown, so that a series does not come and go with the state.
var tdmaStates = []string{"INITIALIZING", "DISCOVERY", "JOINING", "NORMAL_OPERATION", "NETWORK_MANAGER", "FAULT_RECOVERY"}

func (n Node) radio(ctx context.Context, out *sheet) {
	radio, err := larchv1.NewRadioServiceClient(n.Radiod).GetRadio(ctx, &larchv1.GetRadioRequest{})
	if err != nil {
		return
	}
	out.gauge("duty.limit", ratio, "The share of an hour that the radio may transmit.", radio.GetDuty().GetLimit())
	out.gauge("duty.used", seconds, "Time on air in the last hour.", radio.GetDuty().GetUsed().AsDuration().Seconds())
	out.gauge("duty.left", seconds, "Time on air that is left now.", radio.GetDuty().GetLeft().AsDuration().Seconds())
	out.gauge("channel.load", ratio, "The share of the last minute that the channel was in use.", radio.GetChannelLoad())
	out.events("radio", radio.GetCounters())
}

func (n Node) frames(ctx context.Context, out *sheet) {
	stats, err := larchv1.NewRadiodServiceClient(n.Radiod).GetFrameStats(ctx, &larchv1.GetFrameStatsRequest{})
	if err != nil {
		return
	}
	airtimes := map[[2]attribute.KeyValue]float64{}
	for _, tally := range stats.GetTallies() {
		direction := attribute.String("direction", strings.ToLower(strings.TrimPrefix(tally.GetDirection().String(), "DIRECTION_")))
		kind := attribute.String("kind", tally.GetKind())
		out.counter("frames", count, "Frames heard, and attempts to send one.", float64(tally.GetFrames()), direction, kind, attribute.String("fate", tally.GetFate()))
		airtimes[[2]attribute.KeyValue{direction, kind}] += tally.GetAirtime().AsDuration().Seconds()
	}
	for labels, airtime := range airtimes {
		out.counter("airtime", seconds, "Time on air of the frames sent and heard.", airtime, labels[:]...)
	}
}

func (n Node) mac(ctx context.Context, out *sheet) {
	mac, err := larchv1.NewSyncdServiceClient(n.Syncd).GetMacStatus(ctx, &larchv1.GetMacStatusRequest{})
	if err != nil {
		return
	}
	out.gauge("queue.frames", count, "Frames waiting for the channel.", float64(mac.GetQueueLength()))
	out.gauge("queue.limit_frames", count, "The most frames that may wait.", float64(mac.GetQueueLimit()))
	out.events("mac", mac.GetCounters())
	if mac.GetTdma() != nil {
		schedule(mac.GetTdma(), out)
	}
}

func schedule(tdma *larchv1.TdmaStatus, out *sheet) {
	states := tdmaStates
	if !slices.Contains(states, tdma.GetState()) {
		states = append(slices.Clone(states), tdma.GetState())
	}
	for _, state := range states {
		out.flag("tdma.state", "Whether the node is in this state.", state == tdma.GetState(), attribute.String("state", state))
	}
	out.gauge("tdma.slot", seconds, "The length of a slot.", tdma.GetSlot().AsDuration().Seconds())
	out.gauge("tdma.guard", seconds, "The silence kept in each slot.", tdma.GetGuard().AsDuration().Seconds())
	if tdma.GetManager() == "" {
		return
	}
	out.flag("tdma.manager", "The manager's name.", true, attribute.String("manager", tdma.GetManager()))
	out.gauge("tdma.manager_hops", count, "Hops to the manager.", float64(tdma.GetManagerHops()))
	out.gauge("tdma.offset", seconds, "The clock error found at the last beacon.", tdma.GetOffset().AsDuration().Seconds())
	out.gauge("tdma.drift_ppm", count, "The node's clock rate against the manager's.", tdma.GetDriftPpm())
	slots := map[string]int{"own": 0, "other": 0, "open": 0, "unheard": 0}
	for _, slot := range tdma.GetSlots() {
		switch {
		case slot.GetOwner() == tdma.GetStation():
			slots["own"]++
		case slot.GetOpen():
			slots["open"]++
		case slot.GetOwner() != "":
			slots["other"]++
		default:
			slots["unheard"]++
		}
	}
	for use, number := range slots {
		out.gauge("tdma.slots", count, "The superframe's slots, by who is known to send in them.", float64(number), attribute.String("use", use))
	}
}
