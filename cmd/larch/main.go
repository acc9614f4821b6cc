// Command larch runs the services of a LoRa mesh node, and talks to them.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/larchmesh/larch/cmd/larch/internal/cli"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// The first signal asks for an orderly stop; a second one ends the process.
	context.AfterFunc(ctx, stop)
	os.Exit(cli.Run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}
