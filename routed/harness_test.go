package routed

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/bus"
	"github.com/larchmesh/larch/services/convert"
	"github.com/larchmesh/larch/services/daemon"
	"github.com/larchmesh/larch/services/rpc"
)

const (
	queued    = larchv1.MessageState_MESSAGE_STATE_QUEUED
	sent      = larchv1.MessageState_MESSAGE_STATE_SENT
	delivered = larchv1.MessageState_MESSAGE_STATE_DELIVERED
	failed    = larchv1.MessageState_MESSAGE_STATE_FAILED
	cancelled = larchv1.MessageState_MESSAGE_STATE_CANCELLED

	patience = 30 * time.Second
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting for %s", what)
		}
	}
}

func wantRefusal(t *testing.T, err error, code codes.Code, words string) {
	t.Helper()
	if status.Code(err) != code || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want %s with %q", err, code, words)
	}
}

// A record is a list that several goroutines share.
type record[T any] struct {
	mu    sync.Mutex
	items []T
}

func (r *record[T]) add(item T) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.items = append(r.items, item)
}

func (r *record[T]) all() []T {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.items)
}

type logRecord struct{ record[string] }

func (l *logRecord) Write(line []byte) (int, error) { l.add(string(line)); return len(line), nil }

// toy is a router that a test can steer. It sends each message as one frame, and
// hearing the frame "N" runs the N-th thing that the test asked for.
type toy struct {
	rig     *rig
	config  core.RouterConfig
	frames  map[core.FrameID]string
	last    core.FrameID
	receipt bool
}

func (r *toy) Address() mesh.Address { return "0x0001" }
func (r *toy) Station() uint16       { return 7 }

func (r *toy) Admit(m *larchv1.Message) (core.Admission, error) {
	return core.Admission{Token: []byte("token " + m.GetId()), Trace: core.NewTraceID("toy", []byte(m.GetId())), Airtime: time.Second}, nil
}

func (r *toy) Topology(mesh.Instant) *larchv1.Topology {
	return &larchv1.Topology{Joined: true, Neighbors: []*larchv1.Neighbor{{Address: "0x0002", Usable: true}, {Address: "0x0003"}}}
}

func (r *toy) frame(data string) core.Frame {
	r.last++
	return core.Frame{ID: r.last, Data: []byte(data), Kind: "toy"}
}

func (r *toy) Step(now mesh.Instant, event core.Event) (out core.Output) {
	r.rig.events.add(event)
	r.rig.instants.add(now)
	switch event := event.(type) {
	case core.Heard:
		var n int
		_, _ = fmt.Sscan(string(event.Data), &n)
		out = r.rig.scripts.all()[n](r)
	case core.Submit:
		frame := r.frame(string(event.Token))
		frame.Trace, r.frames[frame.ID] = core.NewTraceID("toy", []byte(event.Message.GetId())), event.Message.GetId()
		out.Send = []core.Frame{frame}
	case core.FrameReport:
		if id := r.frames[event.ID]; id != "" && event.Fate == core.FateSent {
			out.Progress = []core.Progress{{ID: id, State: sent, Reason: "waiting for a receipt"}}
		} else if id != "" {
			out.Progress = []core.Progress{{ID: id, State: queued, Reason: event.Reason, Stalled: true}}
		}
	case core.Stored:
		if event.OK && r.receipt {
			out.Send = []core.Frame{r.frame("receipt")}
		}
	case core.FromDirectory:
		if event.Output == nil {
			out.Directory = []*larchv1.DirectoryInput{{}}
		}
	case core.Call:
		out = r.serve(event)
	}
	out.Wake = mesh.Never
	return out
}

func (r *toy) serve(call core.Call) (out core.Output) {
	reply := core.Reply{ID: call.ID, Err: core.ErrUnsupported}
	switch request := call.Request.(type) {
	case *larchv1.PingRequest:
		if request.GetTo() == "0xDEAD" {
			return out
		}
		reply = core.Reply{ID: call.ID, Response: &larchv1.PingResponse{From: request.GetTo()}}
	case *larchv1.JoinGroupRequest:
		return out // the test answers
	case *larchv1.CreateGroupRequest:
		out.Saves = []core.Save{{Key: "group", Value: []byte(request.GetName())}}
		reply = core.Reply{ID: call.ID, Response: &larchv1.Group{Name: request.GetName()}}
	}
	out.Replies = []core.Reply{reply}
	return out
}

// fakeSyncd sends every frame at once, unless told otherwise.
type fakeSyncd struct {
	larchv1.UnimplementedSyncdServiceServer
	rig *rig

	mu       sync.Mutex
	session  uint64
	link     core.Link
	hold     bool // keep frames queued
	mute     bool // lose their reports
	queued   []uint64
	attached *larchv1.AttachRequest
	calls    record[string]
}

func (s *fakeSyncd) set(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *fakeSyncd) Attach(_ context.Context, request *larchv1.AttachRequest) (*larchv1.AttachResponse, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.attached = request
	return &larchv1.AttachResponse{Session: s.session, Link: convert.LinkToProto(s.link), Queued: slices.Clone(s.queued)}, nil
}

func (s *fakeSyncd) EnqueueFrame(ctx context.Context, request *larchv1.EnqueueFrameRequest) (*larchv1.EnqueueFrameResponse, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.calls.add(string(request.GetFrame().GetData()))
	if id := request.GetFrame().GetId(); s.hold {
		s.queued = append(s.queued, id)
	} else if !s.mute {
		s.rig.air.Publish(ctx, "report", convert.ReportToProto(request.GetSession(), core.FrameReport{ID: core.FrameID(id)}))
	}
	return &larchv1.EnqueueFrameResponse{}, nil
}

func (s *fakeSyncd) WithdrawFrame(_ context.Context, request *larchv1.WithdrawFrameRequest) (*larchv1.WithdrawFrameResponse, error) {
	s.calls.add(fmt.Sprint("withdraw ", request.GetId()))
	return &larchv1.WithdrawFrameResponse{}, nil
}

func (s *fakeSyncd) Hush(context.Context, *larchv1.HushRequest) (*larchv1.HushResponse, error) {
	s.calls.add("hush")
	return &larchv1.HushResponse{}, nil
}

// A rig is one routed, with a toy router and a fake syncd, on real gRPC and NATS.
type rig struct {
	t        *testing.T
	env      daemon.Env
	settings Settings
	server   *bus.Server
	air      *bus.Conn
	syncd    *fakeSyncd
	log      logRecord

	events   record[core.Event]
	instants record[mesh.Instant]
	configs  record[core.RouterConfig]
	scripts  record[func(*toy) core.Output]

	stop, stopSyncd func()
	conn            *grpc.ClientConn
	messages        larchv1.MessageServiceClient
	routed          larchv1.RoutedServiceClient
}

func newRig(t *testing.T) *rig {
	t.Helper()
	dir := must(os.MkdirTemp("", "routed"))
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	r := &rig{t: t}
	log := slog.New(slog.NewTextHandler(&r.log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	r.server = must(bus.StartServer(bus.ServerConfig{Log: log}))
	t.Cleanup(r.server.Close)
	r.air = r.join("syncd")
	r.env = daemon.Env{
		Node: "test", DataDir: filepath.Join(dir, "data"), Secret: "secret", Log: log, Bus: r.join("routed"),
		Addresses: daemon.Addresses{Routed: "unix:" + dir + "/r", Syncd: "unix:" + dir + "/s", Dhtd: "unix:" + dir + "/d"},
		Protocols: []core.Protocol{
			r.protocol("toy", mesh.Hex16, &larchv1.Capabilities{
				MaxBytes: 65536, MaxGroupBytes: 200, Receipts: true, Data: true, Broadcast: true, Groups: true, Readings: true, Ports: true, Ping: true,
			}),
			r.protocol("other", mesh.Hex32, &larchv1.Capabilities{MaxBytes: 200, Groups: true, Traceroute: true}),
		},
	}
	r.env.Protocol = r.env.Protocols[0]
	r.syncd = &fakeSyncd{rig: r, link: core.Link{Modem: mesh.DefaultModem(), Duty: 0.1, MaxFrame: 255}}
	r.syncd.link.Modem.SpreadingFactor = 5
	r.conn = must(rpc.Dial(r.env.RPC(), r.env.Addresses.Routed, grpc.WithDefaultCallOptions(grpc.WaitForReady(true))))
	t.Cleanup(func() { _ = r.conn.Close() })
	r.messages, r.routed = larchv1.NewMessageServiceClient(r.conn), larchv1.NewRoutedServiceClient(r.conn)
	return r
}

// running returns a rig whose routed and syncd are up.
func running(t *testing.T) *rig {
	t.Helper()
	t.Parallel()
	r := newRig(t)
	r.startSyncd()
	r.start()
	return r
}

func (r *rig) join(service string) *bus.Conn {
	conn := must(bus.Connect(bus.Config{Server: r.server, Node: "test", Service: service, Log: slog.New(slog.DiscardHandler)}))
	r.t.Cleanup(conn.Close)
	return conn
}

func (r *rig) protocol(name string, format mesh.AddressFormat, capabilities *larchv1.Capabilities) core.Protocol {
	return core.Protocol{
		Name: name, Addresses: format, Capabilities: func() *larchv1.Capabilities { return capabilities },
		ExampleAddress: func(i int) mesh.Address { return format.Format(uint32(i + 1)) },
		Bind: func(*flag.FlagSet) func(core.RouterConfig) (core.Router, error) {
			return func(config core.RouterConfig) (core.Router, error) {
				r.configs.add(config)
				return &toy{rig: r, config: config, frames: make(map[core.FrameID]string)}, nil
			}
		},
	}
}

func (r *rig) background(run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := run(ctx); err != nil {
			r.t.Errorf("service ended with %v", err)
		}
	}()
	stop = func() { cancel(); <-done }
	r.t.Cleanup(stop)
	return stop
}

func (r *rig) serve(address string, register func(grpc.ServiceRegistrar)) (stop func()) {
	server, listener := rpc.NewServer(r.env.RPC()), must(rpc.Listen(address))
	register(server)
	return r.background(func(ctx context.Context) error { return server.Run(ctx, listener) })
}

func (r *rig) startSyncd() {
	r.syncd.set(func() { r.syncd.session, r.syncd.queued = r.syncd.session+1, nil })
	r.stopSyncd = r.serve(r.env.Addresses.Syncd, func(s grpc.ServiceRegistrar) { larchv1.RegisterSyncdServiceServer(s, r.syncd) })
}

func (r *rig) start() {
	r.t.Helper()
	env, settings, before := r.env, r.settings, r.server
	subscriptions := env.Bus.NATS().NumSubscriptions()
	r.stop = r.background(func(ctx context.Context) error { return Run(ctx, env, settings) })
	eventually(r.t, "routed", func() bool { _, err := r.routed.GetNode(r.ctx(), &larchv1.GetNodeRequest{}); return err == nil })
	if before != nil {
		eventually(r.t, "its subscriptions", func() bool { return env.Bus.NATS().NumSubscriptions() == subscriptions+2 })
		must(0, env.Bus.NATS().Flush())
	}
}

func (r *rig) restart() { r.t.Helper(); r.stop(); r.start() }

func (r *rig) ctx() context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	r.t.Cleanup(cancel)
	return ctx
}

// play has the router hear a frame and answer with script's output, and waits
// until routed has carried that out.
func (r *rig) play(script func(*toy) core.Output) {
	r.t.Helper()
	played := make(chan struct{})
	r.scripts.add(func(router *toy) core.Output { defer close(played); return script(router) })
	r.air.Publish(context.Background(), "heard", &larchv1.HeardFrame{Data: fmt.Append(nil, len(r.scripts.all())-1)})
	select {
	case <-played:
	case <-time.After(patience):
		r.t.Fatal("the router heard nothing")
	}
	r.node()
}

func (r *rig) output(out core.Output) { r.t.Helper(); r.play(func(*toy) core.Output { return out }) }

func (r *rig) transmit(data string) {
	r.t.Helper()
	r.play(func(router *toy) core.Output { return core.Output{Send: []core.Frame{router.frame(data)}} })
}

func (r *rig) arrive(m *larchv1.Message, saves ...core.Save) {
	r.t.Helper()
	r.play(func(router *toy) core.Output {
		router.receipt = true
		return core.Output{Arrival: &core.Arrival{Message: m, Saves: saves}}
	})
}

func (r *rig) confirm(id string) {
	r.t.Helper()
	r.output(core.Output{Progress: []core.Progress{{ID: id, State: delivered}}})
}

func incoming(from, text string) *larchv1.Message {
	return &larchv1.Message{From: from, To: "0x0001", Body: &larchv1.Message_Text{Text: text}}
}

func text(to, text string) *larchv1.SendMessageRequest {
	return &larchv1.SendMessageRequest{To: to, Body: &larchv1.SendMessageRequest_Text{Text: text}}
}

func (r *rig) send(request *larchv1.SendMessageRequest) *larchv1.Message {
	r.t.Helper()
	m, err := r.messages.SendMessage(r.ctx(), request)
	if err != nil {
		r.t.Fatalf("send: %v", err)
	}
	return m
}

func (r *rig) node() *larchv1.Node { return must(r.routed.GetNode(r.ctx(), &larchv1.GetNodeRequest{})) }

func (r *rig) get(id string) *larchv1.Message {
	return must(r.messages.GetMessage(r.ctx(), &larchv1.GetMessageRequest{Id: id}))
}

func (r *rig) list(request *larchv1.ListMessagesRequest) []*larchv1.Message {
	return must(r.messages.ListMessages(r.ctx(), request)).GetMessages()
}

func (r *rig) await(id string, state larchv1.MessageState) {
	r.t.Helper()
	eventually(r.t, state.String(), func() bool { return r.get(id).GetState() == state })
}

func (r *rig) awaitCall(call string) {
	r.t.Helper()
	eventually(r.t, "syncd to get "+call, func() bool { return slices.Contains(r.syncd.calls.all(), call) })
}

func (r *rig) serving() bool {
	return must(grpc_health_v1.NewHealthClient(r.conn).Check(r.ctx(), &grpc_health_v1.HealthCheckRequest{})).GetStatus() ==
		grpc_health_v1.HealthCheckResponse_SERVING
}

func (r *rig) warns(words string) bool {
	return strings.Contains(strings.Join(r.node().GetWarnings(), "\n"), words)
}

func (r *rig) follow(cursor string) grpc.ServerStreamingClient[larchv1.Event] {
	stream := must(r.messages.StreamEvents(r.ctx(), &larchv1.StreamEventsRequest{Cursor: cursor}))
	must(stream.Header())
	return stream
}

func (r *rig) lastConfig() core.RouterConfig { all := r.configs.all(); return all[len(all)-1] }

func (r *rig) saved() string {
	var pairs []string
	for _, save := range r.lastConfig().Saved {
		pairs = append(pairs, save.Key+"="+string(save.Value))
	}
	return strings.Join(pairs, " ")
}

func (r *rig) path(file string) string { return filepath.Join(r.env.DataDir, file) }

// onDisk reports whether the store's file holds those bytes just now.
func (r *rig) onDisk(data string) bool {
	return bytes.Contains(must(os.ReadFile(r.path(storeFile))), []byte(data))
}

func seen[E core.Event](r *rig) (events []E) {
	for _, event := range r.events.all() {
		if e, ok := event.(E); ok {
			events = append(events, e)
		}
	}
	return events
}

func wantEqual(t *testing.T, got, want proto.Message) {
	t.Helper()
	if !proto.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
