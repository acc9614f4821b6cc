// Package directory is the core of dhtd.
package directory

import (
	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

type directory struct{}

// New returns a directory.
func New(core.DirectoryConfig) core.Directory { return directory{} }

func (directory) Step(mesh.Instant, core.Event) core.DirectoryOutput {
	return core.DirectoryOutput{Wake: mesh.Never}
}

func (directory) Status(mesh.Instant) *larchv1.DirectoryStatus { return new(larchv1.DirectoryStatus) }
