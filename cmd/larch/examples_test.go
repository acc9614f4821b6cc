package main

import (
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestTheExamplesDeliverAcrossTheDemo(t *testing.T) {
	t.Parallel()
	demo, nodes := startDemo(t, 3, nil, "--nodes", "3")
	demo.Await("DELIVERED")
	first, last := nodes[0], nodes[2]
	for name, example := range map[string]struct {
		command, probe []string
		packages       string
	}{
		"go":     {command: []string{"go", "run", "-buildvcs=false", "./examples/go", first.Conn.Target()}},
		"python": {[]string{"examples/python/send.py", first.Conn.Target()}, []string{"/usr/bin/python3", "-c", "import grpc, google.protobuf"}, "python3-grpcio python3-protobuf"},
		"curl":   {[]string{"examples/curl/send.sh", first.URL + "/"}, []string{"sh", "-c", "command -v curl && command -v jq"}, "curl jq"},
	} {
		t.Run(name, func(t *testing.T) {
			if example.probe != nil && exec.Command(example.probe[0], example.probe[1:]...).Run() != nil {
				t.Skip("needs Debian's " + example.packages)
			}
			text := `"grüße" from ` + name
			send := func(to string) (string, error) {
				cmd := exec.CommandContext(patient(t), example.command[0], append(example.command[1:], to, text)...)
				cmd.Dir, cmd.Env = "../..", append(os.Environ(), "PYTHONDONTWRITEBYTECODE=1")
				output, err := cmd.CombinedOutput()
				return string(output), err
			}
			if output, err := send(last.Address()); err != nil || !strings.Contains(output, "MESSAGE_STATE_DELIVERED") || last.Inbox()[text] != 1 {
				t.Errorf("%v, and the inbox has %v:\n%s", err, last.Inbox(), output)
			}
			if output, err := send("nobody"); err == nil || !strings.Contains(output, "is not an address") {
				t.Errorf("to a bad address: %v:\n%s", err, output)
			}
		})
	}
}
