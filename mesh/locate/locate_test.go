package locate

import (
	"bytes"
	"crypto/ed25519"
	"encoding/hex"
	"strings"
	"testing"
)

var identity = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

func TestPathsOnTheAir(t *testing.T) {
	deepest := Path(strings.Repeat("\x0f", MaxDepth))
	for path, want := range map[Path]string{"": "00", "\x03": "30", "\x03\x0f": "3f00", "\x01\x02\x03": "1230", deepest: strings.Repeat("f", MaxDepth) + "0"} {
		encoded := path.Append(nil)
		got, rest, ok := CutPath(append(encoded, 0xAA))
		if hex.EncodeToString(encoded) != want || !ok || got != path || !bytes.Equal(rest, []byte{0xAA}) {
			t.Errorf("%s encodes as %x and decodes as %s, %x, %t", path, encoded, got, rest, ok)
		}
	}
	for _, bad := range [][]byte{nil, {0x03}, {0x12}, deepest.Child(1).Append(nil)} {
		if _, _, ok := CutPath(bad); ok {
			t.Errorf("%x is accepted", bad)
		}
	}
}

func TestDistanceCountsTreeEdges(t *testing.T) {
	a, b := Path("\x01\x02\x03"), Path("\x01\x04")
	if a.Distance(b) != 3 || b.Distance("") != 2 || a.Distance(a) != 0 || a.Within(b) || !a.Within("\x01") || b.String() != "/1/4" {
		t.Errorf("%s and %s are %d apart", a, b, a.Distance(b))
	}
}

func TestARecordIsSignedWhole(t *testing.T) {
	signed := Sign(identity, 200, 0xABCD, "\x05")
	for at := -1; at < len(signed.Bytes); at++ {
		altered := bytes.Clone(signed.Bytes)
		if at >= 0 {
			altered[at] ^= 0x10
		}
		record, err := ParseRecord(altered)
		if valid := err == nil && record.Verify(nil); valid != (at < 0) {
			t.Errorf("with byte %d altered, valid is %t", at, valid)
		}
	}
	if id, err := ParseID(" 0X" + strings.ToUpper(string(signed.ID().Address()))); err != nil || id != signed.ID() {
		t.Errorf("its address parses as %x, %v", id, err)
	}
}

func FuzzParseRecord(f *testing.F) {
	f.Add(Sign(identity, 200, 0xABCD, "\x05\x06").Bytes)
	f.Fuzz(func(t *testing.T, b []byte) {
		record, err := ParseRecord(b)
		if err != nil {
			return
		}
		again := Sign(identity, record.Sequence, record.Root, record.Path).Bytes
		if fields := len(b) - ed25519.SignatureSize; len(again) != len(b) || !bytes.Equal(again[ed25519.PublicKeySize:fields], b[ed25519.PublicKeySize:fields]) {
			t.Fatalf("%x has a second encoding: %x", b, again)
		}
	})
}
