package backup

import (
	"archive/zip"
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/larchmesh/larch/routed"
	"github.com/larchmesh/larch/services/store"
)

// smallNode returns the least that routed starts from, and two more files.
func smallNode(t testing.TB) contents {
	dir, key := t.TempDir(), must(x509.MarshalPKCS8PrivateKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))))
	must(0, os.WriteFile(filepath.Join(dir, identityFile), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
	must(0, os.WriteFile(filepath.Join(dir, "name"), []byte("ridge\n"), 0o600))
	must(0, must(store.Open(filepath.Join(dir, routedStore))).Close())
	must(0, must(store.Open(filepath.Join(dir, "gateway.db"), store.Buckets([]byte("contacts")))).Close())
	must(0, routed.CheckFiles(dir))
	all := read(dir)
	for name, data := range all { // without the room that a store grows into
		all[name] = data[:min(len(data), 12*os.Getpagesize())]
	}
	return all
}

// restoreAnything wants an archive either refused with nothing changed, or put
// back as a node that can start, with no file but those of its manifest.
func restoreAnything(t *testing.T, archive []byte) {
	root := t.TempDir()
	path, dir := filepath.Join(root, "backup.zip"), filepath.Join(root, "node")
	must(0, os.WriteFile(path, archive, 0o600))
	want := []string{"backup.zip"}
	restored, err := Restore(t.Context(), Source{Name: path}, at(dir))
	if err == nil {
		for _, file := range restored.Files {
			want = append(want, "node/"+file.Name)
		}
		if err := routed.CheckFiles(dir); err != nil {
			t.Errorf("restored a node that cannot start: %v", err)
		}
	}
	if got := slices.Sorted(maps.Keys(read(root))); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		t.Errorf("it said %v and left %q, want %q", err, got, want)
	}
}

func FuzzRestoreArchive(f *testing.F) {
	whole := pack(format, smallNode(f))
	f.Add(whole)
	f.Add(whole[:len(whole)/2])
	f.Add(pack(format, contents{"../name": []byte("ridge")}))
	f.Fuzz(restoreAnything)
}

// FuzzRestoreFiles gets past the checksums, which stop nearly all of
// FuzzRestoreArchive's inputs: it changes a file or the manifest before packing.
func FuzzRestoreFiles(f *testing.F) {
	sound := smallNode(f)
	for name, data := range sound {
		f.Add(name, uint16(0), data[:min(len(data), 200)])
		f.Add(name, uint16(len(data)/2), []byte("damage"))
	}
	f.Add(manifestName, uint16(0), []byte(`{"format":1,"files":[{"name":"name","bytes":-1}]}`))
	f.Add(manifestName, uint16(0), []byte(`{"format":1`))
	f.Fuzz(func(t *testing.T, name string, offset uint16, patch []byte) {
		if len(name) > 255 || strings.HasSuffix(name, "/") {
			return // ZIP cannot hold it
		}
		restoreAnything(t, packChanged(sound, name, func(data []byte) []byte {
			from := int(offset) % (len(data) + 1)
			return slices.Concat(data[:from], patch, data[min(from+len(patch), len(data)):])
		}))
	})
}

// packChanged is pack with one entry changed or added.
func packChanged(all contents, name string, change func([]byte) []byte) []byte {
	if name != manifestName {
		all = maps.Clone(all)
		all[name] = change(all[name])
		return pack(format, all)
	}
	whole, out := pack(format, all), new(bytes.Buffer)
	repacked := zip.NewWriter(out)
	for _, entry := range must(zip.NewReader(bytes.NewReader(whole), int64(len(whole)))).File {
		if entry.Name != manifestName {
			must(0, repacked.Copy(entry))
			continue
		}
		must(must(repacked.Create(name)).Write(change(must(io.ReadAll(must(entry.Open()))))))
	}
	must(0, repacked.Close())
	return out.Bytes()
}
