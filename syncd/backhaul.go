package syncd

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/time/rate"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/bus"
	"github.com/larchmesh/larch/services/clock"
	"github.com/larchmesh/larch/services/convert"
	"github.com/larchmesh/larch/services/daemon"
)

const (
	// backhaulProtocol is the one whose frames are signed, and mean the same far
	// from where they were sent.
	backhaulProtocol = "tree"
	maxBackhaulFrame = 255
	// Frames a second, with twice as many at once. A peer may bring more than it
	// may send, as the network bunches frames up.
	backhaulSendRate = 100
	backhaulPeerRate = 150
	backhaulHearRate = 400
	maxBackhaulPeers = 64
	// A peer that has been silent for this long makes room for a new one.
	backhaulPeerLife = 30 * time.Minute
	// Bounds on what waits to be heard.
	backhaulPending      = 1024
	backhaulPendingBytes = 512 << 10
)

// perfectSignal is as good as a radio reports, at arm's length.
var perfectSignal = mesh.Signal{RSSI: -20, SNR: 15}

// A backhaul carries the router's frames to and from other gateways of the fleet,
// each as it is, on "fleet.<gateway>.backhaul.<name>". Like the air, it may lose any.
type backhaul struct {
	conn       *nats.Conn
	arrivals   *nats.Subscription
	node       string
	subject    string
	sending    *rate.Limiter
	hearing    *rate.Limiter
	peers      map[string]*backhaulPeer // listen's alone
	sent       atomic.Uint64
	unsent     atomic.Uint64
	heard      atomic.Uint64
	turnedAway atomic.Uint64
}

type backhaulPeer struct {
	limit *rate.Limiter
	last  time.Time
}

func perSecond(frames int) *rate.Limiter { return rate.NewLimiter(rate.Limit(frames), 2*frames) }

func (s Settings) checkBackhaul(protocol string, inFleet bool) error {
	switch {
	case s.Backhaul == "":
		return nil
	case protocol != backhaulProtocol:
		return fmt.Errorf("--backhaul: only the %s protocol has a backhaul, and this node speaks %s", backhaulProtocol, protocol)
	case bus.CheckNodeName(s.Backhaul) != nil:
		return fmt.Errorf("--backhaul is %q: want 1 to 64 letters, digits, dashes and underscores", s.Backhaul)
	case !inFleet:
		return errors.New("--backhaul runs over a fleet's cluster: give --fleet-url too")
	}
	return nil
}

func openBackhaul(env daemon.Env, name string) (*backhaul, error) {
	conn, err := env.Bus.JoinFleet()
	if err != nil {
		return nil, err
	}
	b := newBackhaul(env.Node, name)
	if b.arrivals, err = conn.SubscribeSync(bus.FleetSubject("*", "backhaul."+name)); err == nil {
		err = b.arrivals.SetPendingLimits(backhaulPending, backhaulPendingBytes)
	}
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("join the backhaul: %w", err)
	}
	b.conn = conn
	return b, nil
}

func newBackhaul(node, name string) *backhaul {
	return &backhaul{
		node: node, subject: bus.FleetSubject(node, "backhaul."+name),
		sending: perSecond(backhaulSendRate), hearing: perSecond(backhaulHearRate), peers: make(map[string]*backhaulPeer),
	}
}

// send hands a frame to the bus, and does not wait. b may be nil.
func (b *backhaul) send(frame []byte) error {
	var err error
	switch {
	case b == nil:
		return errors.New("this node has no backhaul")
	case !b.sending.Allow():
		err = fmt.Errorf("the backhaul takes %d frames a second", backhaulSendRate)
	case b.conn.Publish(b.subject, frame) != nil:
		err = errors.New("the backhaul's bus is away")
	default:
		b.sent.Add(1)
		return nil
	}
	b.unsent.Add(1)
	return err
}

// listen passes the other gateways' frames up until ctx ends. They skip the MAC,
// as they say nothing about the channel.
func (b *backhaul) listen(ctx context.Context, up *bus.Conn) {
	for {
		message, err := b.arrivals.NextMsgWithContext(ctx)
		switch {
		case errors.Is(err, nats.ErrSlowConsumer):
		case err != nil:
			return
		case b.admit(time.Now(), strings.Split(message.Subject, ".")[1], len(message.Data)):
			b.heard.Add(1)
			up.Publish(context.Background(), "heard", convert.HeardToProto(core.Heard{Data: message.Data, Signal: perfectSignal, End: clock.Now(), Backhaul: true}))
		default:
			b.turnedAway.Add(1)
		}
	}
}

// admit applies the bounds. A peer's own limit comes first, so that one that floods
// leaves room for the rest.
func (b *backhaul) admit(now time.Time, from string, size int) bool {
	if from == b.node || size == 0 || size > maxBackhaulFrame || bus.CheckNodeName(from) != nil {
		return false
	}
	peer := b.peers[from]
	if peer == nil {
		maps.DeleteFunc(b.peers, func(_ string, p *backhaulPeer) bool { return now.Sub(p.last) > backhaulPeerLife })
		if len(b.peers) == maxBackhaulPeers {
			return false
		}
		peer = &backhaulPeer{limit: perSecond(backhaulPeerRate)}
		b.peers[from] = peer
	}
	peer.last = now
	return peer.limit.AllowN(now, 1) && b.hearing.AllowN(now, 1)
}

// counters is empty if b is nil.
func (b *backhaul) counters() []*larchv1.Counter {
	if b == nil {
		return nil
	}
	overflow, _ := b.arrivals.Dropped() // fails only once closed
	return []*larchv1.Counter{
		{Name: "backhaul_sent", Value: b.sent.Load()},
		{Name: "backhaul_unsent", Value: b.unsent.Load()},
		{Name: "backhaul_heard", Value: b.heard.Load()},
		{Name: "backhaul_refused", Value: b.turnedAway.Load() + uint64(max(overflow, 0))},
	}
}
