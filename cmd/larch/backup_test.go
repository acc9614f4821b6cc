package main

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larchmesh/larch/cmd/larch/internal/cli"
	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func TestOldBackupBringsANodeBack(t *testing.T) {
	t.Parallel()
	m := nodetest.StartMesh(t, node.Line(3), nil)
	ridge, valley, dir := m.Clients[0], m.Clients[2], m.Node(0).DataDir
	var stdin io.Reader
	larch := func(wantCode int, want string, args ...string) string {
		t.Helper()
		var out bytes.Buffer
		code := cli.Run(patient(t), append(args, "--data", dir, "--config", os.DevNull), stdin, &out, &out)
		if code != wantCode || !strings.Contains(out.String(), want) {
			t.Fatalf("larch %v exited with %d and %.300q, want %d and %q", args, code, &out, wantCode, want)
		}
		return out.String()
	}
	exchange := func(text string) {
		t.Helper()
		there, back := ridge.Send(valley.Address(), text), valley.Send(ridge.Address(), text)
		ridge.WaitDelivered(there.GetId())
		valley.WaitDelivered(back.GetId())
	}
	settle := func(name string, power uint) {
		t.Helper()
		_, err := larchv1.NewContactServiceClient(ridge.Conn).ImportContacts(patient(t),
			&larchv1.ImportContactsRequest{Csv: fmt.Appendf(nil, "name,address\n%s,%032x\n", name, power)})
		nodetest.Must(t, err)
		nodetest.Must(t, ridge.Do("PATCH", "/v1/radio/modem", fmt.Sprintf(`{"powerDbm": %d}`, power), nil))
	}
	address, running, stopped := ridge.Address(), filepath.Join(t.TempDir(), "running.zip"), filepath.Join(t.TempDir(), "stopped.zip")
	secret := "--secret-file=" + m.Node(0).SecretFile
	nodetest.Must(t, m.StopNode(0))
	token := larch(0, "larch_", "token", "show")
	nodetest.Must(t, m.StartNode(0))
	exchange("before")
	settle("before", 10)

	larch(1, "the running node's secret", "backup", running)
	larch(0, "routed.db", "backup", running, secret)
	if info, err := os.Stat(running); err != nil || info.Mode() != 0o600 {
		t.Errorf("the backup's file: %v, %v", info, err)
	}
	larch(1, "--force", "backup", running, secret)
	larch(0, "is sound", "restore", "--check", running)
	larch(1, "a node is running", "restore", running)

	// The peers learn of later boots and later messages than the backup knows.
	for i := range 2 {
		nodetest.Must(t, m.StopNode(0))
		nodetest.Must(t, m.StartNode(0))
		exchange(fmt.Sprint("between ", i))
	}
	settle("between", 11)
	nodetest.Must(t, m.StopNode(0))
	larch(0, "", "token", "revoke", "admin")
	nodetest.Must(t, os.WriteFile(stopped, []byte(larch(0, "PK", "backup", "-")), 0o600))

	ledgerPath := filepath.Join(dir, "radiod-duty.ledger")
	ledger, err := os.ReadFile(ledgerPath)
	nodetest.Must(t, err)
	larch(0, "replaced-1", "restore", running)
	if after, _ := os.ReadFile(ledgerPath); !bytes.Equal(after, ledger) {
		t.Error("the duty ledger has changed")
	}
	larch(0, token, "token", "show")
	nodetest.Must(t, m.StartNode(0))
	contacts, radio := &larchv1.ListContactsResponse{}, &larchv1.Radio{}
	ridge.Get("/v1/contacts", contacts)
	ridge.Get("/v1/radio", radio)
	if all := contacts.GetContacts(); len(all) != 1 || all[0].GetName() != "before" || radio.GetModem().GetPowerDbm() != 10 || ridge.Address() != address {
		t.Errorf("back as %s, which was %s, with %v and %v", ridge.Address(), address, all, radio.GetModem())
	}
	exchange("after")
	if got, want := fmt.Sprint(ridge.Inbox(), valley.Inbox()), "map[after:1 before:1] map[after:1 before:1 between 0:1 between 1:1]"; got != want {
		t.Errorf("the inboxes are %s, want %s", got, want)
	}

	// A new card, from the backup of the stopped node.
	nodetest.Must(t, m.StopNode(0))
	nodetest.Must(t, os.RemoveAll(dir))
	larch(1, "there is no node", "backup", running, "--force")
	stdin = bytes.NewReader(sure(os.ReadFile(stopped)))
	larch(0, "Restored", "restore", "-")
	nodetest.Must(t, m.StartNode(0))
	if exchange("on a new card"); ridge.Inbox()["between 1"] != 1 || ridge.Address() != address {
		t.Errorf("back as %s, which was %s, with %v", ridge.Address(), address, ridge.Inbox())
	}
}
