package cli

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/gateway"
	"github.com/larchmesh/larch/services/rpc"
)

const (
	healthPatience  = 5 * time.Second
	maxHealthAnswer = 4 << 10
)

func init() { register(groupServices, newHealthCommand) }

// A healthCheck needs no secret and no token, so it reads and makes none.
type healthCheck struct {
	config node.Config
	ether  string
}

func newHealthCommand() *cobra.Command {
	c, parts := &healthCheck{}, []string{"node", "bus", "ether"}
	for _, service := range node.Services {
		parts = append(parts, string(service))
	}
	var patience time.Duration
	cmd := &cobra.Command{
		Use:   "health [" + strings.Join(parts, "|") + "]",
		Short: "Check one service, or the whole node, for a container's health check",
		Long: "Exits with 0 if the service does its work, and else with 1 and the reason. \"node\", the default,\n" +
			"asks whether a send would be accepted. Give it the settings of the service that it checks.",
		Example:   "  larch health\n  larch health radiod --config /etc/larch/larch.yaml",
		ValidArgs: parts,
		Args:      cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			part := cmp.Or(strings.Join(args, ""), parts[0])
			if !slices.Contains(parts, part) {
				return withExitCode(exitUsage, fmt.Errorf("cannot check %q: want one of %s", part, strings.Join(parts, ", ")))
			}
			deadline := time.Now().Add(patience)
			ctx, cancel := context.WithDeadline(cmd.Context(), deadline)
			defer cancel()
			if err := c.check(ctx, part); err != nil {
				if !time.Now().Before(deadline) {
					err = fmt.Errorf("no answer within %s", patience)
				}
				return fmt.Errorf("%s is unhealthy: %w", part, err)
			}
			_, err := fmt.Fprintln(cmd.OutOrStdout(), part, "is healthy")
			return err
		},
	}
	declare(cmd, c.config.BindHome, c.config.BindBus, func(flags *flag.FlagSet) {
		flags.StringVar(&c.ether, "ether", "", "the `address` of the virtual air, unix:PATH or HOST:PORT (default: a private socket in the data folder)")
	})
	cmd.Flags().DurationVar(&patience, "timeout", healthPatience, "how long to wait for an answer")
	return cmd
}

func (c *healthCheck) check(ctx context.Context, part string) (err error) {
	address := c.ether
	switch part {
	case "node":
		return c.askGateway(ctx, "/readyz")
	case string(node.Gateway):
		return c.askGateway(ctx, "/healthz")
	case "bus":
		return awaitBusGreeting(ctx, c.config.Bus)
	case "ether":
		if address == "" {
			address, err = c.config.Socket("ether")
		}
	default:
		address, err = c.config.Address(node.Service(part))
	}
	if err != nil {
		return err
	}
	return askServing(ctx, address)
}

func askServing(ctx context.Context, address string) error {
	conn, err := rpc.Dial(rpc.Config{}, address)
	if err != nil {
		return err
	}
	defer conn.Close()
	reply, err := grpc_health_v1.NewHealthClient(conn).Check(ctx, &grpc_health_v1.HealthCheckRequest{})
	if err != nil {
		return errors.New(status.Convert(err).Message())
	}
	if reply.GetStatus() != grpc_health_v1.HealthCheckResponse_SERVING {
		return errors.New("it runs but cannot do its work; its log says why")
	}
	return nil
}

// awaitBusGreeting reads the line that a NATS server starts each connection with.
func awaitBusGreeting(ctx context.Context, address string) error {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	greeting, err := bufio.NewReader(io.LimitReader(conn, maxHealthAnswer)).ReadString('\n')
	if !strings.HasPrefix(greeting, "INFO ") {
		return fmt.Errorf("%s does not greet as a NATS server: %w", address, cmp.Or(err, fmt.Errorf("it says %.40q", greeting)))
	}
	return nil
}

func (c *healthCheck) askGateway(ctx context.Context, path string) error {
	dir, err := c.config.Dir()
	if err != nil {
		return err
	}
	api, err := gateway.ReadEndpoints(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("no gateway has run in %s: start it, or give its folder with --data", dir)
	} else if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, api.URL+path, nil)
	if err != nil {
		return err
	}
	// The certificate need not name loopback, and the request carries nothing secret.
	transport := &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, DisableKeepAlives: true}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK {
		return nil
	}
	var refusal struct{ Message string }
	_ = json.NewDecoder(io.LimitReader(response.Body, maxHealthAnswer)).Decode(&refusal) // else the status says enough
	return fmt.Errorf("%s answers %d %q", request.URL, response.StatusCode, refusal.Message)
}
