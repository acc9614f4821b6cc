package backup

import (
	"archive/zip"
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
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

func at(dir string) Node { return Node{Home: node.Home{DataDir: dir}} }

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
	for _, file := range must(Save(t.Context(), at(dir), "test", path, false)).Files {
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
		if _, err := Restore(t.Context(), Source{Name: path}, at(dir)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
		if !maps.EqualFunc(before, read(dir), bytes.Equal) {
			t.Fatalf("%s: the node's files have changed", name)
		}
	}

	must(0, os.WriteFile(path, whole, 0o600))
	other := m.Node(1).DataDir
	former := read(other)
	restored := must(Restore(t.Context(), Source{Name: path}, at(other)))
	for name, data := range sound {
		if !bytes.Equal(read(other)[name], data) || !bytes.Equal(read(restored.Kept)[name], former[name]) || !restored.OtherIdentity {
			t.Errorf("%s was not both put back and kept: %+v", name, restored)
		}
	}
	if again := must(Restore(t.Context(), Source{Name: path}, at(other))); again.Kept == restored.Kept || again.OtherIdentity {
		t.Errorf("the second time: %+v", again)
	}
}

func TestABackupMovesBetweenOneFolderAndOneForEachService(t *testing.T) {
	sound, split := smallNode(t), at(t.TempDir())
	sound["dhtd.db"], sound["radiod-modem.json"], sound["tokens.json"] = sound["gateway.db"], []byte("{}"), []byte("[]")
	stream := func(archive []byte) Source { return Source{Name: "it", Stream: bytes.NewReader(archive)} }
	split.PerService = true
	for _, service := range []string{"routed", "dhtd", "gateway", "radiod"} {
		_, restoreErr := Restore(t.Context(), stream(pack(format, sound)), split)
		_, backupErr := Write(t.Context(), split, "test", io.Discard)
		for _, err := range []error{restoreErr, backupErr} {
			if err == nil || !strings.Contains(err.Error(), service+": no such file") {
				t.Errorf("without %s: %v", service, err)
			}
		}
		must(0, os.Mkdir(filepath.Join(split.DataDir, service), 0o700))
	}
	must(Restore(t.Context(), stream(pack(format, sound)), split))
	want := "[dhtd/dhtd.db gateway/gateway.db gateway/tokens.json radiod/radiod-modem.json routed/name routed/routed.db routed/routed.key]"
	if got := fmt.Sprint(slices.Sorted(maps.Keys(read(split.DataDir)))); got != want {
		t.Errorf("restored %s, want %s", got, want)
	}

	var archive bytes.Buffer
	must(Write(t.Context(), split, "test", &archive))
	whole := t.TempDir()
	if must(Restore(t.Context(), stream(archive.Bytes()), at(whole))); !maps.EqualFunc(read(whole), sound, bytes.Equal) {
		t.Errorf("back in one folder: %v", slices.Sorted(maps.Keys(read(whole))))
	}

	for _, held := range []string{"routed/routed.db", "dhtd/dhtd.db", "gateway/gateway.db", "radiod"} {
		lock := must(claim(filepath.Join(split.DataDir, held), syscall.LOCK_EX))
		if _, err := Restore(t.Context(), stream(archive.Bytes()), split); err == nil || !strings.Contains(err.Error(), "a node is running") {
			t.Errorf("with %s in use: %v", held, err)
		}
		must(0, lock.Close())
	}
	must(0, os.Mkdir(filepath.Join(split.DataDir, "dhtd", "replaced-1"), 0o700))
	kept := must(Restore(t.Context(), stream(archive.Bytes()), split)).Kept
	if found := must(filepath.Glob(kept + "/*")); filepath.Base(kept) != "replaced-2" || len(found) != len(sound) {
		t.Errorf("%s holds %v", kept, found)
	}
}

func TestADamagedNodeNeverReplacesAGoodBackup(t *testing.T) {
	sound, path := smallNode(t), filepath.Join(t.TempDir(), "nightly.zip")
	good := pack(format, sound)
	must(0, os.WriteFile(path, good, 0o600))
	for _, name := range []string{identityFile, routedStore, "gateway.db"} {
		dir := t.TempDir()
		must(Restore(t.Context(), Source{Name: path}, at(dir)))
		must(0, os.WriteFile(filepath.Join(dir, name), sound[name][:50], 0o600))
		if _, err := Save(t.Context(), at(dir), "test", path, true); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("with a damaged %s: %v", name, err)
		}
		if !maps.EqualFunc(read(filepath.Dir(path)), contents{"nightly.zip": good}, bytes.Equal) {
			t.Fatalf("with a damaged %s the good backup is gone, or has company", name)
		}
		if _, err := Write(t.Context(), at(dir), "test", io.Discard); isStore(name) && !errors.Is(err, store.ErrDamaged) {
			t.Errorf("a stream with a damaged %s: %v", name, err)
		}
	}
}
