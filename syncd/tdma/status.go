package tdma

import (
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/syncd/internal/queue"
)

const (
	beaconsSent = iota
	healingBeacons
	foreignBeacons
	unusableBeacons
	corruptFrames
	hardSyncs
	gradualSyncs
	networksFounded
	joins
	joinsDenied
	joinTimeouts
	merges
	requestsRelayed
	parentChanges
	elections
	takeovers
	managerChanges
	faultRecoveries
	slotsLost
	slotsReleased
	slotsReclaimed
	lengthChanges
	noticesDropped
	channelBusy
	lateFrames
	dutyLimited
	settingsOverridden
	counterCount
)

var counterNames = [counterCount]string{
	beaconsSent: "beacons_sent", healingBeacons: "healing_beacons", foreignBeacons: "foreign_beacons",
	unusableBeacons: "unusable_beacons", corruptFrames: "corrupt_frames", hardSyncs: "hard_syncs", gradualSyncs: "gradual_syncs",
	networksFounded: "networks_founded", joins: "joins", joinsDenied: "joins_denied", joinTimeouts: "join_timeouts",
	merges: "merges", requestsRelayed: "requests_relayed", parentChanges: "parent_changes", elections: "elections",
	takeovers: "takeovers", managerChanges: "manager_changes", faultRecoveries: "fault_recoveries",
	slotsLost: "slots_lost", slotsReleased: "slots_released", slotsReclaimed: "slots_reclaimed",
	lengthChanges: "length_changes", noticesDropped: "control_dropped", channelBusy: "channel_busy",
	lateFrames: "late_frames", dutyLimited: "duty_limited", settingsOverridden: "settings_overridden",
}

func (m *mac) Status(now mesh.Instant) *larchv1.MacStatus {
	t := m.inForce()
	status := &larchv1.MacStatus{
		Mac: "tdma", QueueLength: uint32(m.queue.Len()), QueueLimit: queue.Limit,
		Tdma: &larchv1.TdmaStatus{State: m.state.String(), Station: m.station.String(), Slot: durationpb.New(t.slot), Guard: durationpb.New(t.guard)},
	}
	for fate, count := range m.fates {
		status.Counters = append(status.Counters, &larchv1.Counter{Name: "frames_" + core.Fate(fate).String(), Value: count})
	}
	for i, count := range m.counts {
		status.Counters = append(status.Counters, &larchv1.Counter{Name: counterNames[i], Value: count})
	}
	n, s := m.net, status.GetTdma()
	if n == nil {
		return status
	}
	g := n.grid
	g.advance(n.clock.at(now))
	s.Manager, s.ManagerHops, s.Superframe = n.managerName, uint32(n.hops), uint32(g.number)
	s.Offset = durationpb.New(n.clock.offset)
	if m.state != managing {
		s.DriftPpm = -1e6 * n.clock.rate / (1 + n.clock.rate)
	}
	for slot := range g.slots {
		s.Slots = append(s.Slots, &larchv1.TdmaSlot{Index: uint32(slot), Owner: m.ownerOf(slot), Open: m.isOpen(slot)})
	}
	return status
}

// ownerOf names a slot's holder. A member knows those that it has overheard.
func (m *mac) ownerOf(slot uint8) string {
	n := m.net
	owner := n.owners[slot]
	if n.book != nil && n.book.leases[slot].holder.station != 0 {
		owner = n.book.leases[slot].holder.station
	}
	switch {
	case n.owns(slot):
		return m.station.String()
	case m.isOpen(slot) || owner == 0:
		return ""
	}
	return owner.String()
}
