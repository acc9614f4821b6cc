package dhtd

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/daemon"
	"github.com/larchmesh/larch/services/rpc"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// counter is a directory that counts the words it has ever had, and answers each
// a moment later.
type counter struct {
	words, last int64
	woken, owes bool
}

func newCounter(config core.DirectoryConfig) core.Directory {
	c := new(counter)
	for _, save := range config.Saved {
		must(fmt.Sscanf(string(save.Value), "words %d at %d", &c.words, &c.last))
	}
	return c
}

func (c *counter) Step(now mesh.Instant, event core.Event) core.DirectoryOutput {
	out := core.DirectoryOutput{Wake: mesh.Never}
	switch _, word := event.(core.ToDirectory); {
	case int64(now) < c.last || word && !c.woken:
		panic("the contract of Step is broken")
	case word:
		c.words, c.last, c.owes, out.Wake = c.words+1, int64(now), true, now.Add(time.Millisecond)
		out.Saves = []core.Save{{Key: "count", Value: fmt.Appendf(nil, "words %d at %d", c.words, c.last)}}
	case c.owes:
		c.owes, out.Router = false, []*larchv1.DirectoryOutput{{}}
	}
	c.woken = true
	return out
}

func (c *counter) Status(mesh.Instant) *larchv1.DirectoryStatus {
	return &larchv1.DirectoryStatus{OwnSequence: uint32(c.words)}
}

func newEnv(t *testing.T, protocol core.Protocol) (context.Context, daemon.Env, *grpc.ClientConn) {
	t.Parallel()
	dir := must(os.MkdirTemp("", "dhtd"))
	env := daemon.Env{
		DataDir: filepath.Join(dir, "data"), Log: slog.New(slog.DiscardHandler), Addresses: daemon.Addresses{Dhtd: "unix:" + dir + "/d"},
		Protocol: protocol, Protocols: []core.Protocol{{Name: "tree", UsesDirectory: true}, {Name: "flood"}},
	}
	conn := must(rpc.Dial(env.RPC(), env.Addresses.Dhtd, grpc.WithDefaultCallOptions(grpc.WaitForReady(true))))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(func() { cancel(); _ = conn.Close(); _ = os.RemoveAll(dir) })
	return ctx, env, conn
}

func start(t *testing.T, env daemon.Env) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := serve(ctx, env, newCounter); err != nil {
			t.Error(err)
		}
	}()
	stop = func() { cancel(); <-done }
	t.Cleanup(stop)
	return stop
}

func TestStreamsAndRestarts(t *testing.T) {
	ctx, env, conn := newEnv(t, core.Protocol{Name: "tree", UsesDirectory: true})
	client, path := larchv1.NewDhtdServiceClient(conn), filepath.Join(env.DataDir, storeFile)
	exchange := func(words int) larchv1.DhtdService_ExchangeClient {
		stream := must(client.Exchange(ctx))
		if must(stream.Header()) == nil {
			t.Fatal("a new stream was not confirmed")
		}
		must(0, stream.Send(&larchv1.DirectoryInput{}))
		must(stream.Recv())
		if !bytes.Contains(must(os.ReadFile(path)), fmt.Append(nil, "words ", words)) {
			t.Errorf("answer %d came before its save was on disk", words)
		}
		if got := must(client.GetDirectoryStatus(ctx, &larchv1.GetDirectoryStatusRequest{})).GetOwnSequence(); got != uint32(words) {
			t.Errorf("the directory has had %d words, want %d", got, words)
		}
		return stream
	}
	stop := start(t, env)
	first := exchange(1)
	exchange(2)
	if _, err := first.Recv(); status.Code(err) != codes.Aborted {
		t.Errorf("the replaced stream got %v", err)
	}
	stop()
	conn.WaitForStateChange(ctx, connectivity.Ready)
	stop = start(t, env)
	exchange(3)
	stop()

	must(0, os.WriteFile(path, []byte("junk"), 0o600))
	if err := Run(ctx, env, Settings{}); err == nil || !strings.Contains(err.Error(), "damaged") || string(must(os.ReadFile(path))) != "junk" {
		t.Errorf("with a damaged store: %v", err)
	}
}

func TestIdlesWithoutADirectory(t *testing.T) {
	ctx, env, conn := newEnv(t, core.Protocol{Name: "flood"})
	start(t, env)
	health := must(grpc_health_v1.NewHealthClient(conn).Check(ctx, &grpc_health_v1.HealthCheckRequest{}))
	_, err := larchv1.NewDhtdServiceClient(conn).GetDirectoryStatus(ctx, &larchv1.GetDirectoryStatusRequest{})
	if health.GetStatus() != grpc_health_v1.HealthCheckResponse_SERVING || status.Code(err) != codes.FailedPrecondition ||
		!strings.Contains(err.Error(), "use --protocol tree") {
		t.Errorf("health is %v, and the status %v", health, err)
	}
	if _, err := os.Stat(env.DataDir); err == nil {
		t.Error("it made files")
	}
}
