package backup

import (
	"archive/zip"
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
	"github.com/larchmesh/larch/services/store"
)

type contents = map[string][]byte

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func read(dir string) contents {
	all := contents{}
	must(0, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			all[must(filepath.Rel(dir, path))] = must(os.ReadFile(path))
		}
		return err
	}))
	return all
}

// pack makes an archive whose checksums are right, whatever it holds.
func pack(version int, all contents) []byte {
	var out bytes.Buffer
	w := &writer{ctx: context.Background(), zip: zip.NewWriter(&out), manifest: Manifest{Format: version}}
	for _, name := range slices.Sorted(maps.Keys(all)) {
		must(0, w.begin(name))
		must(w.Write(all[name]))
	}
	must(0, w.close())
	return out.Bytes()
}

func TestOnlyASoundArchiveChangesAnything(t *testing.T) {
	m := nodetest.StartMesh(t, node.Line(2), nil)
	must(0, m.Stop())
	dir, path := m.Node(0).DataDir, filepath.Join(t.TempDir(), "backup.zip")
	before, sound := read(dir), contents{}
	for _, file := range must(Save(t.Context(), m.Node(0).Home, "test", path, false)).Files {
		sound[file.Name] = before[file.Name]
	}
	whole := must(os.ReadFile(path))
	with := func(name string, data []byte) []byte {
		changed := maps.Clone(sound)
		if changed[name] = data; data == nil {
			delete(changed, name)
		}
		return pack(format, changed)
	}
	flipped := slices.Clone(whole)
	flipped[must(must(zip.NewReader(bytes.NewReader(whole), int64(len(whole)))).File[1].DataOffset())+40] ^= 1
	otherKey := must(x509.MarshalPKCS8PrivateKey(ed25519.NewKeyFromSeed(make([]byte, 32))))
	newer := filepath.Join(t.TempDir(), "newer.db")
	must(0, must(store.Open(newer, slices.Repeat([]store.Migration{func(*bbolt.Tx) error { return nil }}, 99)...)).Close())

	for name, c := range map[string]struct {
		archive []byte
		want    string
	}{
		"empty":             {[]byte{}, "not a Larch backup"},
		"cut short":         {whole[:len(whole)-10], "cut short"},
		"one bit":           {flipped, "routed.db: it is damaged"},
		"newer archive":     {pack(format+1, sound), "newer release"},
		"newer store":       {with(routedStore, must(os.ReadFile(newer))), "newer release"},
		"no identity":       {with(identityFile, nil), "routed.key: no such file"},
		"other identity":    {with(identityFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: otherKey})), "another identity"},
		"damaged store":     {with("gateway.db", sound["gateway.db"][:5000]), "gateway.db: the store is damaged"},
		"a ledger":          {with("radiod-duty.ledger", []byte("old")), "no file of a node"},
		"outside the files": {with("../name", []byte("x")), "no file of a node"},
	} {
		must(0, os.WriteFile(path, c.archive, 0o600))
		if _, err := Restore(t.Context(), path, dir); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
		if !maps.EqualFunc(before, read(dir), bytes.Equal) {
			t.Fatalf("%s: the node's files have changed", name)
		}
	}

	must(0, os.WriteFile(path, whole, 0o600))
	other := m.Node(1).DataDir
	former := read(other)
	restored := must(Restore(t.Context(), path, other))
	for name, data := range sound {
		if !bytes.Equal(read(other)[name], data) || !bytes.Equal(read(restored.Kept)[name], former[name]) || !restored.OtherIdentity {
			t.Errorf("%s was not both put back and kept: %+v", name, restored)
		}
	}
	if again := must(Restore(t.Context(), path, other)); again.Kept == restored.Kept || again.OtherIdentity {
		t.Errorf("the second time: %+v", again)
	}
}

func FuzzReadManifest(f *testing.F) {
	f.Add(pack(format, contents{"name": []byte("ridge")}))
	f.Fuzz(func(t *testing.T, data []byte) {
		archive, err := zip.NewReader(bytes.NewReader(data), int64(len(data)))
		if err != nil {
			return
		}
		manifest, err := readManifest(archive)
		if err == nil && slices.ContainsFunc(manifest.Files, func(f File) bool { return filepath.Base(f.Name) != f.Name }) {
			t.Errorf("accepted %v", manifest)
		}
	})
}
