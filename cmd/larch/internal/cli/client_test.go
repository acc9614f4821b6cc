package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
	"github.com/larchmesh/larch/gateway"
)

// A user runs client commands against one node, away from the host's configuration.
type user struct {
	t     *testing.T
	flags []string
	stdin string
}

func userOf(t *testing.T, mesh *nodetest.Mesh, i int) user {
	return user{t: t, flags: []string{"--data", mesh.Node(i).DataDir}}
}

func (u user) with(flags ...string) user { return user{t: u.t, flags: flags} }
func (u user) typing(text string) user   { return user{u.t, u.flags, text} }

func (u user) line(args []string) []string {
	return slices.Concat(args, u.flags, []string{"--config", os.DevNull})
}

// want checks the exit code, and that the output matches. It returns standard output.
func (u user) want(code int, pattern string, args ...string) string {
	u.t.Helper()
	ctx, cancel := context.WithTimeout(u.t.Context(), nodetest.Patience)
	defer cancel()
	var stdout, stderr strings.Builder
	got := Run(ctx, u.line(args), strings.NewReader(u.stdin), &stdout, &stderr)
	if got != code || !regexp.MustCompile(pattern).MatchString(stdout.String()+stderr.String()) {
		u.t.Fatalf("larch %q: exit %d, want %d and %s:\n%s%s", args, got, code, pattern, &stdout, &stderr)
	}
	return stdout.String()
}

// until repeats a command until it succeeds and its output matches.
func (u user) until(pattern string, args ...string) {
	u.t.Helper()
	nodetest.Eventually(u.t, func() error {
		if code, stdout, stderr := larch(u.t, "", u.line(args)...); code != 0 || !regexp.MustCompile(pattern).MatchString(stdout) {
			return fmt.Errorf("larch %q: exit %d, want %s:\n%s%s", args, code, pattern, stdout, stderr)
		}
		return nil
	})
}

// json runs a command with --json, and returns one of its fields as text.
func (u user) json(field string, args ...string) string {
	u.t.Helper()
	var document map[string]any
	nodetest.Must(u.t, json.Unmarshal([]byte(u.want(0, "", append(args, "--json")...)), &document))
	return fmt.Sprint(document[field])
}

func (u user) completes(want string, args ...string) {
	u.t.Helper()
	last := len(args) - 1
	if strings.HasPrefix(args[last-1], "--") {
		last-- // a flag stays beside its value
	}
	_, got, _ := larch(u.t, "", slices.Concat([]string{cobra.ShellCompRequestCmd}, u.line(args[:last]), args[last:])...)
	if !regexp.MustCompile(want).MatchString(got) {
		u.t.Errorf("%q completes to %q, want %s", args, got, want)
	}
}

// A background is a command that runs until it is stopped.
type background struct {
	t              *testing.T
	stdout, stderr nodetest.Output
	interrupt      context.CancelFunc
	code           chan int
}

func (u user) start(args ...string) *background {
	ctx, cancel := context.WithTimeout(u.t.Context(), nodetest.Patience)
	b := &background{t: u.t, interrupt: cancel, code: make(chan int, 1)}
	go func() { b.code <- Run(ctx, u.line(args), strings.NewReader(""), &b.stdout, &b.stderr) }()
	return b
}

func (b *background) await(text string) {
	b.t.Helper()
	nodetest.Eventually(b.t, func() error {
		if all := b.stdout.String() + b.stderr.String(); !strings.Contains(all, text) {
			return fmt.Errorf("no %q in:\n%s", text, all)
		}
		return nil
	})
}

func (b *background) ends(want int) {
	b.t.Helper()
	if code := <-b.code; code != want {
		b.t.Fatalf("exit %d, want %d:\n%s%s", code, want, &b.stdout, &b.stderr)
	}
}

func TestEveryClientCommandHasJSONExamplesAndAManual(t *testing.T) {
	manual, err := os.ReadFile("../../../../docs/cli.md")
	nodetest.Must(t, err)
	checked := 0
	eachCommand(newRoot(), func(cmd *cobra.Command) {
		if cmd.Flags().Lookup("gateway") == nil {
			return
		}
		checked++
		if cmd.Flags().Lookup("json") == nil || !strings.Contains(cmd.Example, "larch ") || !strings.Contains(string(manual), cmd.CommandPath()) {
			t.Errorf("%s lacks --json, an example, or its place in docs/cli.md", cmd.CommandPath())
		}
		if _, help, _ := larch(t, "", append(strings.Fields(cmd.CommandPath())[1:], "--help")...); !strings.Contains(help, cmd.Example) || !strings.Contains(help, "--gateway") {
			t.Errorf("the help of %s:\n%s", cmd.CommandPath(), help)
		}
	})
	if checked < 20 {
		t.Errorf("only %d commands were checked", checked)
	}
}

func TestTheWrongDoorSaysWhereTheRightOneIs(t *testing.T) {
	t.Parallel()
	mesh := nodetest.StartMesh(t, node.Line(1), nil)
	api, u := mesh.Node(0).API, userOf(t, mesh, 0)
	rest, err := url.Parse(api.URL)
	nodetest.Must(t, err)
	u.with("--gateway", api.GRPC).want(0, "node-0 at "+api.GRPC, "status")
	u.with("--gateway", api.URL).want(2, "is a URL.*--gateway 127", "status")
	u.with("--gateway", rest.Port()).want(2, "(?s)REST port.*--gateway 127", "status")
	u.with("--gateway", api.GRPC, "--gateway-tls").want(2, "does not serve TLS", "status")
	u.with("--data", filepath.Dir(mesh.Node(0).DataDir)).want(2, "several nodes.*node-0", "status")
	u.with("--data", t.TempDir()).want(3, "no node has run in.*larch up", "status")
	u.want(2, "--gateway 127.0.0.1:9091", "status", "--port", "8081")
	u.want(0, "to choose a node, give --gateway 9094", "inbox", "--port", "8084")
	u.want(0, "to choose a node, give --gateway 9091", "send", "broadcast", "hi", "--port", "9091", "--dry-run")
	u.want(2, "has no command \"ad\", only add", "contacts", "ad")
	u.want(2, "want 'larch ping NODE'", "ping")
	u.want(2, "put -- before", "send", "ridge", "-5", "degrees")

	// A port that a connection of our own holds can have no listener.
	held, err := net.Dial("tcp", api.GRPC)
	nodetest.Must(t, err)
	defer held.Close()
	for _, args := range [][]string{{"status"}, {"inbox", "--follow"}, {"monitor"}, {"send", "ridge", "hi"}} {
		u.with("--gateway", held.LocalAddr().String()).want(3, "(?s)no node is running.*larch up", args...)
	}
}

func TestTokensAndTLS(t *testing.T) {
	t.Parallel()
	var token string
	mesh := nodetest.StartMesh(t, node.Line(1), func(_ int, config *node.Config) {
		var err error
		token, err = gateway.TokensIn(config.DataDir).Create("wall", true)
		nodetest.Must(t, err)
	}, "--tls", "--require-token")
	api, local := mesh.Node(0).API, userOf(t, mesh, 0)
	local.until("radiod ok, syncd ok, routed ok, dhtd ok", "status")
	local.want(0, "Address", "status")

	elsewhere := []string{"--data", t.TempDir(), "--gateway", api.GRPC}
	local.with(elsewhere...).want(4, "(?s)serves TLS.*--gateway-ca", "status")
	local.with(elsewhere...).want(4, "(?s)cannot trust.*--gateway-ca", "status", "--gateway-tls")
	local.with(elsewhere...).want(2, "no PEM certificate", "status", "--gateway-ca", os.DevNull)
	afar := local.with(append(elsewhere, "--gateway-ca", api.Certificate)...)
	afar.want(4, "(?s)requires a token.*larch token show.*LARCH_TOKEN", "status")
	afar.want(4, "wrong or was revoked", "status", "--token", "larch_wrong")
	local.with("--gateway", strings.TrimPrefix(api.URL, "https://"), "--gateway-ca", api.Certificate).want(2, "REST port", "status")

	file := filepath.Join(t.TempDir(), "token")
	nodetest.Must(t, os.WriteFile(file, []byte("\uFEFF"+token+"\r\n"), 0o600))
	afar.want(0, "Address", "status", "--token-file", file)
	afar.want(4, "read-only", "send", "broadcast", "hi", "--token-file", file)
	follower := afar.start("inbox", "--follow", "--token-file", file)
	follower.await("Waiting for messages")
	nodetest.Must(t, mesh.StopNode(0))
	local.want(0, "", "token", "revoke", "wall")
	nodetest.Must(t, mesh.StartNode(0))
	follower.ends(4)
}
