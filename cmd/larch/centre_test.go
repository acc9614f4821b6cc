package main

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
)

const centreVariable = "LARCH_TEST_CENTRE"

// The test binary is also a fleet's NATS server, so that one can really be killed.
func init() {
	path := os.Getenv(centreVariable)
	if path == "" {
		return
	}
	options := sure(server.ProcessConfigFile(path))
	options.AuthTimeout = nodetest.Patience.Seconds()
	centre := sure(server.NewServer(options))
	centre.ConfigureLogger()
	centre.Start()
	_, _ = io.Copy(io.Discard, os.Stdin) // until the test is gone
	os.Exit(0)
}

func sure[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A centre is three servers with the configuration of docs/fleets.md.
type centre struct {
	t      *testing.T
	dir    string
	leaves []string
	kill   map[string]func() // by server name
	office *nats.Conn
}

func startCentre(t *testing.T) *centre {
	c := &centre{t: t, dir: t.TempDir(), kill: map[string]func(){}}
	web := httptest.NewTLSServer(nil) // for its certificate
	web.Close()
	c.write("centre.crt", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: web.Certificate().Raw})))
	c.write("centre.key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: sure(x509.MarshalPKCS8PrivateKey(web.TLS.Certificates[0].PrivateKey))})))
	_, config, _ := strings.Cut(string(sure(os.ReadFile("../../docs/fleets.md"))), "```conf\n")
	config, _, _ = strings.Cut(config, "```")
	port := nodetest.FreePorts(t, 9)
	at := func(offset int) string { return fmt.Sprintf("127.0.0.1:%d", port+offset) }
	for i, name := range []string{"one", "two", "three"} {
		path := c.write(name+".conf", strings.NewReplacer(
			"server_name: one", "server_name: "+name, "127.0.0.1:4222", at(i), "0.0.0.0:7422", at(6+i), "listen: 10.0.0.1:6222", "listen: "+at(3+i),
			"10.0.0.1:6222", at(3), "10.0.0.2:6222", at(4), "10.0.0.3:6222", at(5), "/var/lib/nats", filepath.Join(c.dir, name), "/etc/nats", c.dir,
		).Replace(config))
		cmd, output := exec.Command(sure(os.Executable())), &nodetest.Output{}
		cmd.Env, cmd.Stderr = append(os.Environ(), centreVariable+"="+path), output
		sure(cmd.StdinPipe())
		nodetest.Must(t, cmd.Start())
		c.kill[name] = sync.OnceFunc(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
		t.Cleanup(func() {
			if c.kill[name](); t.Failed() {
				t.Logf("server %s printed:\n%s", name, output.String()[max(0, len(output.String())-2500):])
			}
		})
		c.leaves = append(c.leaves, at(6+i))
	}
	nodetest.Eventually(t, func() (err error) {
		c.office, err = nats.Connect(at(0)+","+at(1)+","+at(2), nats.UserInfo("office", "office-password"), nats.MaxReconnects(-1), nats.ReconnectWait(100*time.Millisecond))
		return err
	})
	t.Cleanup(c.office.Close)
	return c
}

func (c *centre) write(name, text string) string {
	path := filepath.Join(c.dir, name)
	nodetest.Must(c.t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// startIsland runs a gateway and one more node on an air of their own.
func (c *centre) startIsland(gateway string, args ...string) (*nodetest.Mesh, *uplink) {
	link := newUplink(c.t, c.leaves)
	args = append(args, "--fleet-url", strings.Join(link.addresses, ","), "--fleet-ca", filepath.Join(c.dir, "centre.crt"),
		"--fleet-credentials", c.write(gateway+".login", gateway+":"+gateway+"-password\n"))
	return nodetest.StartMesh(c.t, sure(node.NamedLine([]string{gateway, gateway + "-field"})), func(i int, config *node.Config) {
		if i > 0 {
			config.Fleet, config.Syncd.Backhaul = node.Config{}.Fleet, ""
		}
	}, args...), link
}

// An uplink relays TCP to each server, and can be cut.
type uplink struct {
	addresses []string

	mu   sync.Mutex
	down bool
	open []net.Conn
}

func newUplink(t *testing.T, targets []string) *uplink {
	u := &uplink{}
	for _, target := range targets {
		listener := sure(net.Listen("tcp", "127.0.0.1:0"))
		t.Cleanup(func() { listener.Close(); u.set(false) })
		u.addresses = append(u.addresses, listener.Addr().String())
		go func() {
			for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
				u.relay(near, target)
			}
		}()
	}
	return u
}

func (u *uplink) relay(near net.Conn, target string) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if !u.down {
		if far, err := net.Dial("tcp", target); err == nil {
			u.open = append(u.open, near)
			go func() { _, _ = io.Copy(far, near); far.Close() }()
			go func() { _, _ = io.Copy(near, far); near.Close() }()
			return
		}
	}
	near.Close()
}

func (u *uplink) set(up bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, conn := range u.open {
		conn.Close()
	}
	u.down, u.open = !up, nil
}
