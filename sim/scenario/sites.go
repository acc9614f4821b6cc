package scenario

import (
	"cmp"
	"fmt"
	"math"
	"regexp"
	"slices"

	"github.com/larchmesh/larch/services/textfile"
)

const (
	earthRadiusM = 6_371_009
	// A site beyond strayM is checked for a slip of the pen, and one beyond
	// maxReachM must be one.
	strayM, maxReachM = 50_000, 1_000_000
	maxHeightM        = 500
)

// A SitePlan is a table of sites, laid flat.
type SitePlan struct {
	Sites []Site
	// Origin is the latitude and longitude of the site at x = y = 0.
	Origin string
	// Ignored holds the headings of the columns that were not used.
	Ignored []string
}

var (
	inFeet    = regexp.MustCompile(`(?i)(^|[^a-z])(ft|feet)([^a-z]|$)`)
	unitsCell = regexp.MustCompile(`(?i)^[(\[]?(°|deg|degrees)[)\]]?$`)
)

// ReadSitePlan reads CSV with the columns latitude and longitude, and if it has
// them, name and the antenna's height above the ground.
func ReadSitePlan(file []byte) (*SitePlan, error) {
	table, err := textfile.ReadTable(file,
		textfile.Column{Name: "name", Aliases: []string{"site", "site name", "node", "node name", "label", "station"}},
		textfile.Column{Name: latitude.name, Aliases: []string{"lat", "lat deg", "latitud", "breite", "breitengrad"}, Required: true},
		textfile.Column{Name: longitude.name, Aliases: []string{"lon", "lng", "long", "lon deg", "longitud", "länge", "längengrad"}, Required: true},
		textfile.Column{Name: "height", Aliases: []string{"height m", "height ft", "antenna height", "antenna height m", "mast height", "mast"}},
	)
	if err != nil {
		return nil, err
	}
	// A row of units may follow the header.
	feet := inFeet.MatchString(table.Heading("height"))
	if len(table.Rows) > 0 && unitsCell.MatchString(table.Rows[0].Text(latitude.name)) && unitsCell.MatchString(table.Rows[0].Text(longitude.name)) {
		feet, table.Rows = feet || inFeet.MatchString(table.Rows[0].Text("height")), table.Rows[1:]
	}
	if count := len(table.Rows); count < 2 || count > MaxNodes {
		return nil, fmt.Errorf("a plan needs 2 to %d sites under its header, not %d", MaxNodes, count)
	}
	plan, places, named := &SitePlan{Ignored: table.Ignored}, make([]place, len(table.Rows)), make(map[string]int)
	for i, row := range table.Rows {
		site := Site{Name: row.Text("name")}
		if places[i], err = readPlace(row); err != nil {
			return nil, err
		}
		if site.HeightM, err = readHeight(row, feet); err != nil {
			return nil, err
		}
		if first, taken := named[site.Name]; taken && site.Name != "" {
			return nil, row.Errorf("name", "%.40q is already on line %d", site.Name, first)
		}
		if len(site.Name) > maxNameBytes {
			return nil, row.Errorf("name", "it is longer than the limit of %d bytes", maxNameBytes)
		}
		named[site.Name], plan.Sites = row.Line, append(plan.Sites, site)
	}
	origin := middle(places)
	for i, p := range places {
		if slip := p.slip(places[origin]); slip != "" {
			return nil, fmt.Errorf("line %d: %s is %.0f km from the site on line %d: %s",
				table.Rows[i].Line, p, p.distance(places[origin])/1000, table.Rows[origin].Line, slip)
		}
		plan.Sites[i].X, plan.Sites[i].Y = p.project(places[origin])
	}
	plan.Origin = places[origin].String()
	return plan, nil
}

func readPlace(row textfile.Row) (p place, err error) {
	if p.latitude, err = latitude.parse(row.Text(latitude.name)); err != nil {
		return p, row.Errorf(latitude.name, "%w", err)
	}
	if p.longitude, err = longitude.parse(row.Text(longitude.name)); err != nil {
		return p, row.Errorf(longitude.name, "%w", err)
	}
	if p == (place{}) {
		return p, row.Errorf(latitude.name, "0, 0 is what a receiver reports without a fix: give the site's position")
	}
	return p, nil
}

func readHeight(row textfile.Row, feet bool) (float64, error) {
	if row.Text("height") == "" {
		return 0, nil
	}
	height, err := row.Number("height")
	if err == nil && feet {
		height *= metres["ft"]
	} else if err != nil {
		if height, err = metres.Parse(row.Text("height")); err != nil {
			return 0, row.Errorf("height", "%w", err)
		}
	}
	if height < 0 || height > maxHeightM {
		return 0, row.Errorf("height", "%g m is outside 0 to %d: give the antenna's height above the ground, not the sea", height, maxHeightM)
	}
	return height, nil
}

// A place is a point on the globe, in degrees.
type place struct{ latitude, longitude float64 }

func (p place) String() string {
	return latitude.format(p.latitude) + " " + longitude.format(p.longitude)
}

// project returns metres east and north, true in distance and bearing from origin.
func (p place) project(origin place) (x, y float64) {
	const radians = math.Pi / 180
	sinFrom, cosFrom := math.Sincos(origin.latitude * radians)
	sinTo, cosTo := math.Sincos(p.latitude * radians)
	sinApart, cosApart := math.Sincos((p.longitude - origin.longitude) * radians)
	east, north := cosTo*sinApart, cosFrom*sinTo-sinFrom*cosTo*cosApart
	distance := earthRadiusM * math.Atan2(math.Hypot(east, north), sinFrom*sinTo+cosFrom*cosTo*cosApart)
	sin, cos := math.Sincos(math.Atan2(east, north))
	return distance * sin, distance * cos
}

func (p place) distance(to place) float64 { return math.Hypot(p.project(to)) }

// slip names the mistake that puts p far from origin, if there seems to be one.
func (p place) slip(origin place) string {
	distance := p.distance(origin)
	explains := func(mended place) bool { return mended.distance(origin) < min(distance/10, maxReachM) }
	switch {
	case distance <= strayM:
	case explains(place{p.longitude, p.latitude}):
		return "latitude and longitude are swapped on one of them"
	case explains(place{-p.latitude, p.longitude}), explains(place{p.latitude, -p.longitude}):
		return "one of them has the wrong sign or hemisphere"
	case distance > maxReachM:
		return fmt.Sprintf("a plan reaches %d km at most", maxReachM/1000)
	}
	return ""
}

// middle returns the index of the place nearest to the median, which a few
// faulty rows cannot move.
func middle(places []place) int {
	var latitudes, longitudes []float64
	for _, p := range places {
		latitudes, longitudes = append(latitudes, p.latitude), append(longitudes, p.longitude)
	}
	slices.Sort(latitudes)
	slices.Sort(longitudes)
	median := place{latitudes[len(places)/2], longitudes[len(places)/2]}
	return slices.Index(places, slices.MinFunc(places, func(a, b place) int { return cmp.Compare(a.distance(median), b.distance(median)) }))
}
