package backup

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
)

// A Node says where the files are that a backup holds.
type Node struct {
	node.Home
	// PerService means that the data folder holds each service's own, under the
	// service's name. They may be on different file systems.
	PerService bool
}

// BindLayout declares how the data folder is divided.
func (n *Node) BindLayout(flags *flag.FlagSet) {
	flags.BoolVar(&n.PerService, "data-per-service", false,
		"the services' own data folders are mounted in the data folder, as routed, dhtd, gateway and radiod")
}

// A layout is a Node's folders.
type layout struct {
	dir        string
	perService bool
}

// layout refuses a folder that is not mounted, whose files would go missing unnoticed.
func (n Node) layout() (layout, error) {
	dir, err := n.Dir()
	l := layout{dir, n.PerService}
	if err != nil || !l.perService {
		return l, err
	}
	for _, folder := range l.folders() {
		if _, err := os.Stat(folder); err != nil {
			return l, fmt.Errorf("each service has its own data folder (--data-per-service), and not all are here (%w); under compose, "+
				"use 'docker compose run --rm -T backup > FILE' and 'docker compose run --rm -T restore < FILE'", err)
		}
	}
	return l, nil
}

// folder returns the folder for one of files.
func (l layout) folder(name string) string {
	if !l.perService {
		return l.dir
	}
	return filepath.Join(l.dir, string(files[slices.IndexFunc(files, func(f nodeFile) bool { return f.name == name })].service))
}

func (l layout) folders() (all []string) {
	for _, file := range files {
		if folder := l.folder(file.name); !slices.Contains(all, folder) {
			all = append(all, folder)
		}
	}
	return all
}

// path returns where one of files belongs.
func (l layout) path(name string) string { return l.pathIn("", name) }

// pathIn returns its place in a subfolder of its own folder, from which a link or
// a rename can reach that.
func (l layout) pathIn(subfolder, name string) string {
	return filepath.Join(l.folder(name), subfolder, name)
}

// describe names a subfolder of every folder at once.
func (l layout) describe(subfolder string) string {
	if l.perService {
		return filepath.Join(l.dir, "*", subfolder)
	}
	return filepath.Join(l.dir, subfolder)
}

// mkdir makes a subfolder in every folder.
func (l layout) mkdir(subfolder string) error {
	return l.each(subfolder, func(path string) error { return os.Mkdir(path, 0o700) })
}

// each visits a subfolder of every folder, until one visit fails.
func (l layout) each(subfolder string, visit func(path string) error) error {
	for _, folder := range l.folders() {
		if err := visit(filepath.Join(folder, subfolder)); err != nil {
			return err
		}
	}
	return nil
}
