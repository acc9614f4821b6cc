package nodetest

import (
	"os/exec"
	"syscall"
)

// dieWithParent leaves no process behind a test that times out.
func dieWithParent(cmd *exec.Cmd) { cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
