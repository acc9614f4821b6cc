package main

import (
	"flag"
	"fmt"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
	"github.com/larchmesh/larch/mesh"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/radiod/ether"
)

var consoleScreenshots = flag.String("console-screenshots", "", "the folder that TestConsoleScreenshots writes to")

// The stations of valleyLayout.
const (
	atFarmhouse = iota
	atBarn
	atOrchard
	atRidge
	atWell
	atMill
	atSchool
	atClinic
)

func valleyLayout() ether.Layout {
	layout := ether.Layout{SensitivityDBm: -118, Stations: []ether.Station{
		{Name: "farmhouse", X: 300, Y: 300}, {Name: "barn", X: 90, Y: 120}, {Name: "orchard", X: 60, Y: 480}, {Name: "ridge", X: 560, Y: 200},
		{Name: "well", X: 500, Y: 520}, {Name: "mill", X: 820, Y: 380}, {Name: "school", X: 850, Y: 60}, {Name: "clinic", X: 1080, Y: 220},
	}}
	for ends, snr := range map[[2]int]float64{
		{atFarmhouse, atBarn}: 9, {atFarmhouse, atOrchard}: 4, {atFarmhouse, atRidge}: 7, {atFarmhouse, atWell}: 6, {atBarn, atOrchard}: -3,
		{atRidge, atWell}: -2, {atRidge, atMill}: 5, {atRidge, atSchool}: 3, {atMill, atClinic}: 6, {atSchool, atClinic}: 2,
	} {
		a, b, signal := layout.Stations[ends[0]].Name, layout.Stations[ends[1]].Name, mesh.Signal{RSSI: snr - 111, SNR: snr}
		layout.Links = append(layout.Links, ether.Link{From: a, To: b, Signal: signal}, ether.Link{From: b, To: a, Signal: signal})
	}
	return layout
}

// populateValley gives the farmhouse a day's worth of things to show.
func populateValley(t *testing.T, nodes []*nodetest.Client) {
	home, clinic := nodes[atFarmhouse], nodes[atClinic]
	for i, name := range []string{"", "Barn", "Orchard", "Ridge mast", "Well pump", "Old mill", "School", "Valley clinic"} {
		nodes[i].WaitNode("joined", (*larchv1.Node).GetJoined)
		if name != "" {
			nodetest.Must(t, home.Do(http.MethodPut, "/v1/contacts/"+nodes[i].Address(), fmt.Sprintf(`{"name": %q, "sensor": %t}`, name, i == atOrchard || i == atWell), nil))
		}
	}
	say := func(from, to *nodetest.Client, text string) {
		from.WaitDelivered(from.Send(to.Address(), text).GetId())
	}
	say(clinic, home, "Is the ford passable? We have your medicine.")
	for i := range 24 {
		for from, values := range map[int]string{
			atWell:    fmt.Sprintf(`{"name": "tank.level", "value": %.1f}, {"name": "battery", "value": %.2f}`, 72+9*math.Sin(float64(i)/4)+math.Sin(float64(i*i)), 12.9-float64(i)/90),
			atOrchard: fmt.Sprintf(`{"name": "temperature", "value": %.1f}, {"name": "soil.moisture", "value": %d}`, 3+4*math.Cos(float64(i)/6), 31+i/5),
		} {
			sent := &larchv1.Message{}
			nodetest.Must(t, nodes[from].Do(http.MethodPost, "/v1/messages", fmt.Sprintf(`{"to": %q, "readings": {"values": [%s]}}`, home.Address(), values), sent))
			nodes[from].WaitDelivered(sent.GetId())
		}
	}
	group := &larchv1.Group{}
	nodetest.Must(t, home.Do(http.MethodPost, "/v1/groups", `{"name": "harvest"}`, group))
	nodetest.Must(t, nodes[atBarn].Do(http.MethodPost, "/v1/groups/harvest/join", fmt.Sprintf(`{"secret": %q}`, group.GetSecret()), nil))
	nodes[atBarn].Send("group:harvest", "Starting on the north rows")
	say(home, nodes[atSchool], "The bus will be late today")
	say(nodes[atRidge], home, "Wind is picking up here")
	say(home, clinic, "Not since noon, the river is over the stones.")
	say(home, clinic, "Take the mill bridge instead.")
	say(clinic, home, "Will do. Leaving now, with you in 40 minutes.")
	say(clinic, home, "Is the top gate locked?")
	say(home, clinic, "I will open it. Drive carefully.")
}

func TestConsoleScreenshots(t *testing.T) {
	if *consoleScreenshots == "" {
		t.Skip("run by 'make console-screenshots'")
	}
	browser := startChromium(t)
	nodes := nodetest.StartMesh(t, valleyLayout(), nil).Clients
	populateValley(t, nodes)
	clinic := nodes[atClinic].Address()

	b := browser.open(t, nodes[atFarmhouse].URL+"/#/messages/"+clinic)
	screen := func(width, height int64, scheme string) {
		b.do(chromedp.EmulateViewport(width, height))
		_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia,
			emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}})
		nodetest.Must(t, err)
	}
	shoot := func(name string) {
		nodetest.Must(t, os.WriteFile(filepath.Join(*consoleScreenshots, name+".png"), inTab(b, chromedp.CaptureScreenshot()), 0o644))
	}
	screen(1200, 720, "light")
	b.fill("textarea", "The kettle is on")
	b.see(".cost", "on air")
	shoot("console-messages")

	b.visit("mesh/node/" + clinic)
	b.click("button", "Traceroute")
	b.see(".hops", "clinic")
	shoot("console")

	screen(1200, 720, "dark")
	b.visit("mesh/air")
	b.click(`button.pill[aria-label="Link between mill and ridge"]`, "")
	b.see("button.pill", "cut")
	b.click("button", "Ping")
	// Holds the frames in flight, which a screenshot is too slow to catch.
	b.until(`document.querySelector('.spark') && (document.getAnimations().forEach((a) => { a.pause(); a.currentTime = 150; }), true)`)
	shoot("console-air")

	screen(390, 780, "dark")
	b.visit("sensors/" + nodes[atWell].Address() + "/tank.level")
	b.see(".plot", "")
	b.until(`document.querySelectorAll('.sparkline svg').length === 4`)
	shoot("console-phone")
}
