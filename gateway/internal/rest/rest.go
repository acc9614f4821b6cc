// Package rest serves the public methods as JSON over HTTP, and their streams as
// server-sent events.
package rest

import (
	"context"
	"net/http"
	"regexp"
	"strconv"
	"strings"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/gateway/internal/api"
	"github.com/larchmesh/larch/services/textfile"
)

// usualAnswerBytes holds a node or a short message as JSON.
const usualAnswerBytes = 1024

var pathParameter = regexp.MustCompile(`\\\{[^}]*\}`)

type routes struct {
	// byPattern is keyed by verb and grpc-gateway's spelling of the path.
	byPattern map[string]*api.Method
	matchers  []matcher
}

type matcher struct {
	path   *regexp.Regexp
	method *api.Method
}

// NewMux returns a mux on which the generated handlers of router's services are
// to be registered. It checks each request before they see it, since they
// ignore unknown parameters and do not say which field is wrong.
func NewMux(router *api.Router) *runtime.ServeMux {
	r := &routes{byPattern: map[string]*api.Method{}}
	for _, m := range router.Methods() {
		r.byPattern[m.Verb+" "+strings.ReplaceAll(m.Path, "}", "=*}")] = m
		path := pathParameter.ReplaceAllString(regexp.QuoteMeta(m.Path), "[^/]*")
		r.matchers = append(r.matchers, matcher{regexp.MustCompile("^" + path + "$"), m})
	}
	noHeaders := func(string) (string, bool) { return "", false }
	return runtime.NewServeMux(
		runtime.WithMarshalerOption(runtime.MIMEWildcard, marshaler{&runtime.JSONPb{MarshalOptions: jsonOptions}}),
		runtime.WithMiddlewares(r.check), runtime.WithRoutingErrorHandler(r.noRoute),
		runtime.WithErrorHandler(func(_ context.Context, _ *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, r *http.Request, err error) {
			writeFailure(w, r, err)
		}),
		runtime.WithIncomingHeaderMatcher(noHeaders), runtime.WithOutgoingHeaderMatcher(noHeaders),
		// Either would let a request pass the guard as one verb and run as another.
		runtime.WithDisablePathLengthFallback(), runtime.WithDisableHTTPMethodOverride(),
		// Likewise "%2F" must not be a slash here, as it is none to http.ServeMux.
		runtime.WithUnescapingMode(runtime.UnescapingModeAllExceptReserved),
		runtime.WithWriteContentLength(),
	)
}

// marshaler ends each answer with a line break, for the sake of terminals.
type marshaler struct{ *runtime.JSONPb }

func (m marshaler) Marshal(v any) ([]byte, error) {
	data, err := m.JSONPb.Marshal(v)
	return append(data, '\n'), err
}

func (rs *routes) check(next runtime.HandlerFunc) runtime.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request, parameters map[string]string) {
		pattern, _ := runtime.HTTPPattern(r.Context())
		m := rs.byPattern[r.Method+" "+pattern.String()]
		request, err := readRequest(w, r, m, parameters)
		switch {
		case err != nil:
			WriteError(w, err)
		case m.Streams:
			serveEvents(w, r, m, request)
		case r.Method == http.MethodGet:
			serveRead(w, r, m, request)
		default:
			next(w, r, parameters)
		}
	}
}

// serveRead spares a read the generated handler, which would parse it again.
func serveRead(w http.ResponseWriter, r *http.Request, m *api.Method, request proto.Message) {
	reply := m.NewReply()
	if err := m.Call(r.Context(), request, reply); err != nil {
		writeFailure(w, r, err)
		return
	}
	data, err := jsonOptions.MarshalAppend(make([]byte, 0, usualAnswerBytes), reply)
	if err != nil {
		WriteError(w, status.Error(codes.Internal, "the answer cannot be written as JSON"))
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(data)+1))
	_, _ = w.Write(append(data, '\n')) // the client may have gone
}

func (rs *routes) noRoute(_ context.Context, _ *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, r *http.Request, _ int) {
	var verbs, paths []string
	for _, m := range rs.matchers {
		paths = append(paths, m.method.Path)
		if m.path.MatchString(r.URL.EscapedPath()) && m.method.Verb != r.Method {
			verbs = append(verbs, m.method.Verb)
		}
	}
	if len(verbs) > 0 {
		WrongMethod(w, r, verbs...)
		return
	}
	hint := "/openapi.json lists the routes"
	if len(r.URL.Path) < 100 {
		if nearest := textfile.Nearest(r.URL.Path, paths); nearest != "" {
			hint = "did you mean " + nearest + "? " + hint
		}
	}
	WriteError(w, status.Errorf(codes.NotFound, "there is no route %.100q; %s", r.URL.Path, hint))
}

// WrongMethod answers 405, with the methods that the path does take.
func WrongMethod(w http.ResponseWriter, r *http.Request, verbs ...string) {
	w.Header().Set("Allow", strings.Join(verbs, ", "))
	WriteError(w, withHTTPStatus(http.StatusMethodNotAllowed,
		status.Errorf(codes.Unimplemented, "%.100q takes %s, not %.16s", r.URL.Path, strings.Join(verbs, " or "), r.Method)))
}
