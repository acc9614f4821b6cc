package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larchmesh/larch/gateway"
)

func TestTokenFileIsSafeToRepeat(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("LARCH_CONFIG", os.DevNull)
	t.Setenv("LARCH_DATA", dir)
	path, tokens := filepath.Join(t.TempDir(), "token"), gateway.TokensIn(dir)
	keep := func() string {
		t.Helper()
		code, stdout, stderr := larch(t, "", "token-file", "scraper", path)
		content, _ := os.ReadFile(path)
		secret := strings.TrimSpace(string(content))
		if token, works, _ := tokens.Find(secret); code != 0 || !works || !token.ReadOnly || strings.Contains(stdout, secret) {
			t.Fatalf("exit %d, %q, %q; the file's token is %+v", code, stdout, stderr, token)
		}
		return secret
	}
	first := keep()
	if info, _ := os.Stat(path); keep() != first || info.Mode() != 0o600 {
		t.Errorf("a second run changed the token, or its mode is %v", info.Mode())
	}
	_ = os.Remove(path)
	keep()
	if _, works, _ := tokens.Find(first); works {
		t.Error("the lost file's token still works")
	}
	larch(t, "", "token", "revoke", "scraper")
	keep()

	for _, args := range [][]string{{"admin", path + "2"}, {"other", path}, {"scraper", tokens.FirstPath()}, {"scraper", filepath.Join(dir, "tokens.json")}} {
		if code, _, _ := larch(t, "", append([]string{"token-file"}, args...)...); code != exitFailure {
			t.Errorf("token-file %v exits with %d", args, code)
		}
	}
	if _, err := tokens.First(); err != nil {
		t.Errorf("the admin token is gone: %v", err)
	}
}
