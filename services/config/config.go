// Package config gives every setting three spellings: a flag, a LARCH_*
// variable and a key in one YAML file, in that order of precedence. Settings
// are declared on a standard flag.FlagSet.
package config

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

const fileName = "larch.yaml"

// Variable returns the name of a setting's environment variable.
func Variable(setting string) string {
	return "LARCH_" + strings.ToUpper(strings.ReplaceAll(setting, "-", "_"))
}

// Find returns the first file that exists in the usual places, or nothing: the
// user's configuration folder, then /etc/larch.
func Find() string {
	var places []string
	if folder, err := os.UserConfigDir(); err == nil {
		places = append(places, filepath.Join(folder, "larch", fileName))
	}
	for _, path := range append(places, filepath.Join("/etc/larch", fileName)) {
		if _, err := os.Stat(path); err == nil {
			return path
		}
	}
	return ""
}

// Load reads a file. known names the settings of all commands, since one file
// serves them all; any other key is an error.
func Load(path string, known []string) (*File, error) {
	data, err := readBounded(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no configuration file %s", path)
	}
	if err != nil {
		return nil, err
	}
	return parse(path, data, known)
}

// Fill gives each setting that is not yet set the value of its variable, or
// else of its key in file, which may be nil. An empty variable counts as unset.
func Fill(flags *flag.FlagSet, getenv func(string) string, file *File) error {
	given := map[string]bool{}
	flags.Visit(func(f *flag.Flag) { given[f.Name] = true })
	var problems []error
	flags.VisitAll(func(f *flag.Flag) {
		if given[f.Name] {
			return
		}
		if text := getenv(Variable(f.Name)); text != "" {
			if err := Set(flags, f.Name, text); err != nil {
				problems = append(problems, fmt.Errorf("%s: %w", Variable(f.Name), err))
			}
		} else if entry, ok := file.lookup(f.Name); ok {
			if err := Set(flags, f.Name, entry.text); err != nil {
				problems = append(problems, fmt.Errorf("%s, line %d: %s: %w", file.path, entry.line, f.Name, err))
			}
		}
	})
	return errors.Join(problems...)
}
