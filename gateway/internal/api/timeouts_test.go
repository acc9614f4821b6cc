package api

import (
	"context"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/test/bufconn"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// slowRadio takes an hour to answer, and to begin a stream that never ends.
type slowRadio struct {
	larchv1.UnimplementedRadioServiceServer
	ended chan time.Time
}

func (slowRadio) GetRadio(ctx context.Context, _ *larchv1.GetRadioRequest) (*larchv1.Radio, error) {
	time.Sleep(time.Hour)
	return &larchv1.Radio{}, ctx.Err()
}

func (r slowRadio) StreamFrames(_ *larchv1.StreamFramesRequest, stream grpc.ServerStreamingServer[larchv1.Frame]) (err error) {
	for time.Sleep(time.Hour); err == nil; {
		err = stream.Send(&larchv1.Frame{Data: make([]byte, 16<<10)})
	}
	r.ended <- time.Now()
	return err
}

func TestOnlyASlowClientTimesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		listener, server, radio := bufconn.Listen(1<<20), grpc.NewServer(Timeouts()...), slowRadio{ended: make(chan time.Time, 1)}
		larchv1.RegisterRadioServiceServer(server, radio)
		go func() { _ = server.Serve(listener) }()
		defer server.Stop()
		conn := must(grpc.NewClient("passthrough:///gateway", grpc.WithTransportCredentials(insecure.NewCredentials()),
			grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) { return listener.Dial() })))
		defer conn.Close()
		client := larchv1.NewRadioServiceClient(conn)
		ctx, cancel := context.WithTimeout(t.Context(), 24*time.Hour)
		defer cancel()

		if _, err := client.GetRadio(ctx, &larchv1.GetRadioRequest{}); err != nil {
			t.Errorf("a slow answer: %v", err)
		}
		for _, method := range []string{larchv1.RadioService_GetRadio_FullMethodName, larchv1.RadioService_StreamFrames_FullMethodName} {
			began := time.Now()
			err := must(conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true}, method)).RecvMsg(&larchv1.Radio{})
			if status.Code(err) != codes.Canceled || time.Since(began) != RequestTimeout {
				t.Errorf("%s without a request: %v after %s", method, err, time.Since(began))
			}
		}
		began := time.Now()
		unread := must(client.StreamFrames(ctx, &larchv1.StreamFramesRequest{}))
		if after := (<-radio.ended).Sub(began); after != time.Hour+StallLimit {
			t.Errorf("an unread stream ended after %s", after)
		}
		var err error
		for err == nil {
			_, err = unread.Recv()
		}
		if status.Code(err) != codes.Canceled {
			t.Errorf("an unread stream ended with %v", err)
		}
	})
}
