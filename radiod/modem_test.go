package radiod

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/radiod/board"
	"github.com/larchmesh/larch/services/store"
)

// Whatever the file holds, the node starts on a channel that is allowed.
func FuzzStoredModem(f *testing.F) {
	f.Add([]byte(`{"format":1,"frequency_hz":868100000,"spreading_factor":9,"power_dbm":10}`))
	f.Add([]byte(`{"format":1,"bandwidth_hz":0,"power_dbm":99}`))
	f.Add([]byte(`{"format":2}`))
	r, err := newRules(Settings{Board: board.Settings{Board: "meshadv-mini"}, Region: "EU868"}, core.Protocol{})
	if err != nil {
		f.Fatal(err)
	}
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, data []byte) {
		if err := os.WriteFile(filepath.Join(dir, modemFile), data, 0o600); err != nil {
			t.Fatal(err)
		}
		c, err := loadChannel(r, dir)
		if errors.Is(err, store.ErrNewerFormat) {
			return
		}
		if err = errors.Join(err, c.link.Modem.Validate()); err == nil {
			_, err = r.region.Check(c.link.Modem, r.antennaGain)
		}
		if err != nil {
			t.Errorf("started with %+v: %v", c.link, err)
		}
	})
}
