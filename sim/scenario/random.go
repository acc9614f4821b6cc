package scenario

import (
	"fmt"
	"math"
	"math/rand/v2"
)

const (
	squareM      = 15_000
	minDistanceM = 10
	// squareNodes is the most nodes that the square takes before it grows.
	squareNodes = 300
	// In a grown square, a place with more than maxCrowd nodes within crowdRadiusM
	// is passed over. That keeps the degree near that of 300 nodes; otherwise the
	// oldest part fills up, and the degree doubles by 3,000.
	maxCrowd, crowdRadiusM = 15, 1600
	// A mesh of 300 connects in one draw of ten or so.
	maxDraws = 1000
	// maxPlacings bounds the search for one node's place.
	maxPlacings = 1_000_000
)

// Random places nodes as Meshtastic's simulator does: anywhere in a 15 km square
// that is in range of an earlier node and 10 m from all. Each direction of a
// link gets a Gaussian offset, and the first draw whose two-way links connect
// all nodes is kept. The mesh does not depend on the plan's traffic.
//
// Above 300 nodes the square grows in proportion, at the same density. Hardly
// any draw would connect then, so a node is placed again until it has a
// two-way link.
func Random(nodes int, p Plan) (*Scenario, error) {
	if err := p.check(nodes); err != nil {
		return nil, err
	}
	for draw := range uint64(maxDraws) {
		sites, links, err := p.scatter(nodes, rand.New(rand.NewPCG(p.Seed, draw)))
		if err != nil {
			return nil, err
		}
		if s := p.mesh("random", sites, links); len(s.Graph().Parts()) == 1 {
			return p.withTraffic(s)
		}
	}
	return nil, fmt.Errorf("none of %d random meshes was connected: try another seed or more power", maxDraws)
}

func (p Plan) scatter(nodes int, random *rand.Rand) (sites []Site, links []Link, _ error) {
	side := squareM * math.Sqrt(max(float64(nodes)/squareNodes, 1))
	reach, horizon := p.rangeM(0), p.rangeM(-listedBelowDB-5*offsetSigmaDB)
	for tries := 0; len(sites) < nodes; tries++ {
		if tries == maxPlacings || len(links) > maxLinks {
			return nil, nil, fmt.Errorf("a range of %.0f m does not suit %d nodes: change the power or the modem", reach, nodes)
		}
		site := Site{X: tenths((random.Float64() - 0.5) * side), Y: tenths((random.Float64() - 0.5) * side)}
		nearest, crowd := math.Inf(1), 0
		for _, earlier := range sites {
			distance := site.distance(earlier)
			if nearest = min(nearest, distance); distance <= crowdRadiusM {
				crowd++
			}
		}
		if len(sites) > 0 && (nearest < minDistanceM || nearest > reach) || nodes > squareNodes && crowd > maxCrowd {
			continue
		}
		placed, linked, joined := append(sites, site), links, len(sites) == 0 || nodes <= squareNodes
		for i, earlier := range sites {
			if site.distance(earlier) <= horizon {
				var twoWay bool
				linked, twoWay = p.connect(linked, placed, i, len(sites), random)
				joined = joined || twoWay
			}
		}
		if joined {
			sites, links, tries = placed, linked, 0
		}
	}
	return sites, links, nil
}
