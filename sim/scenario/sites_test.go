package scenario

import (
	"math"
	"strings"
	"testing"
)

const farm = "name,lat,lon,height\nBarn,47.30,8.50,2\nWell,47.31,8.50,\nRidge,47.30,8.52,12 m\n"

func TestAngles(t *testing.T) {
	for _, text := range []string{"-33.51", "−33,510", "33.51 S", "s33.51°", `33°30'36"S`, "33° 30′ 36″ south", "-33 30.6", "-33:30:36"} {
		if got, err := latitude.parse(text); err != nil || math.Abs(got+33.51) > 1e-9 {
			t.Errorf("%s: got %g, %v", text, got, err)
		}
	}
}

func TestSitePlanKeepsDistances(t *testing.T) {
	// A hundredth of a degree is 1112 m, times the latitude's cosine for longitude.
	sites := must(ReadSitePlan([]byte(farm))).Sites
	if north, east := sites[1].Y-sites[0].Y, sites[2].X-sites[0].X; math.Abs(north-1112) > 1 || math.Abs(east-1508) > 1 || sites[2].HeightM != 12 {
		t.Errorf("got %+v", sites)
	}
	sites = must(ReadSitePlan([]byte("Lat;Long;Height\n°;°;ft\n0,001;179,995;100\n0,001;179,995 W\n"))).Sites
	if math.Abs(sites[1].X-sites[0].X-1112) > 1 || math.Abs(sites[0].HeightM-30.48) > 1e-9 {
		t.Errorf("across the date line: %+v", sites)
	}
}

func TestAMastExtendsTheRange(t *testing.T) {
	for height, parts := range map[float64]int{1: 2, 20: 1} {
		s := must(FromPositions([]Site{{HeightM: height}, {X: 4000}}, DefaultPlan()))
		if got := len(s.Graph().Parts()); got != parts {
			t.Errorf("with a mast of %g m: %d parts, want %d", height, got, parts)
		}
	}
}

func TestSitePlanFaultsNameTheLine(t *testing.T) {
	for row, want := range map[string]string{
		"Gate,8.51,47.30":       "latitude and longitude are swapped",
		"Gate,8.51E,47.30N":     "latitude and longitude are swapped",
		"Gate,151.2,-33.8":      "are latitude and longitude swapped?",
		"Gate,47.30,-8.51":      "wrong sign or hemisphere",
		"Gate,47.30,851":        "beyond 180 degrees",
		"Gate,47.30,85.1":       "1000 km at most",
		"Gate,47 61 0,8.51":     "60 or more minutes",
		"Gate,-47.30 S,8.51":    "a sign or a hemisphere",
		"Gate,47.30,8.51 O":     "write E or W",
		"Gate,47.30,":           "longitude: it is empty",
		"Gate,tbd,8.51":         "not an angle",
		"Gate,0,0":              "without a fix",
		"Gate,47,30,8,51":       "5 values under 4 headings",
		"Gate,47.30,8.51,1200":  "above the ground",
		"Gate,47.30,8.51,3 yds": "unknown unit",
		"Barn,47.30,8.51":       "already on line 2",
	} {
		if _, err := ReadSitePlan([]byte(farm + row)); err == nil || !strings.HasPrefix(err.Error(), "line 5") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", row, err, want)
		}
	}
}

func FuzzReadSitePlan(f *testing.F) {
	f.Add(farm)
	f.Add("lat;lon\n47°18'1\"N;E 8,5\n47 18.5;8.51\n")
	f.Fuzz(func(t *testing.T, file string) {
		if plan, err := ReadSitePlan([]byte(file)); err == nil {
			if _, err := FromPositions(plan.Sites, DefaultPlan()); err != nil {
				t.Fatalf("an accepted plan makes no scenario: %v", err)
			}
		}
	})
}
