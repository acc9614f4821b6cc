// Package deploy_test checks the compose files, by reading them and by running them.
package deploy_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// patience bounds every wait. It is for a heavily loaded machine.
const patience = 3 * time.Minute

var (
	nodeServices    = []string{"radiod", "syncd", "dhtd", "routed", "gateway", "bus"}
	virtualServices = []string{"ether", "ridge", "valley"}
)

// A project is the compose files with one .env, and none of the user's settings.
type project struct {
	t       *testing.T
	name    string
	command []string
}

// newProject takes further files from the root of the checkout.
func newProject(t *testing.T, name, env string, files ...string) *project {
	command := strings.Fields(cmp.Or(os.Getenv("COMPOSE"), "docker-compose"))
	if _, err := exec.LookPath(command[0]); err != nil && os.Getenv("LARCH_TEST_PROJECT") == "" {
		t.Skipf("this needs docker-compose, or another Compose command in COMPOSE: %v", err)
	}
	command = append(command, "--env-file", write(t, "env", env), "-p", name, "-f", "docker-compose.yml")
	for _, file := range files {
		command = append(command, "-f", file)
	}
	return &project{t: t, name: name, command: command}
}

func write(t *testing.T, name, content string) string {
	path := filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(path, []byte(content), 0o644))
	return path
}

func (p *project) try(args ...string) (string, error) {
	return run(slices.Concat(p.command, args)...)
}

func (p *project) compose(args ...string) string {
	p.t.Helper()
	output, err := p.try(args...)
	must(p.t, err)
	return output
}

func (p *project) docker(args ...string) string {
	p.t.Helper()
	output, err := run(append([]string{"docker"}, args...)...)
	must(p.t, err)
	return output
}

// container returns the id of a service's container, if it has one.
func (p *project) container(service string) string {
	return p.docker("ps", "-aq", "--no-trunc", "--filter", "label=com.docker.compose.project="+p.name,
		"--filter", "label=com.docker.compose.service="+service)
}

func run(args ...string) (string, error) {
	output, err := pipe(nil, args...)
	return strings.TrimSpace(string(output)), err
}

// pipe gives a command its input, and returns its output unchanged.
func pipe(input []byte, args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Dir, cmd.Stdin = "..", bytes.NewReader(input)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return strings.HasPrefix(variable, "LARCH_") || strings.HasPrefix(variable, "OTEL_") || strings.HasPrefix(variable, "COMPOSE_")
	})
	cmd.Env = append(cmd.Env, "COMPOSE_HTTP_TIMEOUT=300")
	output, err := cmd.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("%s: %w\n%s%s", strings.Join(args, " "), err, output, exit.Stderr)
	}
	return output, err
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(200 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %s: %v", patience, err)
		}
	}
}
