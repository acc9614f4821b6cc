// Package fleet is a gateway's side of a fleet. It copies the node's events to a
// JetStream stream at the centre, once each, and sends what the centre asks it to.
// Both are in the JSON of the REST API.
package fleet

import (
	"bytes"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"log/slog"
	"strings"

	"github.com/nats-io/nats.go"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/bus"
	"github.com/larchmesh/larch/services/store"
)

// keyPrefix starts the idempotency keys of the centre's messages. It keeps them
// from clashing with those of the node's own users, whose messages stay private.
const keyPrefix = "fleet:"

// Settings say what a gateway does for its fleet.
type Settings struct {
	Export, Send   bool
	Stream, Domain string
}

// Bind declares the settings and their defaults.
func (s *Settings) Bind(flags *flag.FlagSet) {
	flags.BoolVar(&s.Export, "fleet-export", true, "in a fleet, copy received messages and readings to its stream")
	flags.BoolVar(&s.Send, "fleet-send", true, "in a fleet, let the centre send messages through this node")
	flags.StringVar(&s.Stream, "fleet-stream", "LARCH", "the `name` of the fleet's JetStream stream")
	flags.StringVar(&s.Domain, "fleet-domain", "hub", "the `name` of the JetStream domain of the fleet's cluster")
}

// Check refuses names that would not be one token of a subject.
func (s Settings) Check() error {
	for _, setting := range [][2]string{{"stream", s.Stream}, {"domain", s.Domain}} {
		if bus.CheckNodeName(setting[1]) != nil {
			return fmt.Errorf("--fleet-%s is %q: want 1 to 64 letters, digits, dashes and underscores", setting[0], setting[1])
		}
	}
	return nil
}

// Config is what both halves work with.
type Config struct {
	Settings
	// Gateway is the node's name.
	Gateway string
	Centre  *nats.Conn
	// API is the node's public API.
	API grpc.ClientConnInterface
	// Follow passes the events after a cursor to handle, until that or the stream
	// fails. It calls opened once the cursor is accepted.
	Follow func(ctx context.Context, cursor string, opened func(), handle func(*larchv1.Event) error) error
	DB     store.DB
	Log    *slog.Logger
}

// claim reports whether the centre sent a message, and if so restores its key.
func claim(message *larchv1.Message) bool {
	key, ours := strings.CutPrefix(message.GetIdempotencyKey(), keyPrefix)
	if ours {
		message.IdempotencyKey = key
	}
	return ours
}

// encode returns one line of JSON, without protojson's random spaces.
func encode(message proto.Message) ([]byte, error) {
	data, err := protojson.MarshalOptions{EmitDefaultValues: true}.Marshal(message)
	if err != nil {
		return nil, err
	}
	var line bytes.Buffer
	err = json.Compact(&line, data)
	return line.Bytes(), err
}
