package node

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"
)

// rudeBus lets one client in, and then sends it an error that it does not know.
func rudeBus(listener net.Listener) {
	conn, err := listener.Accept()
	if err != nil {
		return
	}
	defer conn.Close()
	fmt.Fprint(conn, "INFO {\"max_payload\": 1048576}\r\n")
	for lines := bufio.NewScanner(conn); lines.Scan(); {
		if lines.Text() == "PING" {
			fmt.Fprint(conn, "PONG\r\n-ERR 'Something New'\r\n")
		}
	}
}

func TestAServiceThatLosesTheBusForGoodExits(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	go rudeBus(listener)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	config := Config{Home: Home{DataDir: t.TempDir()}, Protocol: "flood", NATSURL: "nats://" + listener.Addr().String()}
	config.Addresses.Dhtd = "127.0.0.1:0"
	if err := RunService(ctx, config, Dhtd); err == nil || !strings.Contains(err.Error(), "Something New") {
		t.Errorf("got %v", err)
	}
}
