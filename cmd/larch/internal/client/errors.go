package client

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"syscall"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/cmd/larch/internal/display"
)

// diagnoseTimeout bounds the look at what answers in place of a gateway.
const diagnoseTimeout = 5 * time.Second

// A Kind of failure is also the exit code that it causes.
type Kind int

// The kinds, as docs/cli.md lists them.
const (
	Failed       Kind = 1
	BadInput     Kind = 2
	Unreachable  Kind = 3
	Denied       Kind = 4
	Refused      Kind = 5
	Undelivered  Kind = 6
	StillWaiting Kind = 7
	Busy         Kind = 8
	Interrupted  Kind = 130
)

// An Error is a failure in words for the user.
type Error struct {
	Kind    Kind
	Message string
}

func (e *Error) Error() string { return e.Message }

// Errorf returns an *Error.
func Errorf(kind Kind, format string, args ...any) error {
	return &Error{kind, fmt.Sprintf(format, args...)}
}

// flagOfField names a request's fields as the command line does. A field with
// no name here is one whose refusals show the value.
var flagOfField = map[string]string{
	"to": "", "id": "", "peer": "", "csv": "", "member": "", "address": "",
	"name": "the name", "secret": "the secret", "text": "the text", "data": "the file",
	"idempotency_key": "--key", "hop_limit": "--hop-limit", "port": "--port", "deadline": "--deadline", "cursor": "--cursor",
	"readings": "--reading", "readings.expires_in": "--expires", "frequency_hz": "--frequency", "bandwidth_hz": "--bandwidth",
	"spreading_factor": "--spreading-factor", "coding_rate": "--coding-rate", "preamble": "--preamble", "power_dbm": "--power",
	"sync_word": "--sync-word", "bit_rate": "--bit-rate",
}

// Reason returns what a node said of a failed call, escaped.
func Reason(err error) string {
	message := status.Convert(err).Message()
	field, cause, _ := strings.Cut(message, ": ")
	if flag, ok := flagOfField[field]; ok {
		message = strings.TrimPrefix(flag+": "+cause, ": ")
	}
	return display.Escape(message)
}

// Explain turns the error of a call into an *Error, and leaves others as they are.
func (c *Client) Explain(ctx context.Context, err error) error {
	answer, fromCall := status.FromError(err)
	if err == nil || !fromCall {
		return err
	}
	// These are gRPC's words for an HTTP/2 server that is not gRPC.
	foreign := strings.Contains(answer.Message(), "unexpected HTTP status code") || strings.Contains(answer.Message(), "unexpected content-type")
	code, reason := answer.Code(), Reason(err)
	if foreign || (code == codes.Unavailable || code == codes.DeadlineExceeded) && c.conn.GetState() != connectivity.Ready {
		return c.target.diagnose(ctx, reason)
	}
	switch code {
	case codes.Unauthenticated:
		problem := "the node at " + c.Address() + " requires a token"
		if c.target.token != "" {
			problem = "the node at " + c.Address() + " refuses the token, which is wrong or was revoked"
		}
		return Errorf(Denied, "%s.\nRun 'larch token show' on the node, and give the result as LARCH_TOKEN, --token or --token-file.", problem)
	case codes.PermissionDenied:
		return &Error{Denied, reason}
	case codes.InvalidArgument, codes.OutOfRange:
		return &Error{BadInput, reason}
	case codes.FailedPrecondition, codes.NotFound, codes.AlreadyExists:
		return &Error{Refused, reason}
	case codes.ResourceExhausted:
		return &Error{Busy, reason}
	case codes.Unavailable:
		return Errorf(Unreachable, "%s.\nThe gateway itself answers: see the node's log, or try again in a moment.", reason)
	case codes.DeadlineExceeded:
		return Errorf(Unreachable, "the node at %s did not answer in time (%s): see its log", c.Address(), reason)
	case codes.Unimplemented:
		return Errorf(Unreachable, "%s does not serve this part of Larch's API (%s): check --gateway, and the node's version", c.Address(), reason)
	}
	return &Error{Failed, reason}
}

// diagnose finds out why a connection failed. It sends no token.
func (t target) diagnose(ctx context.Context, reason string) error {
	ctx, cancel := context.WithTimeout(ctx, diagnoseTimeout)
	defer cancel()
	conn, err := dial(ctx, t.address)
	if err != nil {
		return t.absent(err)
	}
	defer conn.Close()
	if speaksHTTP(ctx, t.address) {
		return Errorf(BadInput, "%s serves HTTP, as a node's REST port does, and this command speaks gRPC.\nGive the node's gRPC port, by default --gateway %s.",
			t.address, likelyGRPC(t.address))
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if t.tls != nil {
		config = t.tls.Clone()
	}
	if config.NextProtos = []string{"h2"}; config.ServerName == "" {
		config.ServerName, _, _ = net.SplitHostPort(t.address)
	}
	err = tls.Client(conn, config).HandshakeContext(ctx)
	distrust, distrusted := errors.AsType[*tls.CertificateVerificationError](err)
	const giveCA = "Give --gateway-ca a copy of gateway.crt from the node's data folder."
	switch {
	case t.tls == nil && err == nil:
		return Errorf(Denied, "the node at %s serves TLS: add --gateway-tls", t.address)
	case t.tls == nil && distrusted:
		return Errorf(Denied, "the node at %s serves TLS.\n%s", t.address, giveCA)
	case distrusted:
		return Errorf(Denied, "cannot trust the node at %s: %s.\n%s", t.address, display.Escape(distrust.Err.Error()), giveCA)
	case t.tls != nil && err != nil && ctx.Err() == nil:
		return Errorf(BadInput, "%s does not serve TLS: leave out --gateway-tls and --gateway-ca, or start the node with --tls", t.address)
	}
	return Errorf(Unreachable, "no Larch gateway answers at %s (%s): check --gateway, and the node's log", t.address, reason)
}

func (t target) absent(err error) error {
	where := t.address
	if t.origin != "" {
		where += ", " + t.origin
	}
	host, _, _ := net.SplitHostPort(t.address)
	switch {
	case !errors.Is(err, syscall.ECONNREFUSED):
		return Errorf(Unreachable, "cannot reach %s: %v.\nCheck --gateway and the network.", where, err)
	case host == "localhost" || net.ParseIP(host).IsLoopback():
		return Errorf(Unreachable, "no node is running at %s.\nStart one with 'larch up' or 'larch demo', or name another with --gateway HOST:PORT.", where)
	}
	return Errorf(Unreachable, "no node is listening at %s.\nCheck that it runs, with --listen 0.0.0.0: by default it serves only its own host.", where)
}

// speaksHTTP is also true of HTTPS, whose servers answer plain HTTP with a complaint.
func speaksHTTP(ctx context.Context, address string) bool {
	conn, err := dial(ctx, address)
	if err != nil {
		return false
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	const start = "HTTP/"
	fmt.Fprintf(conn, "%s /healthz HTTP/1.0\r\nHost: %s\r\n\r\n", http.MethodGet, address)
	answer, _ := io.ReadAll(io.LimitReader(conn, int64(len(start))))
	return string(answer) == start
}
