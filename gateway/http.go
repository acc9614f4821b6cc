package gateway

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	"go.opentelemetry.io/otel/metric/noop"
	"go.opentelemetry.io/otel/propagation"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/gateway/internal/access"
	"github.com/larchmesh/larch/gateway/internal/api"
	"github.com/larchmesh/larch/gateway/internal/rest"
)

// polledPaths are not traced: they would bury the spans that matter.
var polledPaths = []string{"/healthz", "/readyz", "/metrics"}

// handleGet serves a path that takes only GET.
func (s *server) handleGet(path string, need access.Need, handler http.HandlerFunc) {
	s.handle(path, need, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet && r.Method != http.MethodHead {
			rest.WrongMethod(w, r, http.MethodGet)
			return
		}
		handler(w, r)
	}))
}

// route bounds the time that a body may take, and answers what no part has mounted.
func (s *server) route(w http.ResponseWriter, r *http.Request) {
	defer s.survive(r.URL.Path, func(err error) { rest.WriteError(w, err) })
	if r.ContentLength != 0 {
		// net/http waits even for the body of a refused request. It lifts the
		// deadline itself once the body has arrived.
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(api.RequestTimeout))
	}
	if !strings.Contains(strings.ToLower(r.URL.RawPath), "%2f") {
		// grpc-gateway matches the path as it was escaped, so that "contacts%3Aexport"
		// would be no route. Only an escaped slash differs from the plain sign.
		r.URL.RawPath = ""
	}
	if _, pattern := s.mux.Handler(r); pattern != "" {
		s.mux.ServeHTTP(w, r)
		return
	}
	s.guard.Protect(access.Public, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		rest.WriteError(w, status.Errorf(codes.NotFound, "there is no route %.16s %.100q; /openapi.json lists the routes", r.Method, r.URL.Path))
	})).ServeHTTP(w, r)
}

// traced gives each request a span. A gateway that exports none still passes
// its caller's trace on, since routed may.
func (s *server) traced(next http.Handler) http.Handler {
	telemetry := s.env.Telemetry
	if !telemetry.Tracing() {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Traceparent") != "" {
				r = r.WithContext(telemetry.Propagator().Extract(r.Context(), propagation.HeaderCarrier(r.Header)))
			}
			next.ServeHTTP(w, r)
		})
	}
	return otelhttp.NewHandler(next, "",
		otelhttp.WithTracerProvider(telemetry.TracerProvider()), otelhttp.WithPropagators(telemetry.Propagator()),
		otelhttp.WithMeterProvider(noop.NewMeterProvider()),
		otelhttp.WithFilter(func(r *http.Request) bool { return !slices.Contains(polledPaths, r.URL.Path) }),
		otelhttp.WithSpanNameFormatter(func(_ string, r *http.Request) string {
			if r.Pattern != "" {
				return r.Pattern
			}
			return "HTTP"
		}))
}

// keepCallTrace does for gRPC what traced does for a gateway that exports nothing.
func (s *server) keepCallTrace(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	if parent := metadata.ValueFromIncomingContext(ctx, "traceparent"); len(parent) > 0 && !s.env.Telemetry.Tracing() {
		ctx = s.env.Telemetry.Propagator().Extract(ctx, propagation.MapCarrier{"traceparent": parent[0]})
	}
	return handle(ctx, request)
}
