// Package reference finds the reference data for tests: frames, airtimes and
// scenarios from other implementations, which are not part of Larch.
package reference

import (
	"os"
	"path/filepath"
	"testing"
)

// Path returns the path of a file under LARCH_REFERENCE_DATA, or skips the test
// if that is not set.
func Path(t testing.TB, name string) string {
	t.Helper()
	folder := os.Getenv("LARCH_REFERENCE_DATA")
	if folder == "" {
		t.Skipf("LARCH_REFERENCE_DATA is not set, so there is no %s to compare with", name)
	}
	return filepath.Join(folder, name)
}

// Read returns the content of the file at Path.
func Read(t testing.TB, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(Path(t, name))
	if err != nil {
		t.Fatal(err)
	}
	return data
}
