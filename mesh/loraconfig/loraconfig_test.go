package loraconfig

import (
	"fmt"
	"strings"
	"testing"

	"github.com/larchmesh/larch/mesh"
)

func TestPresetsMeanWhatTheirNamesSay(t *testing.T) {
	if len(Presets()) != 5 {
		t.Fatalf("%d presets, want 5", len(Presets()))
	}
	for _, preset := range Presets() {
		triple, err := Parse(strings.ToLower(preset.Name))
		modem := triple.Apply(mesh.DefaultModem())
		name := fmt.Sprintf("Bw%dCr4%dSf%d", modem.BandwidthHz/1000, modem.CodingRate, 1<<modem.SpreadingFactor)
		if err != nil || name != preset.Name || Of(modem).PresetName() != preset.Name {
			t.Errorf("%s gives %s, %v", preset.Name, name, err)
		}
	}
}

func TestParse(t *testing.T) {
	for _, text := range []string{"500,6,9", " [500, 6, 9] ", "500 4/6 9", "Bw500Cr4/6Sf9"} {
		if got, err := Parse(text); err != nil || got != (Triple{500, 6, 9}) || got.PresetName() != "" {
			t.Errorf("Parse(%q) = %v, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{"300,6,9": "bandwidth", "500,9,6": "coding rate", "500,6,6": "spreading", "fast": "Bw500Cr45Sf128"} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Parse(%q): %v, want a word on %s", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("[500, 6, 9]")
	f.Add("Bw125Cr4/8Sf12")
	f.Fuzz(func(t *testing.T, text string) {
		if triple, err := Parse(text); err == nil {
			if again, err := Parse(triple.String()); err != nil || again != triple || triple.Apply(mesh.DefaultModem()).Validate() != nil {
				t.Errorf("%q gives %v, then %v, %v", text, triple, again, err)
			}
		}
	})
}
