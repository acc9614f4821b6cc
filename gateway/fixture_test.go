package gateway

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/bus"
	"github.com/larchmesh/larch/services/daemon"
	"github.com/larchmesh/larch/services/rpc"
)

const patience = time.Minute

// A fixture is a gateway before a stand-in for routed and radiod, over real gRPC.
type fixture struct {
	t testing.TB
	Endpoints
	env         daemon.Env
	backend     *backend
	stopBackend func()
	stop        func()
	log         *lockedBuffer
}

type lockedBuffer struct {
	sync.Mutex
	text strings.Builder
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.Lock()
	defer b.Unlock()
	return b.text.Write(p)
}

func (b *lockedBuffer) String() string {
	b.Lock()
	defer b.Unlock()
	return b.text.String()
}

func start(t testing.TB, args ...string) *fixture { return startWith(t, nil, args...) }

func startWith(t testing.TB, extra mount, args ...string) *fixture {
	t.Helper()
	dir, err := os.MkdirTemp("", "gw")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	f := &fixture{t: t, backend: &backend{changed: make(chan struct{})}, log: &lockedBuffer{}}
	socket := "unix:" + filepath.Join(dir, "backend")
	f.env = daemon.Env{
		Node: "test", DataDir: dir, Secret: "the services' secret", Log: slog.New(slog.NewTextHandler(f.log, nil)),
		Addresses: daemon.Addresses{Routed: socket, Radiod: socket, Syncd: socket + "-absent"},
		Protocol:  core.Protocol{Name: "plain", Addresses: mesh.Hex32, MACs: []string{"slots"}, Decode: decodePlain},
		Protocols: []core.Protocol{{Name: "tree", UsesDirectory: true}},
		MACs: []core.MACKind{{Name: "slots", Describe: func(frame []byte) (core.Decoded, bool) {
			return core.Decoded{Kind: "beacon"}, frame[0] == 'B'
		}}},
	}
	server, err := bus.StartServer(bus.ServerConfig{Log: f.env.Log})
	must(t, err)
	t.Cleanup(server.Close)
	f.env.Bus, err = bus.Connect(bus.Config{Server: server, Node: "test", Service: "gateway", Log: f.env.Log})
	must(t, err)
	t.Cleanup(f.env.Bus.Close)
	f.startBackend()
	f.startGateway(extra, args...)
	return f
}

func decodePlain(frame []byte, _ string) (core.Decoded, error) {
	if frame[0] != 'T' {
		return core.Decoded{}, errors.New("it does not start with T")
	}
	return core.Decoded{Kind: "text", Summary: string(frame[1:])}, nil
}

func settingsOf(t testing.TB, args ...string) Settings {
	var settings Settings
	flags := flag.NewFlagSet("gateway", flag.ContinueOnError)
	settings.Bind(flags)
	must(t, flags.Parse(append([]string{"--port=0"}, args...)))
	return settings
}

func (f *fixture) startGateway(extra mount, args ...string) {
	settings := settingsOf(f.t, args...)
	if extra != nil {
		settings.mounts = append(settings.mounts, extra)
	}
	serving, failed := make(chan Endpoints), make(chan struct{})
	settings.Serving = func(e Endpoints) { serving <- e }
	f.stop = f.background(func(ctx context.Context) error {
		defer close(failed)
		return Run(ctx, f.env, settings)
	})
	select {
	case f.Endpoints = <-serving:
	case <-failed:
		f.t.FailNow()
	}
}

func (f *fixture) startBackend() {
	listener, err := rpc.Listen(f.env.Addresses.Routed)
	must(f.t, err)
	server := rpc.NewServer(f.env.RPC())
	larchv1.RegisterMessageServiceServer(server, f.backend)
	larchv1.RegisterRoutedServiceServer(server, f.backend)
	larchv1.RegisterRadioServiceServer(server, f.backend)
	f.stopBackend = f.background(func(ctx context.Context) error { return server.Run(ctx, listener) })
}

func (f *fixture) background(run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			f.t.Error(err)
		}
	})
	f.t.Cleanup(stop)
	return stop
}

// open sends a request; headers are names and values in turn.
func (f *fixture) open(method, path, body string, headers ...string) *http.Response {
	f.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	f.t.Cleanup(cancel)
	request, err := http.NewRequestWithContext(ctx, method, f.URL+path, strings.NewReader(body))
	must(f.t, err)
	for i := 0; i < len(headers); i += 2 {
		if request.Header.Set(headers[i], headers[i+1]); headers[i] == "Host" {
			request.Host = headers[i+1]
		}
	}
	response, err := http.DefaultClient.Do(request)
	must(f.t, err)
	return response
}

type answer struct {
	code   int
	header http.Header
	body   string
}

func (f *fixture) do(method, path, body string, headers ...string) answer {
	f.t.Helper()
	response := f.open(method, path, body, headers...)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(f.t, err)
	return answer{response.StatusCode, response.Header, string(text)}
}

// want checks an answer. protojson varies its spaces, so they do not count.
func (a answer) want(t testing.TB, code int, parts ...string) answer {
	t.Helper()
	if a.code != code {
		t.Errorf("status %d, want %d: %.300s", a.code, code, a.body)
	}
	for _, part := range parts {
		if !strings.Contains(strings.ReplaceAll(a.body, " ", ""), strings.ReplaceAll(part, " ", "")) {
			t.Errorf("%q is not in %.600s", part, a.body)
		}
	}
	return a
}

// follow opens a stream, and returns a function that reads up to and including
// the next line that starts with prefix.
func (f *fixture) follow(path string, headers ...string) func(prefix string) string {
	f.t.Helper()
	response := f.open(http.MethodGet, path, "", headers...)
	f.t.Cleanup(func() { response.Body.Close() })
	if response.StatusCode != http.StatusOK || response.Header.Get("Content-Type") != "text/event-stream" {
		f.t.Fatalf("GET %s: %s, %s", path, response.Status, response.Header.Get("Content-Type"))
	}
	lines := bufio.NewScanner(response.Body)
	return func(prefix string) string {
		f.t.Helper()
		for lines.Scan() {
			if rest, ok := strings.CutPrefix(lines.Text(), prefix); ok {
				return rest
			}
		}
		f.t.Fatalf("the stream ended before %q: %v", prefix, lines.Err())
		return ""
	}
}

func (f *fixture) dial(options ...grpc.DialOption) *grpc.ClientConn {
	conn, err := grpc.NewClient(f.GRPC, append([]grpc.DialOption{grpc.WithTransportCredentials(insecure.NewCredentials())}, options...)...)
	must(f.t, err)
	f.t.Cleanup(func() { conn.Close() })
	return conn
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// backend keeps messages in memory; an event's cursor is its message's number.
type backend struct {
	larchv1.UnimplementedMessageServiceServer
	larchv1.UnimplementedRoutedServiceServer
	larchv1.UnimplementedRadioServiceServer

	mu       sync.Mutex
	messages []*larchv1.Message
	changed  chan struct{}
	metadata metadata.MD // of the last SendMessage
}

func (b *backend) add(text string) *larchv1.Message {
	b.mu.Lock()
	defer b.mu.Unlock()
	message := &larchv1.Message{Id: strconv.Itoa(len(b.messages) + 1), Body: &larchv1.Message_Text{Text: text}}
	b.messages = append(b.messages, message)
	close(b.changed)
	b.changed = make(chan struct{})
	return message
}

func (b *backend) snapshot() ([]*larchv1.Message, chan struct{}, metadata.MD) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.messages, b.changed, b.metadata
}

func (b *backend) SendMessage(ctx context.Context, request *larchv1.SendMessageRequest) (*larchv1.Message, error) {
	b.mu.Lock()
	b.metadata, _ = metadata.FromIncomingContext(ctx)
	b.mu.Unlock()
	return b.add(request.GetText()), nil
}

func (b *backend) EstimateMessage(context.Context, *larchv1.SendMessageRequest) (*larchv1.MessageEstimate, error) {
	return &larchv1.MessageEstimate{}, nil
}

func (b *backend) ListMessages(context.Context, *larchv1.ListMessagesRequest) (*larchv1.ListMessagesResponse, error) {
	messages, _, _ := b.snapshot()
	return &larchv1.ListMessagesResponse{Messages: messages, Cursor: strconv.Itoa(len(messages))}, nil
}

func (b *backend) StreamEvents(request *larchv1.StreamEventsRequest, stream grpc.ServerStreamingServer[larchv1.Event]) error {
	next, err := strconv.Atoi(request.GetCursor())
	if err != nil {
		return core.Refuse(core.Invalid, "cursor", "it is not one of this node's")
	}
	for err = stream.SendHeader(nil); err == nil; {
		messages, changed, _ := b.snapshot()
		for ; next < len(messages) && err == nil; next++ {
			err = stream.Send(&larchv1.Event{Cursor: messages[next].GetId(), Kind: &larchv1.Event_Message{Message: messages[next]}})
		}
		select {
		case <-changed:
		case <-stream.Context().Done():
			return stream.Context().Err()
		}
	}
	return err
}

func (b *backend) GetNode(context.Context, *larchv1.GetNodeRequest) (*larchv1.Node, error) {
	return &larchv1.Node{Address: "c0d3f00d", Protocol: "plain", Neighbors: 3}, nil
}

func (b *backend) GetRadio(context.Context, *larchv1.GetRadioRequest) (*larchv1.Radio, error) {
	return &larchv1.Radio{Counters: []*larchv1.Counter{{Name: "heard", Value: 7}}}, nil
}

func (b *backend) ListFrames(context.Context, *larchv1.ListFramesRequest) (*larchv1.ListFramesResponse, error) {
	return &larchv1.ListFramesResponse{Frames: []*larchv1.Frame{{Data: []byte("Thi\xff")}, {Data: []byte("B")}, {Data: []byte("?")}}}, nil
}

// StreamFrames sends no early headers, and nothing until a message is added.
func (b *backend) StreamFrames(_ *larchv1.StreamFramesRequest, stream grpc.ServerStreamingServer[larchv1.Frame]) error {
	for {
		messages, changed, _ := b.snapshot()
		if len(messages) > 0 {
			return stream.Send(&larchv1.Frame{Data: []byte("Tlive")})
		}
		select {
		case <-changed:
		case <-stream.Context().Done():
			return nil
		}
	}
}
