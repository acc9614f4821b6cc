package contacts

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"unicode/utf8"

	"google.golang.org/protobuf/proto"

	"github.com/larchmesh/larch/mesh"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/rpc"
	"github.com/larchmesh/larch/services/store"
)

func open(t testing.TB, format mesh.AddressFormat) *Book {
	db, err := store.Open(filepath.Join(t.TempDir(), "db"), store.Buckets(Bucket))
	if err != nil {
		t.Fatal(err)
	}
	db.NoSync = true
	t.Cleanup(func() { db.Close() })
	return New(db, format)
}

func load(t *testing.T, b *Book, file string) error {
	request := &larchv1.ImportContactsRequest{Csv: []byte(file)}
	if err := rpc.Validate(request); err != nil {
		return err
	}
	_, err := b.ImportContacts(t.Context(), request)
	return err
}

func export(t *testing.T, b *Book) string {
	reply, err := b.ExportContacts(t.Context(), nil)
	if err != nil {
		t.Fatal(err)
	}
	return reply.GetCsv()
}

func TestImportReadsFilesAsPeopleSaveThem(t *testing.T) {
	for name, file := range map[string]string{
		"plain":             "address,name,sensor\n0x0ABC,Mühle,true\n",
		"Windows":           "Address;Name;Sensor\r\n0abc;M\xfchle;WAHR\r\n",
		"titled, with gaps": "\uFEFFOur nodes\n\nNAME,ADDRESS,SENSOR,Notes\n,,,\n Mühle , ABC ,yes,by the river\n",
		"listed twice":      "address,name,sensor\nabc,Mühle,1\n0xABC,Mühle,x\n",
	} {
		b := open(t, mesh.Hex16)
		if err := load(t, b, file); err != nil || export(t, b) != "address,name,sensor\n0x0ABC,Mühle,true\n" {
			t.Errorf("%s: %q, %v", name, export(t, b), err)
		}
	}
}

func TestABadFileImportsNothing(t *testing.T) {
	b := open(t, mesh.Hex16)
	for want, rows := range map[string]string{
		"line 3: address":    "xyz,b,\n",
		"line 3: name":       "2,,\n",
		"neither yes nor no": "2,b,maybe\n",
		"also on line 2":     "0x0001,b,\n",
		"control character":  "2,\"b\nc\",\n",
		"the most is 64":     "2," + strings.Repeat("é", 65) + ",\n",
	} {
		if err := load(t, b, "address,name,sensor\n1,a,\n"+rows); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if got := export(t, b); got != "address,name,sensor\n" {
		t.Errorf("imported %q", got)
	}
}

func TestTheLargestBookImportsBackAndTakesNoMore(t *testing.T) {
	file := "address,name,sensor\n"
	for i := range maxContacts {
		file += fmt.Sprintf("0x%032d,%s,false\n", i, strings.Repeat("🌲", maxNameRunes))
	}
	b := open(t, mesh.Hex128)
	if err := load(t, b, file); err != nil || export(t, b) != file {
		t.Fatalf("the export differs from the import: %v", err)
	}
	if _, err := b.PutContact(t.Context(), &larchv1.PutContactRequest{Address: strings.Repeat("f", 32), Name: "one more"}); err == nil {
		t.Error("the book has no bound")
	}
	if got := export(t, New(b.db, mesh.Hex16)); got != "address,name,sensor\n" {
		t.Errorf("another protocol sees %.100q", got)
	}
}

func FuzzExportIsNoFormulaAndImportsBack(f *testing.F) {
	for _, name := range []string{"=1+1", "+49", "-", "@x", "'=a", "''", "a;=1", `a,"=1`, "a; -b", "O'Neil", `"`, "\u200b", "name", "\u00a0a\u00a0b"} {
		f.Add(name)
	}
	formula := regexp.MustCompile(`(?m)(^|[;,])[ "]*[-=+@]`)
	b := open(f, mesh.Hex32)
	f.Fuzz(func(t *testing.T, name string) {
		if !utf8.ValidString(name) {
			t.Skip("no request can carry it")
		}
		contact, err := b.PutContact(t.Context(), &larchv1.PutContactRequest{Address: "00001e10", Name: name})
		if err != nil {
			t.Skip(err)
		}
		file := export(t, b)
		back, err := b.parse([]byte(file))
		if formula.MatchString(file) || err != nil || len(back) != 1 || !proto.Equal(back[0], contact) {
			t.Errorf("%q exports as %q and imports as %v, %v", name, file, back, err)
		}
	})
}

func FuzzImport(f *testing.F) {
	f.Add([]byte("address;name\n1;a\n"))
	f.Fuzz(func(t *testing.T, file []byte) {
		contacts, _ := New(nil, mesh.Hex16).parse(file)
		for _, contact := range contacts {
			if _, err := proto.Marshal(contact); err != nil || contact.GetName() == "" {
				t.Errorf("%q gives %v, %v", file, contact, err)
			}
		}
	})
}
