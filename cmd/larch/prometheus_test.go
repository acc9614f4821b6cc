package main

import (
	"encoding/json"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
	"github.com/larchmesh/larch/gateway"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const observabilityDir = "../../deploy/observability/"

func needPrometheus(t *testing.T, program string) {
	if _, err := exec.LookPath(program); err != nil {
		t.Skipf("needs %s, from Debian's prometheus package", program)
	}
}

func readObservability(t *testing.T, name string) string {
	text, err := os.ReadFile(observabilityDir + name)
	nodetest.Must(t, err)
	return string(text)
}

func TestPrometheusAlertsFireWhenTheyShould(t *testing.T) {
	t.Parallel()
	needPrometheus(t, "promtool")
	if output, err := exec.Command("promtool", "test", "rules", observabilityDir+"alerts_test.yml").CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, output)
	}
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(readObservability(t, "alerts.yml"), -1) {
		if !strings.Contains(readObservability(t, "alerts_test.yml"), `alertname="`+alert[1]+`"`) {
			t.Errorf("%s has no test", alert[1])
		}
	}
}

// startPrometheus has the shipped configuration scrape one node, each second.
func startPrometheus(t *testing.T, n *node.Node, token string) (api string) {
	dir, listen := t.TempDir(), fmt.Sprintf("127.0.0.1:%d", nodetest.FreePorts(t, 1))
	config := readObservability(t, "prometheus.yml")
	for shipped, here := range map[string]string{
		"gateway:8080": strings.TrimPrefix(n.API.URL, "http://"), "/metrics/token": filepath.Join(dir, "token"), "_interval: 15s": "_interval: 1s",
	} {
		if !strings.Contains(config, shipped) {
			t.Fatalf("prometheus.yml no longer has %q", shipped)
		}
		config = strings.ReplaceAll(config, shipped, here)
	}
	for name, text := range map[string]string{"token": token + "\n", "prometheus.yml": config, "alerts.yml": readObservability(t, "alerts.yml")} {
		nodetest.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	runBackend(t, "prometheus", "--config.file", filepath.Join(dir, "prometheus.yml"), "--storage.tsdb.path", filepath.Join(dir, "data"), "--web.listen-address", listen)
	return "http://" + listen + "/api/v1/"
}

// dashboardQueries returns every panel's queries, with Grafana's variables filled in.
func dashboardQueries(t *testing.T) (queries []string) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	nodetest.Must(t, json.Unmarshal([]byte(readObservability(t, "grafana/dashboards/larch.json")), &dashboard))
	variables := strings.NewReplacer("$instance", ".+", "$__rate_interval", "5m", "$__range", "1h")
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, variables.Replace(target.Expr))
		}
	}
	if len(queries) == 0 {
		t.Fatal("the dashboard has no queries")
	}
	return queries
}

func TestPrometheusAnswersEveryQuery(t *testing.T) {
	t.Parallel()
	needPrometheus(t, "prometheus")
	// The tree over TDMA has every metric.
	var readers [2]string
	mesh := nodetest.StartMesh(t, node.Line(2), func(i int, config *node.Config) {
		var err error
		readers[i], err = gateway.TokensIn(config.DataDir).Create("prometheus", true)
		nodetest.Must(t, err)
	}, "--mac=tdma", "--require-token")
	api := startPrometheus(t, mesh.Node(0), readers[0])
	do := func(i int, method, path, body string) (address string) {
		token, err := gateway.TokensIn(mesh.Node(i).DataDir).First()
		nodetest.Must(t, err)
		about := &larchv1.Node{}
		nodetest.Must(t, mesh.Clients[i].Do(method, path, body, nil, "Authorization", "Bearer "+token))
		nodetest.Must(t, mesh.Clients[i].Do("GET", "/v1/node", "", about, "Authorization", "Bearer "+token))
		return about.GetAddress()
	}
	second := do(1, "GET", "/readyz", "")
	first := do(0, "POST", "/v1/messages", fmt.Sprintf(`{"to": %q, "text": "hello"}`, second))
	do(1, "POST", "/v1/messages", fmt.Sprintf(`{"to": %q, "readings": {"values": [{"name": "tank.level", "value": 42.5}]}}`, first))

	// A healthy node raises no alert, so each series that one reads is asked for alone.
	queries := append([]string{
		`larch_sensor_value{name="tank.level",address="` + second + `"} == 42.5`, `larch_delivery_latency_seconds_count == 1`,
		`larch_frames_total{direction="out",kind="data",fate="sent"} > 0`, `larch_airtime_seconds_total{direction="in",kind="receipt"} > 0`,
		`sum(larch_tdma_state{state=~"NORMAL_OPERATION|NETWORK_MANAGER"}) == 1`, `count(larch_tdma_state) == 6`,
	}, dashboardQueries(t)...)
	queries = append(queries, regexp.MustCompile(`\b(larch_\w+(\{[^}]*\})?|up\{[^}]*\})`).FindAllString(readObservability(t, "alerts.yml"), -1)...)
	for _, query := range queries {
		nodetest.Eventually(t, func() error {
			var answer struct{ Result []json.RawMessage }
			if err := askBackend(api+"query?query="+url.QueryEscape(query), &answer); err != nil || len(answer.Result) > 0 {
				return err
			}
			return fmt.Errorf("no data for %s", query)
		})
	}
	t.Logf("%d queries returned data", len(queries))

	nodetest.Eventually(t, func() error {
		var loaded struct {
			Groups []struct {
				Rules []struct{ Name, Health, LastError string }
			}
		}
		if err := askBackend(api+"rules", &loaded); err != nil || len(loaded.Groups) == 0 {
			return fmt.Errorf("no rules are loaded: %w", err)
		}
		for _, rule := range loaded.Groups[0].Rules {
			if rule.Health != "ok" {
				return fmt.Errorf("rule %+v", rule)
			}
		}
		return nil
	})

	var names []string
	nodetest.Must(t, askBackend(api+"label/__name__/values", &names))
	manual := readObservability(t, "../../docs/observability.md")
	for _, name := range names {
		if family := regexp.MustCompile(`_(bucket|sum|count)$`).ReplaceAllString(name, ""); strings.HasPrefix(name, "larch_") && !strings.Contains(manual, "`"+family+"`") {
			t.Errorf("docs/observability.md does not list %s", family)
		}
	}
}
