package client

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"flag"
	"io/fs"
	"net"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/gateway"
	"github.com/larchmesh/larch/services/textfile"
)

const (
	defaultPort = 9090
	// restBelowGRPC is how far a gateway's REST port lies below its gRPC port,
	// unless both are set.
	restBelowGRPC = defaultPort - gateway.DefaultPort
	loopback      = "127.0.0.1"
	maxFileBytes  = 1 << 20
)

var hostName = regexp.MustCompile(`^[\w.:%-]+$`)

// Settings say which gateway to talk to, and how.
type Settings struct {
	// Node is what the configuration says of this host's own gateway. It stands
	// in for a data folder that this user cannot read.
	Node gateway.Settings
	// DataGiven makes it an error if no node has run in the data folder.
	DataGiven bool

	home             node.Home
	address          string
	token, tokenFile string
	tls              bool
	authority        string
}

// Bind declares the settings.
func (s *Settings) Bind(flags *flag.FlagSet) {
	s.home.BindData(flags)
	flags.StringVar(&s.address, "gateway", "", "the node's gRPC `address`: HOST:PORT, HOST or PORT (default: the node of the data folder, else 127.0.0.1:9090)")
	flags.StringVar(&s.token, "token", "", "the API `token` (default: that of the data folder, for its own node)")
	flags.StringVar(&s.tokenFile, "token-file", "", "a `file` that holds the API token")
	flags.BoolVar(&s.tls, "gateway-tls", false, "connect over TLS, trusting the system's authorities")
	flags.StringVar(&s.authority, "gateway-ca", "", "connect over TLS, trusting this PEM `file`, such as the node's gateway.crt")
}

// A target is a gateway and the way in.
type target struct {
	address string
	// origin says where an address came from that the user did not give.
	origin string
	token  string
	tls    *tls.Config
}

func (s *Settings) target() (t target, err error) {
	// Without a home there is no local node, and the defaults apply.
	dir, _ := s.home.Dir()
	local, localErr := gateway.ReadEndpoints(dir)
	switch {
	case s.address != "":
		if t.address, err = parseAddress(s.address); err != nil {
			return t, err
		}
	case localErr == nil:
		t.address, t.origin = local.GRPC, "where the node of "+dir+" last served"
	case s.DataGiven:
		return t, noNodeIn(dir, localErr)
	default:
		t.address = s.configuredAddress()
	}
	if t.token, err = s.givenToken(); err != nil {
		return t, err
	}
	// The folder's token and certificate are for its own node alone.
	own := localErr == nil && strings.Replace(t.address, "localhost:", loopback+":", 1) == local.GRPC
	if own && local.TokenRequired && t.token == "" {
		file, _ := textfile.Read(gateway.TokensIn(dir).FirstPath(), maxFileBytes) // without it, the refusal says what to do
		t.token = strings.TrimSpace(string(file))
	}
	switch {
	case s.authority != "":
		t.tls, _, err = trust(s.authority)
	case own && local.Certificate != "":
		t.tls, err = pin(local.Certificate)
	case s.tls:
		t.tls = &tls.Config{MinVersion: tls.VersionTLS12}
	}
	return t, err
}

func noNodeIn(dir string, cause error) error {
	if !errors.Is(cause, fs.ErrNotExist) {
		return Errorf(Unreachable, "cannot learn where the node serves (%v): run this as the node's user, or give --gateway", cause)
	}
	if inner, _ := filepath.Glob(filepath.Join(dir, "*", "gateway.json")); len(inner) > 0 {
		return Errorf(BadInput, "%s holds several nodes: choose one, as in --data %s", dir, filepath.Dir(inner[0]))
	}
	return Errorf(Unreachable, "no node has run in %s: start one with 'larch up', or give --gateway", dir)
}

func (s *Settings) configuredAddress() string {
	host, port := strings.Trim(s.Node.Listen, "[] "), s.Node.GRPCPort
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = loopback
	}
	if port == 0 {
		port = cmp.Or(s.Node.Port, gateway.DefaultPort) + restBelowGRPC
	}
	return net.JoinHostPort(host, strconv.Itoa(port))
}

// parseAddress returns a host and port.
func parseAddress(text string) (string, error) {
	address := strings.TrimSuffix(strings.ToLower(strings.TrimSpace(text)), "/")
	if scheme, rest, ok := strings.Cut(address, "://"); ok && scheme != "grpc" {
		rest, _, _ = strings.Cut(rest, "/")
		return "", Errorf(BadInput, "--gateway %.100q is a URL, as for REST, and this command speaks gRPC: give the node's gRPC address, by default --gateway %s", text, likelyGRPC(rest))
	}
	address = strings.TrimPrefix(address, "grpc://")
	host, port, err := net.SplitHostPort(address)
	switch {
	case strings.Trim(address, "0123456789") == "":
		host, port = "", address
	case err != nil:
		host, port = strings.Trim(address, "[]"), strconv.Itoa(defaultPort)
	}
	host = cmp.Or(host, loopback)
	if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 || !hostName.MatchString(host) {
		return "", Errorf(BadInput, "--gateway is %.100q: want HOST:PORT, HOST or PORT, as in mast.local:9090", text)
	}
	return net.JoinHostPort(host, port), nil
}

// likelyGRPC guesses the gRPC address that goes with a REST address.
func likelyGRPC(rest string) string {
	host, port, err := net.SplitHostPort(rest)
	if err != nil {
		host = strings.Trim(rest, "[]")
	}
	number, _ := strconv.Atoi(port)
	switch {
	case number < 1024:
		number = defaultPort
	case number/100 != defaultPort/100: // else it is the gRPC port already
		number += restBelowGRPC
	}
	return net.JoinHostPort(host, strconv.Itoa(number))
}

func (s *Settings) givenToken() (string, error) {
	token := s.token
	if token == "" && s.tokenFile != "" {
		file, err := textfile.Read(s.tokenFile, maxFileBytes)
		if err == nil {
			token, err = textfile.Decode(file)
		}
		if err != nil {
			return "", Errorf(BadInput, "--token-file: %v", err)
		}
	}
	token = strings.TrimSpace(strings.TrimPrefix(strings.TrimSpace(token), "Bearer "))
	if strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", Errorf(BadInput, "that is not a token: want one word, as 'larch token show' prints it on the node")
	}
	return token, nil
}

// trust returns a configuration that trusts a PEM file, and its first certificate.
func trust(path string) (*tls.Config, *x509.Certificate, error) {
	file, err := textfile.Read(path, maxFileBytes)
	if err != nil {
		return nil, nil, Errorf(BadInput, "the node's certificate (--gateway-ca): %v", err)
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(file)
	for block, rest := pem.Decode(file); block != nil; block, rest = pem.Decode(rest) {
		if first, err := x509.ParseCertificate(block.Bytes); err == nil {
			return &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: roots}, first, nil
		}
	}
	return nil, nil, Errorf(BadInput, "%s holds no PEM certificate: give --gateway-ca a copy of the node's gateway.crt", path)
}

// pin trusts the local node's own certificate, which need not name loopback.
func pin(path string) (*tls.Config, error) {
	config, own, err := trust(path)
	switch {
	case err != nil:
	case len(own.DNSNames) > 0:
		config.ServerName = strings.Replace(own.DNSNames[0], "*", "larch", 1)
	case len(own.IPAddresses) > 0:
		config.ServerName = own.IPAddresses[0].String()
	}
	return config, err
}
