// Package daemon is what every service is given to run with. Each service has
//
//	type Settings struct{ ... }
//	func (s *Settings) Bind(*flag.FlagSet) // declares its settings and their defaults
//	func Run(ctx context.Context, env daemon.Env, settings Settings) error
//
// Run listens on the service's own address in Env, serves until ctx ends, waits
// for its goroutines and returns nil. It needs no other service to be up.
package daemon

import (
	crypto "crypto/rand"
	"log/slog"
	"math/rand/v2"

	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/services/bus"
	"github.com/larchmesh/larch/services/rpc"
	"github.com/larchmesh/larch/services/telemetry"
)

// Env is one service's surroundings. Whoever calls Run opens and closes them.
type Env struct {
	// Node is the operator's name for the node, as in its bus subjects.
	Node    string
	Version string
	// DataDir is the node's folder. A service keeps its files in it under its own
	// name, such as routed.db.
	DataDir string
	// Protocol is the one that the node speaks, and Protocols all that it could.
	Protocol  core.Protocol
	Protocols []core.Protocol
	// MACs are all the ways of sharing the channel.
	MACs      []core.MACKind
	Addresses Addresses
	// Secret is shared by the node's services, which accept only each other.
	Secret    string
	Log       *slog.Logger
	Telemetry telemetry.Telemetry
	Bus       *bus.Conn
}

// Addresses says where the services listen: "unix:PATH" or "HOST:PORT".
type Addresses struct {
	Radiod, Syncd, Routed, Dhtd string
}

// RPC returns the configuration for calls between the node's services.
func (e Env) RPC() rpc.Config {
	return rpc.Config{Secret: e.Secret, Log: e.Log, Telemetry: e.Telemetry}
}

// NewRand returns an unpredictable random source for a core.
func NewRand() *rand.Rand {
	var seed [32]byte
	_, _ = crypto.Read(seed[:]) // documented never to fail
	return rand.New(rand.NewChaCha8(seed))
}
