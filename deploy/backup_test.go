package deploy_test

import (
	"net/http"
	"slices"
	"strings"
)

// tool runs backup or restore as docs/deploy.md does.
func (p *project) tool(input []byte, args ...string) ([]byte, error) {
	return pipe(input, slices.Concat(p.command, []string{"run", "--rm", "-T"}, args)...)
}

func (p *project) wantFromTool(want string, input []byte, args ...string) {
	p.t.Helper()
	output, err := p.tool(input, args...)
	if err != nil {
		output = []byte(err.Error())
	}
	if !strings.Contains(string(output), want) {
		p.t.Fatalf("%v said %q, want %q", args, output, want)
	}
}

// checkBackupAndRestore backs up the running node, and puts that back twice: over
// later changes, and into new volumes, as on a new host.
func checkBackupAndRestore(p *project, out, in *flow) {
	t, home := p.t, out.from
	settle := func(contact, address, power string) {
		p.larch("gateway", "contacts", "add", contact, address)
		must(t, home.call(http.MethodPatch, "/v1/radio/modem", `{"powerDbm": `+power+`}`, nil))
	}
	settle("earlier", out.address, "10")
	archive, err := p.tool(nil, "backup")
	must(t, err)
	p.wantFromTool("routed.key, routed.db, dhtd.db, gateway.db, token, tokens.json, radiod-modem.json", archive, "restore", "--check")
	p.wantFromTool("a node is running", archive, "restore")
	if _, err := run("docker", "exec", p.container("gateway"), "larch", "backup", "-"); err == nil || !strings.Contains(err.Error(), "run --rm -T backup") {
		t.Errorf("a backup of one container must be refused, with the right command: %.300v", err)
	}
	settle("later", strings.Repeat("ab", 16), "11")
	out.confirm(t, "after the backup")
	in.confirm(t, "after the backup")

	restore := func(want, topic string) {
		p.wantFromTool(want, archive, "restore")
		p.compose("up", "-d", "--no-build")
		var radio struct{ Modem struct{ PowerDbm int } }
		address := home.serving(t).Address // with the token of before
		must(t, home.call(http.MethodGet, "/v1/radio", "", &radio))
		contacts := p.larch("gateway", "contacts")
		if address != in.address || radio.Modem.PowerDbm != 10 || !strings.Contains(contacts, "earlier") || strings.Contains(contacts, "later") {
			t.Errorf("%s: back as %s, which was %s, with %+v and the contacts\n%s", topic, address, in.address, radio, contacts)
		}
		out.confirm(t, topic)
		in.confirm(t, topic)
		if inbox := p.larch("gateway", "inbox"); !strings.Contains(inbox, topic) || strings.Contains(inbox, "after the backup") {
			t.Errorf("%s: the inbox is\n%s", topic, inbox)
		}
	}
	p.compose("stop")
	restore("replaced-1", "restored in place")

	p.compose("--profile", "observability", "down")
	for _, volume := range []string{"routed", "dhtd", "gateway", "radiod", "syncd", "shared"} {
		p.docker("volume", "rm", p.name+"_"+volume)
	}
	restore("Restored", "restored to new volumes")
}
