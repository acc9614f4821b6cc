package cli

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
)

func TestNamesAndPrefixes(t *testing.T) {
	t.Parallel()
	u := userOf(t, nodetest.StartMesh(t, node.Line(1), nil), 0)
	one, two, three := "abcdef01"+strings.Repeat("1", 24), "abcdef02"+strings.Repeat("2", 24), "fedcba98"+strings.Repeat("3", 24)
	u.typing("Name;Address\r\nCafé;"+one+"\r\nMill\u202e;"+two+"\r\n").want(0, "Imported 2 contacts", "contacts", "import", "-")
	u.want(0, "will mean "+one, "contacts", "add", one, three)
	for text, want := range map[string]string{"CAFE\u0301": one, "0xAB:CD:EF:02": two, one: one, "fedcba9": three} {
		if got := u.json("to", "send", text, "hi"); got != want {
			t.Errorf("%q means %s, want %s", text, got, want)
		}
	}
	u.want(2, `(?s)ambiguous.*`+one+`  Café\n.*`+two+`  Mill\\u202e\n`, "send", "abcdef", "hi")
	u.want(2, "too short|ambiguous", "send", "fed", "hi")
	u.want(2, `did you mean "café"`, "send", "cafè", "hi")
	u.want(2, "takes one node", "ping", "broadcast")
	u.want(2, "the name comes first", "contacts", "add", two, "Mill")
	u.want(2, "the name comes first", "contacts", "add", one, "Café")
	u.want(2, "the name: must be at most 64", "contacts", "add", strings.Repeat("x", 65), one)
	u.want(2, "the secret: it has 7", "groups", "join", "farm", "hunter2")
	u.want(0, "Renamed", "contacts", "add", "Jo’s\u00a0mill", two)
	u.want(0, "Renamed", "contacts", "add", "Mill\u202e", "jo's mill")
	u.want(5, "name of "+one+" already", "contacts", "add", "café", two)
	u.want(0, `Renamed Mill\\u202e to Water tank`, "contacts", "add", "Water tank", "abcdef02", "--sensor")
	u.completes("^Water tank\t"+two+"\n:", "ping", "wa")
	u.completes("^Café\t", "inbox", "--from", "Caf")

	file := filepath.Join(t.TempDir(), "contacts.csv")
	before := u.want(0, "Water tank +"+two+" +sensor", "contacts")
	u.want(0, "Saved", "contacts", "export", file)
	u.want(2, "exists already", "contacts", "export", file)
	for _, contact := range []string{"café", "abcdef02", one} {
		u.want(0, "Removed", "contacts", "remove", contact)
	}
	u.want(0, "No contacts", "contacts", "list")
	u.typing("address,name\n"+one+",a\nzz,b\n").want(2, "line 3", "contacts", "import", "-")
	if u.want(0, "Imported 3", "contacts", "import", file); u.want(0, "", "contacts") != before {
		t.Error("the export did not import back the same")
	}
}

func TestAHubManagesItsGroups(t *testing.T) {
	t.Parallel()
	mesh := nodetest.StartMesh(t, node.Line(2), nil, "--protocol", "hub")
	hub, endpoint := userOf(t, mesh, 0), userOf(t, mesh, 1)
	hub.want(0, "", "contacts", "add", "barn", mesh.Clients[1].Address())
	hub.want(0, "delivered to barn", "send", "barn", "hello", "--wait")
	hub.want(0, "groups members farm --add", "groups", "create", "farm")
	hub.want(0, `\d+ +barn\n`, "groups", "members", "farm", "--add", "barn")
	endpoint.want(5, "only the hub", "groups", "create", "other")
	if members := hub.json("members", "groups", "members", "farm", "--remove", "barn"); members != "[0]" {
		t.Errorf("the members are %s", members)
	}
}
