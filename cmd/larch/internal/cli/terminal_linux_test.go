package cli

import (
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
)

// onTerminal runs a command on a pseudo-terminal, and returns what that showed.
func (u user) onTerminal(args ...string) (code int, screen string) {
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		u.t.Skipf("needs a pseudo-terminal: %v", err)
	}
	defer master.Close()
	nodetest.Must(u.t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetUint32(int(master.Fd()), unix.TIOCGPTN)
	nodetest.Must(u.t, err)
	terminal, err := os.OpenFile(fmt.Sprintf("/dev/pts/%d", number), os.O_RDWR|unix.O_NOCTTY, 0)
	nodetest.Must(u.t, err)
	exited := make(chan int, 1)
	go func() {
		defer terminal.Close()
		exited <- Run(u.t.Context(), u.line(args), strings.NewReader(u.stdin), terminal, terminal)
	}()
	shown, _ := io.ReadAll(master) // fails once the other end is closed
	return <-exited, string(shown)
}

func TestATerminalGetsABarAndNoRawBytes(t *testing.T) {
	t.Parallel()
	mesh := nodetest.StartMesh(t, node.Line(2), nil)
	u := userOf(t, mesh, 0)
	code, screen := u.typing(strings.Repeat("\x1b", 600)).onTerminal("send", mesh.Clients[1].Address(), "--file", "-")
	if code != 0 || !strings.Contains(screen, "  0% |") || !strings.Contains(screen, "100% |███") || !strings.Contains(screen, "was delivered") {
		t.Errorf("exit %d: %q", code, screen)
	}
	for _, args := range [][]string{{"monitor", "--pcap", "-"}, {"inbox", "save", strings.Fields(screen[strings.Index(screen, "Message "):])[1], "-"}} {
		if code, screen := u.onTerminal(args...); code != exitUsage || !strings.Contains(screen, "garble") {
			t.Errorf("%q: exit %d: %q", args, code, screen)
		}
	}
	u.want(0, "", "contacts", "add", "a\u202eb", absentNode)
	if _, screen := u.onTerminal("contacts", "export"); !strings.Contains(screen, `a\u202eb`) {
		t.Errorf("the export shows as %q", screen)
	}
}
