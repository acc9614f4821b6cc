package rest

import (
	"context"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/gateway/internal/api"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func TestAWaitingStreamSaysWhyOnceAndIsKeptAlive(t *testing.T) {
	var router api.Router
	router.Add(&larchv1.MessageService_ServiceDesc, nil)
	router.Refuse(&larchv1.MessageService_ServiceDesc, status.Error(codes.Unavailable, "routed is\naway"))
	method := router.Method(larchv1.MessageService_StreamEvents_FullMethodName)
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 2*keepAlive+time.Second)
		defer cancel()
		w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, "GET", "/v1/events", nil)
		r.Header.Set("Last-Event-ID", "7")
		serveEvents(w, r, method, method.NewRequest())
		want := ": open\nretry: 1000\nid: 7\n\n: waiting: routed is away\n\n" + strings.Repeat(": keep-alive\n\n", 2)
		if got := w.Body.String(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	})
}
