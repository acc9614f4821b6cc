package seal

import (
	"bytes"
	"crypto/ecdh"
	"crypto/ed25519"
	"encoding/hex"
	"testing"

	"filippo.io/edwards25519"

	"github.com/larchmesh/larch/routed/tree/internal/wire"
)

func testIdentity(t *testing.T, seed byte) Identity {
	t.Helper()
	identity, err := NewIdentity(ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize)))
	if err != nil {
		t.Fatal(err)
	}
	return identity
}

func testPair(t *testing.T, own, peer byte) *Pair {
	t.Helper()
	pair, err := testIdentity(t, own).Pair(testIdentity(t, peer).public)
	if err != nil {
		t.Fatal(err)
	}
	return pair
}

func TestBothHalvesOfAKeyConvertAlike(t *testing.T) {
	identity := testIdentity(t, 1)
	point, _ := new(edwards25519.Point).SetBytes(identity.public)
	if public, _ := ecdh.X25519().NewPublicKey(point.BytesMontgomery()); !public.Equal(identity.private.PublicKey()) {
		t.Error("the X25519 keys do not match")
	}
}

func TestOnlyThePeerOpensAMessage(t *testing.T) {
	header, text := []byte("header"), []byte("gate open")
	sealed := testPair(t, 1, 2).Out.Seal(header, text)
	if opened, ok := testPair(t, 2, 1).In.Open(header, sealed); !ok || !bytes.Equal(opened, text) || len(sealed) != len(text)+wire.SealOverhead {
		t.Fatalf("it opens as %q, %t", opened, ok)
	}
	for name, box := range map[string]Box{"a third node": testPair(t, 3, 1).In.Box, "a reflection": testPair(t, 1, 2).In.Box} {
		if _, ok := box.Open(header, sealed); ok {
			t.Errorf("%s opens it", name)
		}
	}
	if _, ok := testPair(t, 2, 1).In.Open([]byte("heade_"), sealed); ok {
		t.Error("it opens under another header")
	}
	if other := testPair(t, 1, 2).Out.Seal([]byte("heade_"), text); bytes.Equal(other[:len(text)], sealed[:len(text)]) {
		t.Error("two headers share a keystream")
	}
}

func TestATagIsForOneReplyToOneMessage(t *testing.T) {
	digest, sender := DigestOf(1, []byte("ok")), testPair(t, 1, 2).Out
	tag := testPair(t, 2, 1).In.Tag(wire.KindReceipt, digest, nil)
	if !sender.Check(tag, wire.KindReceipt, digest, nil) {
		t.Fatal("a true receipt is refused")
	}
	if sender.Check(tag, wire.KindAnswer, digest, nil) || sender.Check(tag, wire.KindReceipt, DigestOf(2, []byte("ok")), nil) ||
		sender.Check(tag, wire.KindReceipt, DigestOf(1, []byte("no")), nil) || testPair(t, 1, 3).Out.Check(tag, wire.KindReceipt, digest, nil) {
		t.Error("it serves for another kind, flow, text or peer")
	}
}

func TestWeakKeysAreRefused(t *testing.T) {
	for _, key := range [][]byte{edwards25519.NewIdentityPoint().Bytes(), make([]byte, 32), {2, 31: 0}} {
		if _, err := testIdentity(t, 1).Pair(key); err == nil {
			t.Errorf("%x is accepted", key)
		}
	}
}

// The expected bytes come from Python's hashlib, hmac and cryptography, following docs/tree.md.
func TestSharedSecretsGiveTheDocumentedBytes(t *testing.T) {
	const secret = "sixteen letters!"
	group, err := NewGroup(secret)
	if got := hex.EncodeToString(group.Seal([]byte("header"), []byte("gate open"))); err != nil || group.Tag != 0xc6fe || got != "4bfdb901c7d377142667aebcba98d0d2236d797a4e" {
		t.Errorf("group %04x seals %s, %v", group.Tag, got, err)
	}
	if got := hex.EncodeToString(testPair(t, 1, 2).Out.Seal([]byte("header"), []byte("gate open"))); got != "15ec9acff0759cc1a80b0e57b8f624b4c10f8d5bce" {
		t.Errorf("a pair seals %s", got)
	}
	network, _ := NewNetwork(secret)
	marked := network.Mark([]byte("frame"))
	if frame, ours := network.Unmark(marked); hex.EncodeToString(marked) != "6672616d657a8a51ea" || !ours || string(frame) != "frame" {
		t.Errorf("the network marks %x", marked)
	}
	if _, err := NewNetwork(secret[1:]); err == nil {
		t.Error("a short secret is accepted")
	}
}
