package cli

import (
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

var updateDocs = flag.Bool("update-docs", false, "rewrite the table of settings in docs/configuration.md")

func TestDocsListEverySetting(t *testing.T) {
	const path, marker = "../../../../docs/configuration.md", "<!-- \"make docs\" writes the rest of this page. -->\n"
	page, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	prose, table, found := strings.Cut(string(page), marker)
	switch want := settingsTable(); {
	case !found:
		t.Fatalf("%s lacks the line %s", path, marker)
	case *updateDocs:
		if err := os.WriteFile(path, []byte(prose+marker+want), 0o644); err != nil {
			t.Fatal(err)
		}
	case table != want:
		t.Error("docs/configuration.md does not match the commands' settings: run 'make docs'")
	}
}

// settingsTable has a row for each meaning of each setting.
func settingsTable() string {
	type meaning struct{ name, byDefault, usage string }
	commands := map[meaning][]string{}
	eachCommand(newRoot(), func(cmd *cobra.Command) {
		for _, s := range settingsOf(cmd) {
			if cmd.Flags().Lookup(s.flag.Name).Hidden {
				continue
			}
			_, usage := flag.UnquoteUsage(s.flag)
			m := meaning{name: s.flag.Name, usage: strings.NewReplacer("|", `\|`, "\n", " ").Replace(usage)}
			if value := s.String(); !slices.Contains([]string{"", "0", "0s", "false"}, value) {
				m.byDefault = "`" + value + "`"
			}
			if top := strings.Fields(cmd.CommandPath())[1]; !slices.Contains(commands[m], top) {
				commands[m] = append(commands[m], top)
			}
		}
	})
	table := "\n| Setting | Default | Commands | Meaning |\n|---|---|---|---|\n"
	for _, m := range slices.SortedFunc(maps.Keys(commands), func(a, b meaning) int {
		return strings.Compare(fmt.Sprint(a.name, " ", commands[a]), fmt.Sprint(b.name, " ", commands[b]))
	}) {
		table += fmt.Sprintf("| `%s` | %s | %s | %s |\n", m.name, m.byDefault, strings.Join(commands[m], ", "), m.usage)
	}
	return table
}
