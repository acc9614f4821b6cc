package rpc

import (
	"context"
	"fmt"
	"net"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unicode/utf8"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/test/bufconn"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// refuser refuses each frame for the cause in its first byte.
type refuser struct {
	larchv1.UnimplementedRadioServiceServer
}

func (refuser) SendFrame(_ context.Context, request *larchv1.SendFrameRequest) (*larchv1.Frame, error) {
	return nil, fmt.Errorf("wrapped: %w", core.Refuse(core.Cause(request.GetData()[0]), "data", "no"))
}

func (refuser) StreamFrames(_ *larchv1.StreamFramesRequest, stream grpc.ServerStreamingServer[larchv1.Frame]) error {
	_ = stream.Send(&larchv1.Frame{})
	<-stream.Context().Done()
	return nil
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func connect(t *testing.T, secret string) (conn *grpc.ClientConn, stop func() error) {
	t.Parallel()
	listener, server := must(Listen("127.0.0.1:0")), NewServer(Config{Secret: "right"})
	larchv1.RegisterRadioServiceServer(server, refuser{})
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error, 1)
	go func() { done <- server.Run(ctx, listener) }()
	conn = must(Dial(Config{Secret: secret}, listener.Addr().String()))
	t.Cleanup(func() { conn.Close() })
	return conn, func() error { cancel(); return <-done }
}

func TestBadRequestsGetTheirStatusAndField(t *testing.T) {
	conn, _ := connect(t, "right")
	client := larchv1.NewRadioServiceClient(conn)
	for data, want := range map[string]codes.Code{
		"": codes.InvalidArgument, strings.Repeat("x", 256): codes.InvalidArgument,
		string(rune(core.Unsupported)): codes.FailedPrecondition, string(rune(core.NotFound)): codes.NotFound,
		string(rune(core.Exhausted)): codes.ResourceExhausted,
	} {
		_, err := client.SendFrame(t.Context(), &larchv1.SendFrameRequest{Data: []byte(data)})
		details := status.Convert(err).Details()
		if status.Code(err) != want || len(details) != 1 || details[0].(*errdetails.BadRequest).GetFieldViolations()[0].GetField() != "data" {
			t.Errorf("%.8q: %v with %v, want %s", data, err, details, want)
		}
	}
	if _, err := client.SendFrame(t.Context(), &larchv1.SendFrameRequest{Data: make([]byte, MaxRequestBytes)}); status.Code(err) != codes.ResourceExhausted {
		t.Errorf("an oversized request: %v", err)
	}
}

func TestOnlyHealthChecksNeedNoSecret(t *testing.T) {
	conn, _ := connect(t, "wrong")
	client := larchv1.NewRadioServiceClient(conn)
	_, unaryErr := client.GetRadio(t.Context(), &larchv1.GetRadioRequest{})
	_, streamErr := must(client.StreamFrames(t.Context(), &larchv1.StreamFramesRequest{})).Recv()
	if status.Code(unaryErr) != codes.Unauthenticated || status.Code(streamErr) != codes.Unauthenticated {
		t.Errorf("got %v and %v", unaryErr, streamErr)
	}
	if _, err := grpc_health_v1.NewHealthClient(conn).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{}); err != nil {
		t.Errorf("health: %v", err)
	}
}

func TestFollowerDoesNotHoldUpAStop(t *testing.T) {
	conn, stop := connect(t, "right")
	stream := must(larchv1.NewRadioServiceClient(conn).StreamFrames(t.Context(), &larchv1.StreamFramesRequest{}))
	must(stream.Recv())
	if err := stop(); err != nil {
		t.Errorf("Run: %v", err)
	}
}

func TestSocketIsPrivateAndReplacesOnlyADeadOne(t *testing.T) {
	folder := must(os.MkdirTemp("", "rpc"))
	defer os.RemoveAll(folder)
	path := folder + "/run/s"
	first := must(Listen(unixPrefix + path))
	if mode := must(os.Stat(path)).Mode().Perm(); mode != 0o600 {
		t.Errorf("mode %o", mode)
	}
	if _, err := Listen(unixPrefix + path); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("over a live socket: %v", err)
	}
	first.(*net.UnixListener).SetUnlinkOnClose(false)
	first.Close()
	must(Listen(unixPrefix + path)).Close()
	if _, err := Listen(unixPrefix + folder + strings.Repeat("/x", 60)); err == nil || !strings.Contains(err.Error(), "shorter") {
		t.Errorf("a long path: %v", err)
	}
}

func TestASilentConnectionDoesNotHoldUpAStop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		listener := bufconn.Listen(1 << 10)
		ctx, cancel := context.WithCancel(t.Context())
		done := make(chan error)
		go func() { done <- NewServer(Config{}).Run(ctx, listener) }()
		defer must(listener.Dial()).Close()
		synctest.Wait()
		began := time.Now()
		cancel()
		if err := <-done; err != nil || time.Since(began) > stopGrace {
			t.Errorf("Run returned %v after %s of simulated time", err, time.Since(began))
		}
	})
}

func TestAStrangerIsRefusedBeforeItsRequestIsRead(t *testing.T) {
	conn, _ := connect(t, "wrong")
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	unsent := must(conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true}, larchv1.RadioService_GetRadio_FullMethodName))
	if err := unsent.RecvMsg(&larchv1.Radio{}); status.Code(err) != codes.Unauthenticated {
		t.Errorf("got %v", err)
	}
}

func TestMetadataIsBounded(t *testing.T) {
	conn, _ := connect(t, "right")
	ctx := metadata.AppendToOutgoingContext(t.Context(), "padding", strings.Repeat("x", MaxHeaderBytes))
	if _, err := grpc_health_v1.NewHealthClient(conn).Check(ctx, &grpc_health_v1.HealthCheckRequest{}); err == nil {
		t.Error("oversized metadata was accepted")
	}
}

func TestAStatusFitsInHeaders(t *testing.T) {
	readings := func(count int) error {
		values := make([]*larchv1.Reading, count)
		for i := range values {
			values[i] = &larchv1.Reading{}
		}
		return Validate(&larchv1.SendMessageRequest{Body: &larchv1.SendMessageRequest_Readings{Readings: &larchv1.Readings{Values: values}}})
	}
	for name, err := range map[string]error{
		"many faults": readings(1000), "a huge request": readings(10_000),
		"a long reason": Status(core.Refuse(core.Invalid, "to", "%s", strings.Repeat("€", 10_000))),
		"not UTF-8":     Status(core.Refuse(core.Invalid, "\xff", "%s", "\xfe")),
	} {
		problem := status.Convert(err)
		if size := proto.Size(problem.Proto()); problem.Code() != codes.InvalidArgument || size > 3<<10 || len(problem.Details()) != 1 || !utf8.ValidString(problem.Message()) {
			t.Errorf("%s: %d bytes with %d details: %.200v", name, size, len(problem.Details()), err)
		}
	}
}
