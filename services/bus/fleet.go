package bus

import (
	"crypto/subtle"
	"errors"
	"log/slog"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
)

const (
	// fleetAccount is the only account that the uplink is bound to. Subjects do not
	// cross accounts, so the node's events need no list of what to keep back.
	fleetAccount = "FLEET"
	fleetUser    = "fleet"
	// maxFleetBytes is NATS's default limit. A larger message from the centre ends
	// the connection, and the largest mesh message takes under 400 KiB as JSON.
	maxFleetBytes = 1 << 20
	// One in this many failures to reach the centre is logged: some four an hour.
	retriesPerReport = 300
)

// InFleet reports whether the node is set to be part of a fleet.
func (c *Conn) InFleet() bool { return c.config.Fleet }

// JoinFleet opens a second connection to the bus, which sees the fleet's subjects
// and none of the node's. It waits for neither the bus nor the centre. The caller
// closes it.
func (c *Conn) JoinFleet() (*nats.Conn, error) {
	if !c.InFleet() {
		return nil, errors.New("the node is in no fleet: give --fleet-url")
	}
	// With no token, a bus that has no uplink refuses it.
	return c.dial(nats.UserInfo(fleetUser, c.config.Secret), nats.NoEcho(), nats.CustomInboxPrefix(FleetSubject(c.config.Node, "inbox")))
}

// FleetSubject returns a subject at the centre. All of a gateway's start alike, so
// that one permission covers them.
func FleetSubject(gateway, rest string) string { return "fleet." + gateway + "." + rest }

// addUplink makes the server a leaf node. The doorman that it returns needs its
// account before the server starts.
func addUplink(options *server.Options, uplink Uplink, log *slog.Logger) (*doorman, error) {
	remote, err := uplink.remote(log)
	if err != nil {
		return nil, err
	}
	door := &doorman{secret: options.Authorization}
	options.Authorization, options.CustomClientAuthentication, options.AuthTimeout = "", door, serverStartTimeout.Seconds()
	options.Accounts = []*server.Account{server.NewAccount(fleetAccount)}
	// A system account would answer the centre's questions about this server.
	options.NoSystemAccount = true
	options.MaxPayload = maxFleetBytes
	options.ConnectErrorReports, options.ReconnectErrorReports = retriesPerReport, retriesPerReport
	options.LeafNode = server.LeafNodeOpts{
		Remotes: []*server.RemoteLeafOpts{remote}, ReconnectInterval: uplinkRetry, PingInterval: uplinkPing, MaxPingsOut: 2,
	}
	return door, nil
}

// A doorman admits the node's services, each connection to one of two accounts.
// The server's own checks take either a token or users, but not both.
type doorman struct {
	secret string
	fleet  *server.Account
}

func (d *doorman) Check(client server.ClientAuthentication) bool {
	options := client.GetOpts()
	given := options.Token
	if options.Username == fleetUser {
		given = options.Password
	}
	if d.secret != "" && subtle.ConstantTimeCompare([]byte(given), []byte(d.secret)) != 1 {
		return false
	}
	if options.Username == fleetUser {
		client.RegisterUser(&server.User{Username: fleetUser, Account: d.fleet})
	}
	return true
}
