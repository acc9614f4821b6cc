package node

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"

	"google.golang.org/grpc"

	"github.com/larchmesh/larch/services/daemon"
	"github.com/larchmesh/larch/services/rpc"
	"github.com/larchmesh/larch/services/store"
)

const (
	systemDataDir = "/var/lib/larch"
	// maxSocketDir leaves room for a socket's name in the 107 bytes of sockaddr_un.
	maxSocketDir   = 90
	minSecretBytes = 16
)

// plainPath matches what means the same in a file name and in gRPC's "unix:" URL.
var plainPath = regexp.MustCompile(`^[\w/.+-]+$`)

// A Home says where a node's files and services are. Empty fields have defaults.
type Home struct {
	DataDir    string
	SecretFile string
	Addresses  daemon.Addresses
}

// BindHome declares all of a home's settings.
func (h *Home) BindHome(flags *flag.FlagSet) {
	h.BindFiles(flags)
	for _, service := range Services {
		if address := h.address(service); address != nil {
			flags.StringVar(address, string(service), "",
				"the `address` of "+string(service)+", unix:PATH or HOST:PORT (default: a private socket in the data folder)")
		}
	}
}

// BindFiles declares the data folder and the secret.
func (h *Home) BindFiles(flags *flag.FlagSet) {
	h.BindData(flags)
	flags.StringVar(&h.SecretFile, "secret-file", "",
		"the `file` with the secret that the node's services share, made if it is missing (default: \"secret\" in the data folder)")
}

// BindData declares the data folder.
func (h *Home) BindData(flags *flag.FlagSet) {
	flags.StringVar(&h.DataDir, "data", "", "the node's `folder` (default: "+systemDataDir+" for root, else ~/.local/state/larch)")
}

// Dir returns the data folder as an absolute path. It does not create it.
func (h Home) Dir() (string, error) {
	dir := h.DataDir
	switch {
	case dir != "":
	case os.Geteuid() == 0:
		dir = systemDataDir
	default:
		dir = filepath.Join(cmp.Or(os.Getenv("XDG_STATE_HOME"), "~/.local/state"), "larch")
	}
	// No shell expands the "~" of a configuration file.
	if rest, ok := strings.CutPrefix(dir, "~/"); ok {
		home, err := os.UserHomeDir()
		if err != nil {
			return "", fmt.Errorf("give a data folder with --data: %w", err)
		}
		dir = filepath.Join(home, rest)
	}
	return filepath.Abs(dir)
}

// Secret returns the secret that the node's services share, making it first if
// need be.
func (h Home) Secret() (string, error) {
	dir, err := h.Dir()
	if err != nil {
		return "", err
	}
	path := cmp.Or(h.SecretFile, filepath.Join(dir, "secret"))
	data, err := store.ReadOrCreate(path, func() []byte { return []byte(rand.Text() + "\n") })
	if err != nil {
		return "", fmt.Errorf("the services' secret (--secret-file): %w", err)
	}
	secret := strings.TrimSpace(string(data))
	if len(secret) < minSecretBytes || strings.ContainsFunc(secret, func(r rune) bool { return r < ' ' || r > '~' }) {
		return "", fmt.Errorf("%s must hold one line of at least %d ASCII characters: delete it to get a new secret", path, minSecretBytes)
	}
	return secret, nil
}

// Address returns where a service other than the gateway listens.
func (h Home) Address(service Service) (string, error) {
	address := *h.address(service)
	if address == "" {
		return h.Socket(string(service))
	}
	return address, CheckAddress(string(service), address)
}

// CheckAddress refuses a setting that is neither a socket nor a host and port.
func CheckAddress(setting, address string) error {
	if _, _, err := net.SplitHostPort(address); err != nil && !strings.HasPrefix(address, "unix:") {
		return fmt.Errorf("--%s is %q: want unix:PATH or HOST:PORT", setting, address)
	}
	return nil
}

// Dial connects to a service other than the gateway, as its peers do.
func (h Home) Dial(service Service) (*grpc.ClientConn, error) {
	address, err := h.Address(service)
	if err != nil {
		return nil, err
	}
	secret, err := h.Secret()
	if err != nil {
		return nil, err
	}
	return rpc.Dial(rpc.Config{Secret: secret}, address)
}

// Socket returns the address of a private socket that belongs to the data folder.
func (h Home) Socket(name string) (string, error) {
	dir, err := h.runDir()
	return "unix:" + filepath.Join(dir, name+".sock"), err
}

// runDir returns the folder for sockets. Where the data folder's path does not
// suit a socket, it is under /tmp, with a name that every process arrives at.
func (h Home) runDir() (string, error) {
	data, err := h.Dir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(data, "run")
	if len(dir) <= maxSocketDir && plainPath.MatchString(dir) {
		return dir, nil
	}
	if err := os.MkdirAll(data, 0o700); err != nil {
		return "", err
	}
	sum := sha256.Sum256([]byte(data))
	dir = fmt.Sprintf("/tmp/larch-%d-%x", os.Geteuid(), sum[:8])
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	// Anyone could have made it first.
	info, err := os.Lstat(dir)
	if err != nil {
		return "", err
	}
	if owner, ok := info.Sys().(*syscall.Stat_t); !ok || int(owner.Uid) != os.Geteuid() || info.Mode() != fs.ModeDir|0o700 {
		return "", fmt.Errorf("%s is not a private folder of this user: remove it, or choose a shorter --data", dir)
	}
	return dir, nil
}

// lock claims the data folder for one whole node, until unlock or the process's end.
func (h Home) lock() (unlock func(), err error) {
	dir, err := h.runDir()
	if err != nil {
		return nil, err
	}
	data, _ := h.Dir() // runDir has found it
	if err := os.MkdirAll(dir, 0o700); err != nil {
		if holdsMoreThan(data, 0) && refusesWrites(err) {
			return func() {}, nil // radiod's own lock keeps a second node out
		}
		return nil, fmt.Errorf("the data folder (--data): %w", err)
	}
	folder, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(folder.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		return nil, errors.Join(fmt.Errorf("another Larch is running on %s: give each node its own --data and --port", data), folder.Close())
	}
	return func() {
		// Beside a node's files it stays, as a full disk would have no room for it again.
		if filepath.Dir(dir) != data || !holdsMoreThan(data, 1) {
			_ = os.Remove(dir) // stays too if it still holds a socket
		}
		_ = folder.Close()
	}, nil
}

func holdsMoreThan(dir string, entries int) bool {
	found, _ := os.ReadDir(dir)
	return len(found) > entries
}

func (h *Home) address(service Service) *string {
	return map[Service]*string{
		Radiod: &h.Addresses.Radiod, Syncd: &h.Addresses.Syncd, Routed: &h.Addresses.Routed, Dhtd: &h.Addresses.Dhtd,
	}[service]
}

// resolve fills in the defaults.
func (h Home) resolve() (resolved Home, err error) {
	if h.DataDir, err = h.Dir(); err != nil {
		return h, err
	}
	for _, service := range Services {
		if address := h.address(service); address != nil {
			if *address, err = h.Address(service); err != nil {
				return h, err
			}
		}
	}
	return h, nil
}

// storedName returns a name made at first start. The host's name alone would
// not do: nodes that share a host may share a bus or a virtual air too.
func (h Home) storedName() (string, error) {
	data, err := store.ReadOrCreate(filepath.Join(h.DataDir, "name"), func() []byte {
		host, _ := os.Hostname()
		host = regexp.MustCompile(`^[\w-]{1,32}`).FindString(host)
		return []byte(cmp.Or(host, defaultName) + "-" + strings.ToLower(rand.Text()[:4]) + "\n")
	})
	return strings.TrimSpace(string(data)), err
}
