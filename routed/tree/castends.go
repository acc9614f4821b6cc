package tree

import (
	"strings"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/mesh/envelope"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/routed/tree/internal/seal"
	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

// groupOf returns the group that a destination names. It is nil for a broadcast.
func (r *router) groupOf(to string) (*group, error) {
	name, isGroup := strings.CutPrefix(to, mesh.GroupPrefix)
	if g := r.group(name); g != nil && isGroup {
		return g, nil
	}
	if isGroup {
		return nil, core.Refuse(core.NotFound, "to", "this node is in no group named %q: create or join it first", name)
	}
	return nil, nil
}

func (r *router) admitCast(message *larchv1.Message, t token, size int) (core.Admission, error) {
	g, err := r.groupOf(message.GetTo())
	if err != nil {
		return core.Admission{}, err
	}
	frame := &wire.Cast{Flow: t.Flow, Key: r.publicKey()}
	if size += wire.CastOverhead; g != nil {
		frame.Group, size = g.keys.Tag, size+wire.SealOverhead
	}
	if over := size - r.timing.MaxFrame; over > 0 {
		return core.Admission{}, core.Refuse(core.Invalid, "body", "it is %d bytes too long for one frame on this channel", over)
	}
	return core.Admission{Token: t.bytes(), Trace: traceOfCast(frame), Airtime: r.timing.Modem.Airtime(size + r.network.Overhead())}, nil
}

func (r *router) submitCast(message *larchv1.Message, t token) {
	progress := core.Progress{ID: message.GetId(), State: stateQueued, Stalled: true}
	switch g, err := r.groupOf(message.GetTo()); {
	case err != nil:
		progress = core.Progress{ID: message.GetId(), State: stateFailed, Reason: "this node has left the group"}
	case len(r.tree.Edges()) == 0:
		progress.Reason = "this node is not in a mesh yet"
	case len(r.casts.active) >= maxCasts:
		progress.Reason = "too many group messages are under way"
	default:
		if progress.Stalled, progress.Reason = false, "waiting for the channel"; t.Counter == 0 {
			t.Counter = r.serial.Next()
			progress.Token = t.bytes()
		}
		frame := &wire.Cast{Flow: t.Flow, Key: r.publicKey(), Counter: t.Counter, Body: plaintextOf(message)}
		if g != nil {
			frame.Group = g.keys.Tag
			frame.Body = g.keys.Seal(frame.Header(), frame.Body)
		}
		frame.Sign(r.identity)
		r.startCast(frame).messageID = message.GetId()
	}
	r.out.Progress = append(r.out.Progress, progress)
}

func (r *router) reportCast(c *cast, report core.FrameReport) {
	if c.messageID == "" || c.over {
		return
	}
	progress := core.Progress{ID: c.messageID, State: stateQueued, Reason: report.Reason}
	if report.Fate == core.FateSent {
		progress.State, progress.Reason = stateSent, "waiting for the neighbours to take it"
	}
	r.out.Progress = append(r.out.Progress, progress)
}

// finishCast ends an author's round. taken means that some neighbour has the message.
func (r *router) finishCast(c *cast, taken bool) {
	switch {
	case c.messageID == "":
	case taken:
		r.out.Progress = append(r.out.Progress, core.Progress{ID: c.messageID, State: stateSent, Final: true})
	default:
		r.out.Progress = append(r.out.Progress, core.Progress{ID: c.messageID, State: stateQueued, Reason: "no neighbour took it", Stalled: true})
	}
}

func (r *router) cancelCast(id string) {
	for _, c := range r.casts.active {
		if c.messageID == id {
			c.over = true
			r.withdraw(c.queued)
		}
	}
}

// receiveCast puts a verified cast in the inbox, if it is for this node and new.
func (r *router) receiveCast(frame *wire.Cast, trace core.TraceID, signal mesh.Signal) {
	to, plaintext, readable := mesh.Broadcast, frame.Body, frame.Group == wire.PublicGroup
	for _, g := range r.groups {
		if !readable && g.keys.Tag == frame.Group {
			to = mesh.GroupPrefix + g.name
			plaintext, readable = g.keys.Open(frame.Header(), frame.Body)
		}
	}
	if !readable {
		return
	}
	from, digest := r.peerOf(frame.Key), seal.DigestOf(frame.Flow, plaintext)
	message, err := envelope.Open(plaintext)
	switch {
	case err != nil:
		r.counters.corrupt++
	case from.id == r.id || from.casts.has(digest) || frame.Counter <= from.casts.floor:
		r.counters.replays++
	default:
		r.remember(from)
		after := *from
		message.To, after.casts = to, after.casts.with(frame.Counter, digest)
		r.arrive(message, &after, trace, signal, func(bool) {})
	}
}
