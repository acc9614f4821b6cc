// Package classic serves /api, the HTTP API of the flood protocol's devices, on
// top of a node's own API. docs/classic-api.md describes the routes.
package classic

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/gateway/internal/rest"
	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/rpc"
	"github.com/larchmesh/larch/services/store"
)

const (
	// everyone is the devices' broadcast address. It serves under every protocol.
	everyone = "0xFFFF"
	// badInput starts the devices' error texts, and their clients look for it.
	badInput = "Could not parse data: "
)

// Config is what the classic API is built on.
type Config struct {
	// API reaches the node's public services, and Routed its RoutedService.
	API, Routed grpc.ClientConnInterface
	Protocol    core.Protocol
	// DB keeps the point up to which the queue was cleared.
	DB store.DB
}

// A route answers a request with a value for JSON, or with nil for "OK".
type route func(http.ResponseWriter, *http.Request) (any, error)

type server struct {
	protocol core.Protocol
	db       store.DB
	routes   map[string]map[string]route // by path, then method
	traces   traces
	// changing orders the writes that first read what they change.
	changing sync.Mutex

	routed   larchv1.RoutedServiceClient
	node     larchv1.NodeServiceClient
	messages larchv1.MessageServiceClient
	probes   larchv1.ProbeServiceClient
	contacts larchv1.ContactServiceClient
	radio    larchv1.RadioServiceClient
	flood    larchv1.FloodServiceClient
	wifi     larchv1.WifiServiceClient
}

// New returns the handler of all paths under /api/. It checks no tokens, and
// /api/clear is a write whatever its method. Traceroutes end with ctx.
func New(ctx context.Context, config Config) http.Handler {
	s := &server{
		protocol: config.Protocol, db: config.DB, traces: traces{life: ctx},
		routed: larchv1.NewRoutedServiceClient(config.Routed), node: larchv1.NewNodeServiceClient(config.API),
		messages: larchv1.NewMessageServiceClient(config.API), probes: larchv1.NewProbeServiceClient(config.API),
		contacts: larchv1.NewContactServiceClient(config.API), radio: larchv1.NewRadioServiceClient(config.API),
		flood: larchv1.NewFloodServiceClient(config.API), wifi: larchv1.NewWifiServiceClient(config.API),
	}
	const get, post, put, remove = http.MethodGet, http.MethodPost, http.MethodPut, http.MethodDelete
	people, sensors := book{s, false}, book{s, true}
	s.routes = map[string]map[string]route{
		"/api/messages":          {get: s.listMessages},
		"/api/dump":              {get: s.dump},
		"/api/clear":             {get: s.clear, post: s.clear},
		"/api/send_text_message": {post: s.send},
		"/api/resend_message":    {post: s.resend},
		"/api/traceroute":        {post: s.traceroute},
		"/api/contacts":          {get: people.list},
		"/api/contact":           {put: people.put, remove: people.remove},
		"/api/sensors":           {get: sensors.list},
		"/api/sensor":            {put: sensors.put, remove: sensors.remove},
		"/api/config":            {get: s.getConfig, put: s.putConfig},
		"/api/networks":          {get: s.listNetworks},
		"/api/network":           {put: s.putNetwork, remove: s.deleteNetwork},
	}
	return s
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	methods := s.routes[r.URL.Path]
	switch {
	case methods == nil:
		writeError(w, status.Errorf(codes.NotFound, "there is no route %.100q; there are %s", r.URL.Path, keys(s.routes)))
		return
	case methods[r.Method] == nil:
		w.Header().Set("Allow", keys(methods))
		writeText(w, http.StatusMethodNotAllowed, r.URL.Path+" takes only "+keys(methods))
		return
	}
	reply, err := methods[r.Method](w, r)
	switch {
	case err != nil:
		writeError(w, err)
	case reply == nil:
		writeText(w, http.StatusOK, "OK")
	default:
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(reply) // the client may have gone
	}
}

func keys[V any](m map[string]V) string { return strings.Join(slices.Sorted(maps.Keys(m)), ", ") }

func writeText(w http.ResponseWriter, code int, text string) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	w.WriteHeader(code)
	_, _ = io.WriteString(w, text) // the client may have gone
}

func writeError(w http.ResponseWriter, err error) {
	if special, ok := errors.AsType[*runtime.HTTPStatusError](err); ok {
		writeText(w, special.HTTPStatus, badInput+special.Err.Error())
		return
	}
	problem := status.Convert(rpc.Status(err))
	text := problem.Message()
	switch problem.Code() {
	case codes.InvalidArgument, codes.AlreadyExists:
		text = badInput + text
	case codes.ResourceExhausted, codes.Unavailable:
		w.Header().Set("Retry-After", "1")
	}
	writeText(w, runtime.HTTPStatusFromCode(problem.Code()), text)
}

// read parses a request's body, as parseFields does.
func read(w http.ResponseWriter, r *http.Request, wrapper string, known ...string) (*fields, error) {
	body, err := rest.ReadBody(w, r)
	if err != nil {
		return nil, err
	}
	return parseFields(body, wrapper, known...)
}

// readName returns what a DELETE names, as parseName does.
func readName(w http.ResponseWriter, r *http.Request, field string) (string, error) {
	body, err := rest.ReadBody(w, r)
	if err != nil {
		return "", err
	}
	return parseName(body, r.URL.Query(), field)
}

// renamed puts this API's names into an error from the node's own. names are
// theirs and ours in turn.
func renamed(err error, names ...string) error {
	problem := status.Convert(err)
	for pair := range slices.Chunk(names, 2) {
		if reason, ok := strings.CutPrefix(problem.Message(), pair[0]+": "); ok {
			return status.Error(problem.Code(), pair[1]+": "+reason)
		}
	}
	return err
}

func (s *server) speaksFlood() bool { return s.protocol.Name == "flood" }

func (s *server) self(ctx context.Context) (*larchv1.Node, error) {
	return s.routed.GetNode(ctx, &larchv1.GetNodeRequest{})
}

// destination returns an address, mesh.Broadcast or a group, in its one spelling.
func (s *server) destination(text string) (string, error) {
	if address, _ := mesh.Hex16.Parse(text); address == everyone {
		return mesh.Broadcast, nil
	}
	to, err := s.protocol.Addresses.ParseDestination(text)
	if err != nil {
		return "", invalid("destination", "%v", err)
	}
	return to, nil
}

func isNode(to string) bool { return to != mesh.Broadcast && !strings.HasPrefix(to, mesh.GroupPrefix) }
