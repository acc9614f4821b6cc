package gateway

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/larchmesh/larch/gateway/internal/api"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const hello = `{"to": "c0d3f00d", "text": "hello"}`

func TestBadRequestsNameFieldAndCause(t *testing.T) {
	t.Parallel()
	f := start(t)
	for _, c := range []struct {
		name, method, path, body string
		code                     int
		field, cause             string
	}{
		{"unknown field", "POST", "/v1/messages", `{"to": "1", "txet": "a"}`, 400, "txet", `did you mean \"text\"`},
		{"nested unknown field", "POST", "/v1/messages", `{"to": "1", "readings": {"values": [{"name": "a"}, {"nane": "b"}]}}`, 400, "readings.values[1].nane", "unknown field"},
		{"invalid UTF-8", "POST", "/v1/messages", "{\"to\": \"1\", \"text\": \"a\xffb\"}", 400, "text", "not valid UTF-8"},
		{"half a surrogate", "POST", "/v1/messages", `{"to": "1", "text": "\ud83d"}`, 400, "text", "not valid UTF-8"},
		{"invalid UTF-8 in a name", "POST", "/v1/messages", "{\"\xff\": 1}", 400, "\uFFFD", "unknown field"},
		{"number for text", "POST", "/v1/messages", `{"to": 4, "text": "a"}`, 400, "to", "text in double quotes"},
		{"bad base64", "POST", "/v1/messages", `{"to": "1", "data": "!"}`, 400, "data", "base64"},
		{"bad duration", "POST", "/v1/messages", `{"to": "1", "text": "a", "deadline": "1h"}`, 400, "deadline", "90s"},
		{"bad enum", "POST", "/v1/messages", `{"to": "1", "text": "a", "priority": "high"}`, 400, "priority", "PRIORITY_HIGH"},
		{"two bodies", "POST", "/v1/messages", `{"to": "1", "text": "a", "data": "YQ=="}`, 400, "text", "not both"},
		{"no body", "POST", "/v1/messages", `{"to": "1"}`, 400, "body", "text, data, readings"},
		{"no destination", "POST", "/v1/messages", `{"text": "a"}`, 400, "to", "required"},
		{"field twice", "POST", "/v1/messages", `{"to": "1", "to": "2", "text": "a"}`, 400, "body", "duplicate field"},
		{"not JSON", "POST", "/v1/messages", `to=1&text=a`, 400, "body", "not JSON"},
		{"trailing text", "POST", "/v1/messages", hello + hello, 400, "body", "not JSON"},
		{"not an object", "POST", "/v1/messages", `null`, 400, "body", "JSON object"},
		{"deep nesting", "POST", "/v1/messages", strings.Repeat("[", 100_000), 400, "body", "nested more than 16"},
		{"long text", "POST", "/v1/messages", `{"to": "1", "text": "` + strings.Repeat("a", 70_000) + `"}`, 400, "text", "65536"},
		{"oversized body", "POST", "/v1/messages", strings.Repeat(" ", 600_000), 413, "body", "524288 bytes"},
		{"query beside a body", "POST", "/v1/messages?port=3", hello, 400, "port", "JSON body"},
		{"unknown parameter", "GET", "/v1/messages?pagesize=3", "", 400, "pagesize", `did you mean \"pageSize\"`},
		{"bad parameter", "GET", "/v1/messages?pageSize=many", "", 400, "pageSize", "whole number"},
		{"parameter twice", "GET", "/v1/messages?peer=1&peer=2", "", 400, "peer", "2 times"},
		{"parameter out of range", "GET", "/v1/messages?pageSize=-1", "", 400, "page_size", "0"},
		{"invalid UTF-8 in a parameter", "GET", "/v1/messages?peer=%ff", "", 400, "peer", "UTF-8"},
		{"invalid UTF-8 in a path", "GET", "/v1/messages/%ff", "", 400, "id", "UTF-8"},
		{"unknown stream parameter", "GET", "/v1/events?cursr=0", "", 400, "cursr", "cursor"},
		{"bad cursor", "GET", "/v1/events?cursor=x", "", 400, "cursor", "not one of this node's"},
		{"bad address", "PUT", "/v1/contacts/xyz", `{"name": "a"}`, 400, "address", "8 hex digits"},
		{"wrong method", "DELETE", "/v1/messages", "", 405, "", "POST or GET"},
		{"wrong method beside the API", "POST", "/healthz", "", 405, "", "takes GET"},
		{"unknown route", "GET", "/v1/mesages", "", 404, "", "did you mean /v1/messages"},
		{"escaped slash", "GET", "/v1/radio%2Fframes%2Fstream", "", 404, "", "no route"},
		{"what the protocol lacks", "GET", "/v1/directory", "", 400, "", "tree has one"},
		{"no virtual air", "GET", "/v1/ether", "", 404, "", "not on virtual air"},
	} {
		t.Run(c.name, func(t *testing.T) {
			a := f.do(c.method, c.path, c.body).want(t, c.code, c.cause)
			if c.field != "" {
				a.want(t, c.code, `"field": "`+c.field+`"`)
			}
			if !json.Valid([]byte(a.body)) || (c.code == 405) != (a.header.Get("Allow") != "") {
				t.Errorf("body %q with Allow %q", a.body, a.header.Get("Allow"))
			}
		})
	}
	if messages, _, _ := f.backend.snapshot(); len(messages) != 0 {
		t.Errorf("%d bad requests were passed on", len(messages))
	}
}

func TestOversizedBodyOfUnknownLength(t *testing.T) {
	t.Parallel()
	response, err := http.Post(start(t).URL+"/v1/messages", "", io.MultiReader(strings.NewReader(strings.Repeat(" ", 600_000))))
	must(t, err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusRequestEntityTooLarge {
		t.Error(response.Status)
	}
}

func TestRequestsAsCurlSendsThem(t *testing.T) {
	t.Parallel()
	f := start(t)
	f.do("POST", "/v1/messages", "\uFEFF"+hello, "Content-Type", "application/x-www-form-urlencoded").want(t, 200, `"text": "hello"`)
	f.do("POST", "/v1/messages", `{"to": "1", "text": "`+strings.Repeat(`[\"`, 50)+`"}`).want(t, 200)
	f.do("GET", "/v1/messages?pageSize=&pageToken=", "").want(t, 200, `"nextPageToken": ""`, "hello")
	f.do("GET", "/v1/contacts", "").want(t, 200, `"contacts": []`)
	f.do("GET", "/openapi.json", "").want(t, 200, `"/v1/messages"`)
	f.do("GET", "/v1/contacts%3Aexport", "").want(t, 200, "address,name")
	f.do("PUT", "/v1/contacts/c0%3ad3%3af0%3a0d", `{"name": "a"}`).want(t, 200, "c0d3f00d")
}

func TestBadGRPCRequestsAreInvalidArguments(t *testing.T) {
	t.Parallel()
	conn := start(t).dial()
	field := func(number protowire.Number, value string) []byte {
		return protowire.AppendString(protowire.AppendTag(nil, number, protowire.BytesType), value)
	}
	for want, wire := range map[string][]byte{
		"text: not valid UTF-8":                 append(field(1, "1"), field(2, "a\xff")...),
		"readings.values.name: not valid UTF-8": field(4, string(field(1, string(field(1, "\xff"))))),
		"99: SendMessageRequest has no field":   field(99, ""),
		"to: value is required":                 field(2, "a"),
	} {
		raw := &emptypb.Empty{}
		raw.ProtoReflect().SetUnknown(wire)
		problem := status.Convert(conn.Invoke(t.Context(), larchv1.MessageService_SendMessage_FullMethodName, raw, &larchv1.Message{}))
		if problem.Code() != codes.InvalidArgument || !strings.HasPrefix(problem.Message(), want) || len(problem.Details()) != 1 {
			t.Errorf("got %v, want %q with its field", problem, want)
		}
	}
}

func TestGRPCHasHealthAndShowsOnlyPublicServices(t *testing.T) {
	t.Parallel()
	conn := start(t).dial()
	health, err := grpc_health_v1.NewHealthClient(conn).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{})
	if health.GetStatus() != grpc_health_v1.HealthCheckResponse_SERVING {
		t.Errorf("health: %v, %v", health, err)
	}
	stream, err := grpc_reflection_v1.NewServerReflectionClient(conn).ServerReflectionInfo(t.Context())
	must(t, err)
	must(t, stream.Send(&grpc_reflection_v1.ServerReflectionRequest{MessageRequest: &grpc_reflection_v1.ServerReflectionRequest_ListServices{}}))
	reply, err := stream.Recv()
	must(t, err)
	var names []string
	for _, service := range reply.GetListServicesResponse().GetService() {
		names = append(names, service.GetName())
	}
	if !slices.Contains(names, "larch.v1.MessageService") || slices.Contains(names, "larch.v1.RoutedService") {
		t.Errorf("services: %v", names)
	}
}

// A route that OpenAPI describes, but that no one has published, would be a 404.
func TestEveryDescribedRouteIsServed(t *testing.T) {
	t.Parallel()
	var routes []string
	f := startWith(t, func(s *server) error {
		for _, m := range s.api.Methods() {
			routes = append(routes, m.Verb+" "+m.Path)
		}
		return nil
	})
	var document struct {
		Paths map[string]map[string]json.RawMessage
	}
	must(t, json.Unmarshal([]byte(f.do("GET", "/openapi.json", "").body), &document))
	for path, verbs := range document.Paths {
		for verb := range verbs {
			if route := strings.ToUpper(verb) + " " + path; !slices.Contains(routes, route) {
				t.Errorf("%s is described but not served", route)
			}
		}
	}
}

func TestAServiceThatIsAwayIsNamed(t *testing.T) {
	t.Parallel()
	f := start(t)
	f.do("GET", "/v1/mac", "").want(t, 503, "syncd is not running")
	f.do("GET", "/v1/node", "").want(t, 200, `"name": "routed", "serving": true`, `"name": "syncd", "serving": false`)
	f.do("GET", "/readyz", "").want(t, 200)
	f.do("GET", "/metrics", "").want(t, 200, `larch_service_up{service="syncd"} 0`, "larch_neighbors 3", `larch_radio_events_total{event="heard"} 7`)

	f.stopBackend()
	f.do("POST", "/v1/messages", hello).want(t, 503, "routed")
	f.do("GET", "/v1/events", "").want(t, 503, "routed")
	f.do("GET", "/readyz", "").want(t, 503, "routed")
	f.do("GET", "/healthz", "").want(t, 200)
	f.do("GET", "/v1/contacts", "").want(t, 200)
}

func TestFramesAreExplained(t *testing.T) {
	t.Parallel()
	f := start(t)
	f.do("GET", "/v1/radio/frames", "").want(t, 200, "\"kind\": \"text\", \"summary\": \"hi\uFFFD\"", `"kind": "beacon"`, "not a plain frame")
	next := f.follow("/v1/radio/frames/stream")
	f.backend.add("")
	if frame := next("data: "); !strings.Contains(frame, `"live"`) {
		t.Errorf("streamed frame: %s", frame)
	}
}

func TestEventsResume(t *testing.T) {
	t.Parallel()
	f := start(t)
	f.backend.add("before")
	next := f.follow("/v1/events")
	if id := next("id: "); id != "1" {
		t.Errorf("the stream starts at %q, want 1", id)
	}
	f.backend.add("after")
	if id, data := next("id: "), next("data: "); id != "2" || !strings.Contains(data, "after") {
		t.Errorf("first event: %s %s", id, data)
	}
	// As a browser reconnects: the same URL, and the header wins.
	if data := f.follow("/v1/events?cursor=0", "Last-Event-ID", "1")("data: "); !strings.Contains(data, "after") {
		t.Errorf("resumed at %s", data)
	}

	f.stopBackend()
	next(": waiting: routed")
	late := f.follow("/v1/events", "Last-Event-ID", "2")
	f.backend.add("meanwhile")
	f.startBackend()
	for _, follower := range []func(string) string{next, late} {
		if data := follower("data: "); !strings.Contains(data, "meanwhile") {
			t.Errorf("after the outage: %s", data)
		}
	}
}

func TestAHundredFollowersOverEachTransport(t *testing.T) {
	t.Parallel()
	f := start(t)
	client := larchv1.NewMessageServiceClient(f.dial())
	var followers []func() string
	for range 100 {
		next := f.follow("/v1/events")
		stream, err := client.StreamEvents(t.Context(), &larchv1.StreamEventsRequest{})
		must(t, err)
		_, err = stream.Header()
		must(t, err)
		followers = append(followers, func() string { return next("data: ") }, func() string {
			event, err := stream.Recv()
			must(t, err)
			return event.GetMessage().GetText()
		})
	}
	f.backend.add("for all")
	for i, next := range followers {
		if got := next(); !strings.Contains(got, "for all") {
			t.Fatalf("follower %d got %q", i, got)
		}
	}
}

func TestTheCallersTraceGoesOnButNotItsToken(t *testing.T) {
	t.Parallel()
	const parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
	f := start(t)
	check := func(transport string) {
		_, _, got := f.backend.snapshot()
		if !slices.Equal(got["traceparent"], []string{parent}) || !slices.Equal(got["authorization"], []string{"Bearer " + f.env.Secret}) {
			t.Errorf("over %s routed got %v", transport, got)
		}
	}
	f.do("POST", "/v1/messages", hello, "Traceparent", parent, "Authorization", "Bearer mine").want(t, 200)
	check("REST")
	ctx := metadata.AppendToOutgoingContext(t.Context(), "traceparent", parent, "authorization", "Bearer mine")
	_, err := larchv1.NewMessageServiceClient(f.dial()).SendMessage(ctx, &larchv1.SendMessageRequest{To: "1", Body: &larchv1.SendMessageRequest_Text{}})
	must(t, err)
	check("gRPC")
}

func TestContactsOutlastARestart(t *testing.T) {
	t.Parallel()
	f := start(t)
	f.do("PUT", "/v1/contacts/0xC0:D3:F0:0D", `{"name": " Ridge "}`).want(t, 200, `"address": "c0d3f00d"`)
	f.do("POST", "/v1/contacts:import", "Name;Address\r\nM\xfchle;00000002\r\n").want(t, 200, `"imported": 1`)
	f.do("POST", "/v1/contacts:import", `{"csv": "YWRkcmVzcyxuYW1lCjAwMDAwMDAzLGM="}`).want(t, 200, `"imported": 1`)
	f.do("DELETE", "/v1/contacts/00000003", "").want(t, 200)
	f.do("DELETE", "/v1/contacts/00000003", "").want(t, 404)
	f.stop()
	f.startGateway(nil)
	if got := f.do("GET", "/v1/contacts.csv", "").body; got != "\uFEFFaddress,name,sensor\n0x00000002,Mühle,false\nc0d3f00d,Ridge,false\n" {
		t.Errorf("export: %q", got)
	}
	if stored, err := ReadEndpoints(f.env.DataDir); stored != f.Endpoints {
		t.Errorf("stored endpoints %+v, %v; want %+v", stored, err, f.Endpoints)
	}
}

func TestSettingsThatCannotWork(t *testing.T) {
	t.Parallel()
	f := start(t)
	_, taken, _ := strings.Cut(f.GRPC, ":")
	for want, args := range map[string][]string{
		"port " + taken + " is taken": {"--grpc-port", taken},
		"has a port":                  {"--listen", "127.0.0.1:80"},
		"outside 0 to 65535":          {"--port", "70000"},
		"give both":                   {"--tls-cert", "cert.pem"},
		"no such file":                {"--tls-cert", "absent.pem", "--tls-key", "absent.key"},
	} {
		if err := Run(t.Context(), f.env, settingsOf(t, args...)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want %q", args, err, want)
		}
	}
}

func TestAPanicFailsOnlyItsRequest(t *testing.T) {
	t.Parallel()
	f := startWith(t, func(s *server) error {
		api.Amend(s.api, larchv1.MessageService_ListMessages_FullMethodName, func(*larchv1.ListMessagesResponse) { panic("a bug") })
		api.Prepare(s.api, larchv1.MessageService_StreamEvents_FullMethodName, func(context.Context, *larchv1.StreamEventsRequest) error { panic("a bug") })
		return nil
	})
	f.do("GET", "/v1/messages", "").want(t, 500, "its log")
	f.do("GET", "/v1/events", "").want(t, 500, "its log")
	client := larchv1.NewMessageServiceClient(f.dial())
	_, err := client.ListMessages(t.Context(), &larchv1.ListMessagesRequest{})
	wantCode(t, err, codes.Internal)
	stream, err := client.StreamEvents(t.Context(), &larchv1.StreamEventsRequest{})
	must(t, err)
	_, err = stream.Recv()
	wantCode(t, err, codes.Internal)
	if log := f.log.String(); strings.Count(log, `panic="a bug"`) != 4 {
		t.Errorf("the log has:\n%s", log)
	}
}

func TestAStopTellsCallersToTryAgain(t *testing.T) {
	t.Parallel()
	for _, route := range [][3]string{{"GET", "/v1/topology", ""}, {"POST", "/v1/messages", hello}} {
		called := make(chan struct{})
		wait := func(ctx context.Context) error {
			close(called)
			<-ctx.Done()
			return ctx.Err()
		}
		f := startWith(t, func(s *server) error {
			api.Handle(s.api, larchv1.NodeService_GetTopology_FullMethodName, func(ctx context.Context, _ *larchv1.GetTopologyRequest) (*larchv1.Topology, error) {
				return nil, wait(ctx)
			})
			api.Handle(s.api, larchv1.MessageService_SendMessage_FullMethodName, func(ctx context.Context, _ *larchv1.SendMessageRequest) (*larchv1.Message, error) {
				return nil, wait(ctx)
			})
			return nil
		})
		go func() { <-called; f.stop() }()
		f.do(route[0], route[1], route[2]).want(t, 503, "stopping")
	}
}

func BenchmarkRESTRead(b *testing.B) {
	f := start(b, "--read-rate=10000000")
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}}
	b.SetParallelism(8)
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			response, err := client.Get(f.URL + "/v1/node")
			if err != nil || response.StatusCode != http.StatusOK {
				b.Error(response, err)
				return
			}
			_, _ = io.Copy(io.Discard, response.Body)
			response.Body.Close()
		}
	})
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "reads/s")
}
