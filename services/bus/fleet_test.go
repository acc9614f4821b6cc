package bus

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"log/slog"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

const patience = 2 * time.Minute

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting for %s", what)
		}
	}
}

func file(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	must(0, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// startCentre returns a server that takes leaf nodes over TLS, and the way to it.
func startCentre(t *testing.T, adjust func(*server.Options)) (*server.Server, Uplink) {
	web := httptest.NewTLSServer(nil) // for its certificate
	web.Close()
	pair := web.TLS.Certificates[0]
	options := &server.Options{Host: "127.0.0.1", Port: -1, NoSigs: true, AuthTimeout: 60, LeafNode: server.LeafNodeOpts{
		Host: "127.0.0.1", Port: -1, TLSTimeout: 60, AuthTimeout: 60,
		TLSConfig: &tls.Config{Certificates: []tls.Certificate{pair}, ClientAuth: tls.RequireAnyClientCert},
	}}
	adjust(options)
	centre := must(server.NewServer(options))
	centre.Start()
	t.Cleanup(centre.Shutdown)
	if !centre.ReadyForConnections(patience) {
		t.Fatal("the centre did not start")
	}
	cert := file(t, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]})))
	key := file(t, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(pair.PrivateKey))})))
	return centre, Uplink{URLs: "127.0.0.1:" + strconv.Itoa(must(centre.Varz(nil)).LeafNode.Port), CA: cert, Cert: cert, Key: key}
}

func withPassword(options *server.Options) {
	options.LeafNode.Username, options.LeafNode.Password = "ridge", "p@ss:wörd"
}

type logText struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logText) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(line)
}

func (l *logText) has(words string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Contains(l.text.String(), words)
}

func startLeaf(t *testing.T, uplink Uplink) (*Server, *logText) {
	log := &logText{}
	leaf := must(StartServer(ServerConfig{Listen: "127.0.0.1:0", Secret: "right", Uplink: uplink,
		Log: slog.New(slog.NewTextHandler(log, nil))}))
	t.Cleanup(leaf.Close)
	return leaf, log
}

func joinFleet(t *testing.T, leaf *Server, secret string) (*Conn, *nats.Conn) {
	own := must(Connect(Config{URL: leaf.URL(), Node: "ridge", Service: "radiod", Secret: secret, Log: quiet, Fleet: true}))
	t.Cleanup(own.Close)
	fleet := must(own.JoinFleet())
	t.Cleanup(fleet.Close)
	return own, fleet
}

func TestCentreNeitherSeesNorInjectsTheNodesEvents(t *testing.T) {
	t.Parallel()
	centre, uplink := startCentre(t, withPassword)
	uplink.Credentials = file(t, "ridge:p@ss:wörd\n")
	leaf, _ := startLeaf(t, uplink)
	own, fleet := joinFleet(t, leaf, "right")
	office := must(nats.Connect(centre.ClientURL(), nats.NoEcho(), nats.Timeout(patience)))
	defer office.Close()
	eventually(t, "the bus", func() bool { return own.Connected() && fleet.IsConnected() })
	must(fleet.Subscribe("fleet.ridge.echo", func(m *nats.Msg) { _ = m.Respond(m.Data) }))
	echo := func() bool { _, err := office.Request("fleet.ridge.echo", nil, time.Second); return err == nil }
	eventually(t, "the uplink", echo)
	texts, seen := follow(t, own), must(office.SubscribeSync(">"))
	must(0, own.NATS().Flush())

	forged := must(proto.Marshal(wrapperspb.String("forged")))
	must(0, office.Publish("larch.ridge.radiod.heard", forged))
	must(0, office.PublishRequest("fleet.ridge.echo", "larch.ridge.radiod.heard", forged))
	eventually(t, "both to have passed", echo)
	if got := first(t, own, "private", texts); got != "private" {
		t.Errorf("the node heard %q", got)
	}
	must(0, fleet.Publish("fleet.ridge.last", nil))
	for message := (&nats.Msg{}); message.Subject != "fleet.ridge.last"; {
		if message = must(seen.NextMsg(patience)); strings.Contains(string(message.Data), "private") {
			t.Errorf("the centre saw %s", message.Subject)
		}
	}
	for _, subject := range must(centre.Leafz(&server.LeafzOptions{Subscriptions: true})).Leafs[0].Subs {
		if !strings.HasPrefix(subject, "fleet.ridge.") && !strings.HasPrefix(subject, "$LDS.") { // the loop detector
			t.Errorf("the centre can reach %s", subject)
		}
	}

	if own, fleet := joinFleet(t, leaf, "wrong"); own.Connected() || fleet.IsConnected() {
		t.Error("a wrong secret was let in")
	}
	if _, fleet := joinFleet(t, serve(t, "127.0.0.1:0"), "right"); fleet.IsConnected() {
		t.Error("a bus with no uplink took a fleet's connection for one of the node's")
	}
}

func TestEachKindOfLogin(t *testing.T) {
	t.Parallel()
	operator, account, user := must(nkeys.CreateOperator()), must(nkeys.CreateAccount()), must(nkeys.CreateUser())
	seed := must(user.Seed())
	creds := string(must(jwt.FormatUserConfig(must(jwt.NewUserClaims(must(user.PublicKey())).Encode(account)), seed)))
	withOperator := func(options *server.Options) {
		resolver := &server.MemAccResolver{}
		must(0, resolver.Store(must(account.PublicKey()), must(jwt.NewAccountClaims(must(account.PublicKey())).Encode(operator))))
		options.TrustedKeys, options.AccountResolver = []string{must(operator.PublicKey())}, resolver
	}
	for name, test := range map[string]struct {
		centre  func(*server.Options)
		login   string
		adjust  func(*Uplink)
		refusal string
	}{
		"password from Notepad": {centre: withPassword, login: "\uFEFFridge:p@ss:wörd\r\n"},
		"seed":                  {centre: func(o *server.Options) { o.LeafNode.Nkey = must(user.PublicKey()) }, login: string(seed)},
		"creds":                 {centre: withOperator, login: strings.ReplaceAll(creds, "\n", "\r\n")},
		"plaintext": {centre: func(o *server.Options) { withPassword(o); o.LeafNode.TLSConfig = nil }, login: "ridge:p@ss:wörd",
			adjust: func(u *Uplink) { *u = Uplink{URLs: u.URLs, Plaintext: true} }},
		"wrong password":     {centre: withPassword, login: "ridge:p@ss", refusal: "Authorization Violation"},
		"unknown authority":  {centre: withPassword, login: "ridge:p@ss:wörd", adjust: func(u *Uplink) { u.CA = "" }, refusal: "unknown authority"},
		"centre without TLS": {centre: func(o *server.Options) { withPassword(o); o.LeafNode.TLSConfig = nil }, login: "ridge:p@ss:wörd", refusal: "TLS Handshake Failure"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			centre, uplink := startCentre(t, test.centre)
			if test.adjust != nil {
				test.adjust(&uplink)
			}
			uplink.Credentials = file(t, test.login)
			_, log := startLeaf(t, uplink)
			if test.refusal == "" {
				eventually(t, "the uplink", func() bool { return centre.NumLeafNodes() == 1 })
			} else if eventually(t, test.refusal, func() bool { return log.has(test.refusal) }); centre.NumLeafNodes() != 0 {
				t.Error("it joined")
			}
			if log.has("p@ss") || log.has("p%40ss") || log.has(string(seed)) {
				t.Error("the secret was logged")
			}
		})
	}
}

func TestBadUplinksAreExplained(t *testing.T) {
	junk := file(t, "hunter2")
	for want, uplink := range map[string]Uplink{
		"no --fleet-url":           {Credentials: junk},
		"no user or password":      {URLs: "tls://ridge:hunter2@centre"},
		"not HOST or HOST:PORT":    {URLs: "centre, https://centre"},
		"outside 1 to 65535":       {URLs: "centre:70000"},
		"no address":               {URLs: ","},
		"asks for TLS":             {URLs: "tls://centre", Plaintext: true},
		"leaves no use":            {URLs: "centre", Plaintext: true, CA: junk},
		"go together":              {URLs: "centre", Cert: junk},
		"no PEM certificate":       {URLs: "centre", CA: junk},
		"--fleet-key: tls":         {URLs: "centre", Cert: junk, Key: junk},
		"one line USER:PASSWORD":   {URLs: "centre", Credentials: junk},
		"--fleet-credentials: ":    {URLs: "centre", Credentials: junk + "-missing"},
		"neither NATS credentials": {URLs: "centre", Credentials: file(t, "ridge:\n")},
	} {
		if err := uplink.Check(); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	urls := must(parseURLs("a, tls://b:1/ nats://[::1]", false))
	if len(urls) != 3 || urls[0].Host != "a:7422" || urls[1].Host != "b:1" || urls[2].Host != "[::1]:7422" {
		t.Errorf("got %v", urls)
	}
}

func FuzzUplinkSettings(f *testing.F) {
	f.Add("tls://a:1,b")
	f.Add("-----BEGIN NATS USER JWT-----\nx\n------END NATS USER JWT------\nSU")
	f.Fuzz(func(t *testing.T, text string) {
		urls, _ := parseURLs(text, false)
		for _, address := range urls {
			if address.User != nil {
				t.Errorf("%v has a user", address)
			}
		}
		if l, ok := parseLogin(text); ok && (l.user == nil) == (l.seed == nil) {
			t.Errorf("%+v is not one kind of login", l)
		}
	})
}

func TestNoHandlerOutlastsItsEnd(t *testing.T) {
	t.Parallel()
	for _, closing := range []bool{false, true} {
		conn := join(t, serve(t, "127.0.0.1:0").URL(), "n", "right")
		var running atomic.Int32
		stop := must(Listen(conn, "radiod", "heard", func(context.Context, *wrapperspb.StringValue) {
			running.Add(1)
			defer running.Add(-1)
			time.Sleep(100 * time.Millisecond)
		}))
		eventually(t, "a handler", func() bool {
			conn.Publish(t.Context(), "heard", wrapperspb.String("one"))
			conn.Publish(t.Context(), "heard", wrapperspb.String("two"))
			return running.Load() > 0
		})
		if closing {
			stop = conn.Close
		}
		stop()
		for range 10 {
			if running.Load() != 0 {
				t.Fatalf("a handler runs; the connection is closed: %t", closing)
			}
			time.Sleep(15 * time.Millisecond)
		}
	}
}
