package main

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
)

var (
	// Cores, and the code that keeps their state, are given the time.
	clocklessCode = regexp.MustCompile(`^(mesh/|routed/(delivery|tree|vector|flood|ll2|hub|internal/archive)/|dhtd/directory/|` +
		`syncd/(csma|tdma|internal/queue)/|radiod/(duty|internal/budget)/)`)
	readsAClock = regexp.MustCompile(`^(time\.(Now|Since|Until|After|AfterFunc|Sleep|Tick|NewTimer|NewTicker)|clock\.(Now|Until|Sleep|Date)|timestamppb\.Now)$`)

	// Go compares and subtracts readings of time.Now on the monotonic clock. The
	// date in one comes out only through these.
	serviceCode  = regexp.MustCompile(`^(mesh|services|radiod|syncd|routed|dhtd)/`)
	readsTheDate = regexp.MustCompile(`(\.(Unix|UnixMilli|UnixMicro|UnixNano|UTC|Local|AddDate|Year|YearDay|Weekday|AsTime|ModTime|CLOCK_REALTIME|Date|` +
		`Get(Create|Update)?Time)|^timestamppb\.(New|Now))$`)
	// showsTheDate holds the files that pass it on for people to read.
	showsTheDate = regexp.MustCompile(`^(radiod/(capture|transmit|tracing|ether/stations|internal/chipmodel/air)|syncd/frames|` +
		`routed/internal/archive/(write|events|sensors))\.go$`)
)

func TestNothingIsDecidedByTheDate(t *testing.T) {
	t.Parallel()
	module, cores, shown := os.DirFS("../.."), 0, 0
	nodetest.Must(t, fs.WalkDir(module, ".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !serviceCode.MatchString(path) || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		source, err := fs.ReadFile(module, path)
		if err != nil {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, source, parser.SkipObjectResolution)
		if err != nil {
			return err
		}
		isCore := clocklessCode.MatchString(path)
		if isCore {
			cores++
		}
		for n := range ast.Preorder(file) {
			selector, ok := n.(*ast.SelectorExpr)
			if !ok {
				continue
			}
			name := "." + selector.Sel.Name
			if qualifier, ok := selector.X.(*ast.Ident); ok {
				name = fmt.Sprint(qualifier, name)
			}
			switch {
			case isCore && readsAClock.MatchString(name):
				t.Errorf("%s uses %s, but must be given the time", path, name)
			case !readsTheDate.MatchString(name):
			case showsTheDate.MatchString(path) && selector.Sel.Name != "AsTime":
				shown++
			case path == "routed/tracing.go": // it dates a span by the message, and decides nothing
			default:
				t.Errorf("%s uses %s: a board's date may be wrong by years, so it is only for showing", path, name)
			}
		}
		return nil
	}))
	if cores == 0 || shown == 0 {
		t.Errorf("found %d files of cores and %d uses of the date: the patterns are out of date", cores, shown)
	}
}
