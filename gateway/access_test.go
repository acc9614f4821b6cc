package gateway

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/gateway/internal/access"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

// mountPages stands in for a console, and for a GET that changes something.
func mountPages(s *server) error {
	done := http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})
	s.handle("GET /page", access.Public, done)
	s.handle("GET /clear", access.Write, done)
	return nil
}

func TestLoopbackRefusesOtherSitesAndHosts(t *testing.T) {
	t.Parallel()
	f := startWith(t, mountPages)
	link := []string{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document"}
	for _, c := range []struct {
		name, method, path string
		headers            []string
		code               int
	}{
		{"curl", "POST", "/v1/messages", nil, 200},
		{"localhost", "GET", "/v1/node", []string{"Host", "LocalHost:1"}, 200},
		{"IPv6 loopback", "GET", "/v1/node", []string{"Host", "[::1]"}, 200},
		{"own page", "POST", "/v1/messages", []string{"Origin", f.URL}, 200},
		{"link to a page", "GET", "/page", link, 200},
		{"foreign host", "GET", "/v1/node", []string{"Host", "other.example"}, 403},
		{"foreign host that starts well", "GET", "/healthz", []string{"Host", "127.0.0.1.other.example"}, 403},
		{"other origin", "POST", "/v1/messages", []string{"Origin", "http://other.example"}, 403},
		{"other port", "POST", "/v1/messages", []string{"Origin", "http://127.0.0.1:1"}, 403},
		{"sandboxed page", "POST", "/v1/messages", []string{"Origin", "null"}, 403},
		{"cross-site stream", "GET", "/v1/events", []string{"Sec-Fetch-Site", "cross-site"}, 403},
		{"same site", "GET", "/v1/messages", []string{"Sec-Fetch-Site", "same-site"}, 403},
		{"link to a change", "GET", "/clear", link, 403},
		{"image in an old browser", "GET", "/clear", []string{"Referer", "http://other.example/"}, 403},
		{"framed page", "GET", "/page", []string{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "iframe"}, 403},
	} {
		t.Run(c.name, func(t *testing.T) { f.do(c.method, c.path, hello, c.headers...).want(t, c.code) })
	}
	_, err := larchv1.NewNodeServiceClient(f.dial(grpc.WithAuthority("other.example"))).GetNode(t.Context(), &larchv1.GetNodeRequest{})
	wantCode(t, err, codes.PermissionDenied)
	if _, err := os.Stat(TokensIn(f.env.DataDir).FirstPath()); err == nil || f.TokenRequired {
		t.Error("a token was made on loopback")
	}
}

type boundTo struct {
	net.Listener
	ip string
}

func (b boundTo) Addr() net.Addr { return &net.TCPAddr{IP: net.ParseIP(b.ip)} }

func TestOnlyLoopbackGoesWithoutAToken(t *testing.T) {
	for ip, want := range map[string]bool{"127.0.0.1": false, "::1": false, "0.0.0.0": true, "::": true, "192.0.2.1": true} {
		p := ports{http: boundTo{ip: ip}, grpc: boundTo{ip: ip}}
		if p.exposed() != want {
			t.Errorf("bound to %s: exposed is %v", ip, !want)
		}
	}
}

func (f *fixture) tokens() (admin, reader string) {
	admin, err := TokensIn(f.env.DataDir).First()
	must(f.t, err)
	reader, err = TokensIn(f.env.DataDir).Create("reader", true)
	must(f.t, err)
	return admin, reader
}

func as(ctx context.Context, token string) context.Context {
	return metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+token)
}

func wantCode(t *testing.T, err error, want codes.Code) {
	t.Helper()
	if status.Code(err) != want {
		t.Errorf("got %v, want %v", err, want)
	}
}

func TestTokensAndTheirRights(t *testing.T) {
	t.Parallel()
	f := startWith(t, mountPages, "--require-token")
	admin, reader := f.tokens()
	for _, c := range []struct {
		method, path        string
		none, reader, admin int
	}{
		{"GET", "/healthz", 200, 200, 200},
		{"GET", "/readyz", 200, 200, 200},
		{"GET", "/page", 200, 200, 200},
		{"GET", "/v1/messages", 401, 200, 200},
		{"GET", "/v1/contacts.csv", 401, 200, 200},
		{"GET", "/metrics", 401, 200, 200},
		{"GET", "/v1/events?cursor=x", 401, 400, 400},
		{"POST", "/v1/estimate", 401, 200, 200},
		{"POST", "/v1/messages", 401, 403, 200},
		{"POST", "/v1/contacts:import", 401, 403, 400},
		{"GET", "/clear", 401, 403, 200},
	} {
		t.Run(c.method+c.path, func(t *testing.T) {
			f.do(c.method, c.path, hello).want(t, c.none)
			f.do(c.method, c.path, hello, "Authorization", "Bearer "+reader).want(t, c.reader)
			f.do(c.method, c.path, hello, "Authorization", "bearer "+admin, "Host", "mast.example").want(t, c.admin)
		})
	}
	f.do("GET", "/v1/node", "", "Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte("any:"+reader))).want(t, 200)

	client := larchv1.NewMessageServiceClient(f.dial())
	request := &larchv1.SendMessageRequest{To: "1", Body: &larchv1.SendMessageRequest_Text{}}
	for token, want := range map[string]codes.Code{"": codes.Unauthenticated, f.env.Secret: codes.Unauthenticated, reader: codes.PermissionDenied, admin: codes.OK} {
		_, err := client.SendMessage(as(t.Context(), token), request)
		wantCode(t, err, want)
	}
	stream, err := client.StreamEvents(t.Context(), &larchv1.StreamEventsRequest{Cursor: "0"})
	must(t, err)
	_, err = stream.Recv()
	wantCode(t, err, codes.Unauthenticated)

	if log := f.log.String(); strings.Contains(log, admin) || strings.Contains(log, f.env.Secret) || !strings.Contains(log, "larch token show") {
		t.Errorf("the log must say where the token is, and hold no secret:\n%s", log)
	}
}

func TestRevokingEndsStreams(t *testing.T) {
	t.Parallel()
	f := start(t, "--require-token")
	_, reader := f.tokens()
	next := f.follow("/v1/events", "Authorization", "Bearer "+reader)
	stream, err := larchv1.NewMessageServiceClient(f.dial()).StreamEvents(as(t.Context(), reader), &larchv1.StreamEventsRequest{})
	must(t, err)
	_, err = stream.Header()
	must(t, err)

	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	reflection, err := grpc_reflection_v1.NewServerReflectionClient(f.dial()).ServerReflectionInfo(as(ctx, reader))
	must(t, err)
	must(t, reflection.Send(&grpc_reflection_v1.ServerReflectionRequest{MessageRequest: &grpc_reflection_v1.ServerReflectionRequest_ListServices{}}))
	_, err = reflection.Recv()
	must(t, err)

	must(t, TokensIn(f.env.DataDir).Revoke("reader"))
	f.do("GET", "/v1/node", "", "Authorization", "Bearer "+reader).want(t, 401, "revoked")
	if next("event: error"); !strings.Contains(next("data: "), "revoked") {
		t.Error("the stream does not say why it ended")
	}
	_, err = stream.Recv()
	wantCode(t, err, codes.Unauthenticated)
	_, err = reflection.Recv()
	wantCode(t, err, codes.Canceled)
}

func TestDamagedTokensLetNobodyIn(t *testing.T) {
	t.Parallel()
	f := start(t, "--require-token")
	admin, _ := f.tokens()
	next := f.follow("/v1/events", "Authorization", "Bearer "+admin)
	must(t, os.WriteFile(filepath.Join(f.env.DataDir, "tokens.json"), []byte("{"), 0o600))
	f.do("GET", "/v1/node", "", "Authorization", "Bearer "+admin).want(t, 503, "cannot read its tokens")
	if cause := next("data: "); !strings.Contains(cause, "cannot read its tokens") {
		t.Errorf("the stream ended with %s", cause)
	}
}

func TestABrowserSignsInWithACookie(t *testing.T) {
	t.Parallel()
	f := startWith(t, mountPages, "--require-token")
	admin, _ := f.tokens()
	f.do("GET", "/v1/session", "").want(t, 401)
	f.do("POST", "/v1/session", `{"token": "wrong"}`).want(t, 401)
	f.do("POST", "/v1/session", strings.Repeat(" ", 5000)).want(t, 413, "4096 bytes")
	proxied := f.do("POST", "/v1/session", `{"token": "`+admin+`"}`, "Host", "mast.example", "Origin", "https://mast.example").want(t, 200)
	if cookie := proxied.header.Get("Set-Cookie"); !strings.Contains(cookie, "; Secure") {
		t.Errorf("behind a proxy with TLS: %s", cookie)
	}
	signedIn := f.do("POST", "/v1/session", `{"token": "`+admin+`"}`).want(t, 200, `"tokenName": "admin"`, `"readOnly": false`)
	cookie, err := http.ParseSetCookie(signedIn.header.Get("Set-Cookie"))
	if err != nil || !cookie.HttpOnly || cookie.Secure || cookie.SameSite != http.SameSiteStrictMode {
		t.Fatalf("cookie %v, %v", cookie, err)
	}
	jar := cookie.Name + "=" + cookie.Value
	f.follow("/v1/events", "Cookie", jar)(": open")
	f.do("POST", "/v1/messages", hello, "Cookie", jar, "Origin", f.URL).want(t, 200)
	f.do("POST", "/v1/messages", hello, "Cookie", jar, "Origin", "http://other.example").want(t, 403)
	f.do("GET", "/clear", "", "Cookie", jar).want(t, 403)
	f.do("GET", "/clear", "", "Cookie", jar, "Referer", f.URL+"/").want(t, 200)
	if out := f.do("DELETE", "/v1/session", "", "Cookie", jar).header.Get("Set-Cookie"); !strings.Contains(out, "Max-Age=0") {
		t.Errorf("signing out sets %q", out)
	}
}

func TestWrongTokensAreLimited(t *testing.T) {
	t.Parallel()
	f := start(t, "--require-token")
	admin, _ := f.tokens()
	f.do("GET", "/v1/node", "", "Authorization", "Bearer "+admin).want(t, 200)
	guesses := 0
	for guesses < 100 && f.do("GET", "/v1/node", "", "Authorization", "Bearer guess").code == http.StatusUnauthorized {
		guesses++
	}
	if guesses < 10 || guesses > 20 {
		t.Errorf("%d guesses were answered, want about 10", guesses)
	}
	f.do("GET", "/v1/node", "", "Authorization", "Bearer "+admin).want(t, 200)
}

func TestARevokedTokenDoesNotKeepOutItsReplacement(t *testing.T) {
	t.Parallel()
	f := start(t, "--require-token")
	admin, reader := f.tokens()
	f.do("GET", "/v1/contacts", "", "Authorization", "Bearer "+reader).want(t, 200)
	must(t, TokensIn(f.env.DataDir).Revoke("reader"))
	for range 20 {
		f.do("GET", "/v1/contacts", "", "Authorization", "Bearer "+reader).want(t, 401)
	}
	f.do("GET", "/v1/contacts", "", "Authorization", "Bearer "+admin).want(t, 200)
}

func TestRatesAndFollowersAreLimited(t *testing.T) {
	t.Parallel()
	f := start(t, "--write-rate=1", "--max-followers=1")
	var refused answer
	for i := 0; i < 100 && refused.code != http.StatusTooManyRequests; i++ {
		refused = f.do("POST", "/v1/messages", hello)
	}
	if refused.want(t, 429, "1 writes a second"); refused.header.Get("Retry-After") == "" {
		t.Error("no Retry-After")
	}
	f.do("GET", "/v1/node", "").want(t, 200)
	f.follow("/v1/events")
	f.do("GET", "/v1/events", "").want(t, 429, "--max-followers")
}

func TestTLSOnBothPorts(t *testing.T) {
	t.Parallel()
	f := start(t, "--tls")
	certificate, err := os.ReadFile(f.Certificate)
	must(t, err)
	trust := &tls.Config{RootCAs: x509.NewCertPool()}
	trust.RootCAs.AppendCertsFromPEM(certificate)
	f.stop()
	// The pair made at first start also stands in for an operator's own.
	f.startGateway(nil, "--tls-cert", f.Certificate, "--tls-key", filepath.Join(f.env.DataDir, "gateway.key"))

	client := &http.Client{Transport: &http.Transport{TLSClientConfig: trust.Clone()}}
	response, err := client.Get(f.URL + "/v1/node")
	must(t, err)
	defer response.Body.Close()
	if body, _ := io.ReadAll(response.Body); response.TLS == nil || !strings.Contains(string(body), "c0d3f00d") {
		t.Errorf("over TLS: %s", body)
	}
	_, err = larchv1.NewNodeServiceClient(f.dial(grpc.WithTransportCredentials(credentials.NewTLS(trust)))).GetNode(t.Context(), &larchv1.GetNodeRequest{})
	must(t, err)
	_, err = larchv1.NewNodeServiceClient(f.dial()).GetNode(t.Context(), &larchv1.GetNodeRequest{})
	wantCode(t, err, codes.Unavailable)
}

func TestAStrangerCannotHoldCallsOpen(t *testing.T) {
	t.Parallel()
	conn := start(t, "--require-token").dial()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	withoutRequest := func(method string) error {
		call, err := conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true}, method)
		must(t, err)
		return call.RecvMsg(&larchv1.Message{})
	}
	wantCode(t, withoutRequest(larchv1.MessageService_SendMessage_FullMethodName), codes.Unauthenticated)

	health := grpc_health_v1.NewHealthClient(conn)
	for range 100 {
		_, err := health.Check(ctx, &grpc_health_v1.HealthCheckRequest{})
		must(t, err)
	}
	for range 32 {
		watch, err := health.Watch(ctx, &grpc_health_v1.HealthCheckRequest{})
		must(t, err)
		_, err = watch.Recv()
		must(t, err)
	}
	wantCode(t, withoutRequest(grpc_health_v1.Health_Check_FullMethodName), codes.ResourceExhausted)
	wantCode(t, withoutRequest(grpc_health_v1.Health_Watch_FullMethodName), codes.ResourceExhausted)
}

func TestHeadersChangeNeitherMethodNorCaller(t *testing.T) {
	t.Parallel()
	f := start(t, "--require-token")
	admin, reader := f.tokens()
	form := []string{"Content-Type", "application/x-www-form-urlencoded"}
	f.do("PUT", "/v1/contacts/c0d3f00d", `{"name": "Ridge"}`, "Authorization", "Bearer "+admin).want(t, 200)
	f.do("POST", "/v1/estimate", hello, append(form, "Authorization", "Bearer "+reader, "X-HTTP-Method-Override", "DELETE")...).want(t, 200)
	f.do("POST", "/v1/contacts/c0d3f00d", "", append(form, "Authorization", "Bearer "+admin, "X-HTTP-Method-Override", "DELETE")...).want(t, 405)
	f.do("POST", "/v1/events", "", append(form, "Authorization", "Bearer "+admin)...).want(t, 405)
	f.do("POST", "/v1/messages", hello, "Grpc-Metadata-Authorization", "Bearer "+admin).want(t, 401)
	code := 0
	for i := 0; i < 100 && code != http.StatusTooManyRequests; i++ {
		code = f.do("GET", "/v1/node", "", "Authorization", "Bearer guess", "X-Forwarded-For", "192.0.2."+strconv.Itoa(i)).code
	}
	if code != http.StatusTooManyRequests {
		t.Error("X-Forwarded-For lifts the limit on wrong tokens")
	}
}
