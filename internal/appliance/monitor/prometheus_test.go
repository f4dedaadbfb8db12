package monitor

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pulseapp/pulseapp/testlab/debs"
)

const (
	alertsPath    = "../../../packaging/prometheus/alerts.yml"
	dashboardPath = "../../../packaging/grafana/dashboard.json"
)

func promtool(t *testing.T, input string, args ...string) (string, error) {
	t.Helper()
	if testing.Short() {
		t.Skip("-short: promtool is a large download, and slow to start")
	}
	if _, err := exec.LookPath("apt-get"); err != nil {
		t.Skip("promtool is unpacked from Debian's package:", err)
	}
	cmd, err := debs.Command("promtool", args...)
	if err != nil {
		t.Fatal(err)
	}
	cmd.Stdin = strings.NewReader(input)
	output, err := cmd.CombinedOutput()
	return string(output), err
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestPromtoolAcceptsTheMetricsAndTheAlerts(t *testing.T) {
	_, scrape := request(example(), "GET", "/metrics")
	if output, err := promtool(t, scrape, "check", "metrics"); err != nil {
		t.Error(output)
	}
	tests := strings.Replace(alertsPath, ".yml", "_test.yml", 1)
	if output, err := promtool(t, "", "test", "rules", tests); err != nil {
		t.Error(output)
	}
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(readFile(t, alertsPath), -1) {
		wantAll(t, readFile(t, tests), "alertname: "+alert[1]+"\n")
	}
}

func TestAlertsAndTheManualNameRealMetrics(t *testing.T) {
	_, scrape := request(example(), "GET", "/metrics")
	names, manual := regexp.MustCompile(`pulseapp_\w*[a-z]`), readFile(t, "../../../docs/manual/monitoring.md")
	for _, name := range names.FindAllString(readFile(t, alertsPath)+manual, -1) {
		if !strings.Contains(scrape, "# TYPE "+name+" ") {
			t.Errorf("no node exports %s", name)
		}
	}
	for _, name := range names.FindAllString(scrape, -1) {
		if !strings.Contains(manual, name) {
			t.Errorf("the manual lacks %s", name)
		}
	}
}

func TestEveryDashboardQueryFindsData(t *testing.T) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	if err := json.Unmarshal([]byte(readFile(t, dashboardPath)), &dashboard); err != nil {
		t.Fatal(err)
	}
	var queries []string
	variables := strings.NewReplacer("$instance", ".*", "$__rate_interval", "5m")
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, variables.Replace(target.Expr))
		}
	}
	if output, err := findData(t, queries); err != nil || len(queries) == 0 {
		t.Error(len(queries), output)
	}
	if _, err := findData(t, []string{"pulseapp_peer_offset_nanoseconds"}); err == nil {
		t.Error("a query for a metric that does not exist passed")
	}
}

// findData has Prometheus's own engine run each query over ten minutes of a real scrape.
func findData(t *testing.T, queries []string) (string, error) {
	type object = map[string]any
	var series, checks []object
	_, scrape := request(example(), "GET", "/metrics")
	for line := range strings.Lines(scrape) {
		if strings.HasPrefix(line, "pulseapp_") {
			series = append(series, object{"series": line[:strings.LastIndex(line, " ")], "values": "1+1x10"})
		}
	}
	for _, query := range queries {
		checks = append(checks, object{"expr": "absent(" + query + ")", "eval_time": "10m", "exp_samples": []object{}})
	}
	// JSON is YAML.
	data, err := json.Marshal(object{"tests": []object{{"interval": "1m", "input_series": series, "promql_expr_test": checks}}})
	path := filepath.Join(t.TempDir(), "test.yml")
	if err != nil || os.WriteFile(path, data, 0o644) != nil {
		t.Fatal("cannot write", path, err)
	}
	return promtool(t, "", "test", "rules", path)
}
