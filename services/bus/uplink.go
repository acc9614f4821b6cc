package bus

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"

	"github.com/larchmesh/larch/services/textfile"
)

const (
	leafPort = "7422"
	// uplinkPatience replaces the server's time-outs of one or two seconds, which
	// a cellular or satellite link would miss every time.
	uplinkPatience = 15 * time.Second
	uplinkRetry    = 2 * time.Second
	// An uplink that goes silent is dropped after three of these.
	uplinkPing   = 10 * time.Second
	maxFileBytes = 1 << 20
)

// An Uplink says how a bus joins a fleet's central NATS cluster as a leaf node.
// The zero value joins none.
type Uplink struct {
	// URLs lists the centre's leaf node addresses, with commas between them.
	URLs string
	// These name files.
	Credentials, CA, Cert, Key string
	// Plaintext does without TLS.
	Plaintext bool
}

// BindURLs declares the setting that turns fleets on.
func (u *Uplink) BindURLs(flags *flag.FlagSet) {
	flags.StringVar(&u.URLs, "fleet-url", "", "join a fleet: the leaf node `addresses` of its central NATS cluster, as in a.example.org:7422,b.example.org:7422")
}

// Bind declares all of the settings.
func (u *Uplink) Bind(flags *flag.FlagSet) {
	u.BindURLs(flags)
	flags.StringVar(&u.Credentials, "fleet-credentials", "", "a `file` to sign in to the fleet with: NATS credentials, an NKey seed, or one line USER:PASSWORD")
	flags.StringVar(&u.CA, "fleet-ca", "", "a PEM `file` with the authority behind the fleet's certificates (default: the system's)")
	flags.StringVar(&u.Cert, "fleet-cert", "", "a PEM `file` with a client certificate for the fleet")
	flags.StringVar(&u.Key, "fleet-key", "", "a PEM `file` with the key of --fleet-cert")
	flags.BoolVar(&u.Plaintext, "fleet-plaintext", false, "join the fleet without TLS, as inside a VPN")
}

// On reports whether there is a fleet to join.
func (u Uplink) On() bool { return strings.TrimSpace(u.URLs) != "" }

// Check reads the files, and says what is wrong with the settings.
func (u Uplink) Check() error {
	if !u.On() {
		if u.Credentials+u.CA+u.Cert+u.Key != "" {
			return errors.New("there are credentials or certificates for a fleet, but no --fleet-url")
		}
		return nil
	}
	_, err := u.remote(slog.New(slog.DiscardHandler))
	return err
}

func (u Uplink) remote(log *slog.Logger) (remote *server.RemoteLeafOpts, err error) {
	remote = &server.RemoteLeafOpts{
		LocalAccount: fleetAccount, DialTimeout: uplinkPatience, FirstInfoTimeout: uplinkPatience, TLSTimeout: uplinkPatience.Seconds(),
		// The addresses that a cluster knows itself by are seldom those that reach it.
		IgnoreDiscoveredServers: true,
	}
	if remote.URLs, err = parseURLs(u.URLs, u.Plaintext); err != nil {
		return nil, fmt.Errorf("--fleet-url: %w", err)
	}
	if remote.TLSConfig, err = u.tlsConfig(); err != nil {
		return nil, err
	}
	for _, path := range []string{u.Credentials, u.Key} {
		if info, err := os.Stat(path); err == nil && info.Mode().Perm()&0o077 != 0 {
			log.Warn("others may read the fleet's secret: chmod 600 it", "file", path)
		}
	}
	if u.Credentials == "" {
		return remote, nil
	}
	login, err := readLogin(u.Credentials)
	switch {
	case err != nil:
		return nil, err
	case login.jwt != "":
		// Credentials expire, so each connection takes the file as it then is.
		remote.SignatureCB = func(nonce []byte) (string, []byte, error) {
			login, err := readLogin(u.Credentials)
			if err != nil {
				return "", nil, err
			}
			key, err := nkeys.FromSeed(login.seed)
			if err != nil {
				return "", nil, err
			}
			signature, err := key.Sign(nonce)
			return login.jwt, signature, err
		}
	case login.seed != nil:
		remote.Nkey = string(login.seed)
	default:
		for _, address := range remote.URLs {
			address.User = login.user
		}
	}
	return remote, nil
}

func parseURLs(list string, plaintext bool) (urls []*url.URL, err error) {
	if strings.Contains(list, "@") {
		// Not repeated, as errors are logged.
		return nil, errors.New("it must hold no user or password: put USER:PASSWORD in a file, and name that with --fleet-credentials")
	}
	for _, text := range strings.FieldsFunc(list, func(r rune) bool { return r == ',' || r == ' ' }) {
		full := text
		if !strings.Contains(text, "://") {
			full = "nats://" + text
		}
		parsed, err := url.Parse(full)
		if err != nil || parsed.Hostname() == "" || strings.Trim(parsed.Path, "/") != "" || !slices.Contains([]string{"nats", "nats-leaf", "tls"}, parsed.Scheme) {
			return nil, fmt.Errorf("%q is not HOST or HOST:PORT, with or without nats:// or tls://", text)
		}
		port := cmp.Or(parsed.Port(), leafPort)
		if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 {
			return nil, fmt.Errorf("%q has a port outside 1 to 65535", text)
		}
		if plaintext && parsed.Scheme == "tls" {
			return nil, fmt.Errorf("%q asks for TLS, and --fleet-plaintext for none", text)
		}
		urls = append(urls, &url.URL{Scheme: "nats-leaf", Host: net.JoinHostPort(parsed.Hostname(), port)})
	}
	if len(urls) == 0 {
		return nil, errors.New("it has no address")
	}
	return urls, nil
}

// tlsConfig is nil for plaintext. With any other, the server starts a handshake
// whatever the centre offers, so credentials never leave in clear.
func (u Uplink) tlsConfig() (*tls.Config, error) {
	switch {
	case u.Plaintext && u.CA+u.Cert+u.Key != "":
		return nil, errors.New("--fleet-plaintext leaves no use for --fleet-ca, --fleet-cert or --fleet-key: drop one or the other")
	case u.Plaintext:
		return nil, nil
	case (u.Cert == "") != (u.Key == ""):
		return nil, errors.New("--fleet-cert and --fleet-key go together: give both")
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if u.CA != "" {
		text, err := readText("--fleet-ca", u.CA)
		if err != nil {
			return nil, err
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM([]byte(text)) {
			return nil, fmt.Errorf("--fleet-ca: %s holds no PEM certificate", u.CA)
		}
	}
	if u.Cert == "" {
		return config, nil
	}
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return u.certificate() }
	_, err := u.certificate()
	return config, err
}

func (u Uplink) certificate() (*tls.Certificate, error) {
	cert, certErr := readText("--fleet-cert", u.Cert)
	key, keyErr := readText("--fleet-key", u.Key)
	if err := errors.Join(certErr, keyErr); err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair([]byte(cert), []byte(key))
	if err != nil {
		return nil, fmt.Errorf("--fleet-cert and --fleet-key: %w", err)
	}
	return &pair, nil
}

func readText(setting, path string) (text string, err error) {
	data, err := textfile.Read(path, maxFileBytes)
	if err == nil {
		text, err = textfile.Decode(data)
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", setting, err)
	}
	return strings.TrimSpace(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)), nil
}

// A login has a seed with or without a JWT, or else a user.
type login struct {
	jwt  string
	seed []byte
	user *url.Userinfo
}

func readLogin(path string) (login, error) {
	text, err := readText("--fleet-credentials", path)
	if err != nil {
		return login{}, err
	}
	parsed, ok := parseLogin(text)
	if !ok {
		return login{}, fmt.Errorf("--fleet-credentials: %s holds neither NATS credentials, a user's NKey seed, nor one line USER:PASSWORD", path)
	}
	return parsed, nil
}

func parseLogin(text string) (l login, ok bool) {
	if user, password, found := strings.Cut(text, ":"); found && !strings.Contains(text, "\n") {
		user, password = strings.TrimSpace(user), strings.TrimSpace(password)
		return login{user: url.UserPassword(user, password)}, user != "" && password != ""
	}
	decorated := []byte(text + "\n")
	key, err := nkeys.ParseDecoratedUserNKey(decorated)
	if err == nil {
		l.seed, err = key.Seed()
	}
	if err == nil && strings.Contains(text, "USER JWT") {
		l.jwt, err = nkeys.ParseDecoratedJWT(decorated)
	}
	return l, err == nil
}
