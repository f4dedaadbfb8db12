package monitor

import (
	"context"
	"html"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/appliance/status"
)

// render returns the page's document after it has run for ten seconds of the browser's time.
func render(t *testing.T, handler http.Handler) string {
	t.Helper()
	chromium, err := exec.LookPath("chromium")
	if err != nil {
		t.Skip("chromium is not installed")
	}
	server := httptest.NewServer(handler)
	defer server.Close()
	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--user-data-dir=" + t.TempDir(),
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--virtual-time-budget=10000", "--dump-dom", server.URL,
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // it refuses to start as root otherwise
	}
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	document, err := exec.CommandContext(ctx, chromium, args...).Output()
	if err != nil {
		t.Fatal(err)
	}
	shown, _, _ := strings.Cut(string(document), "<script>")
	return shown
}

func TestThePageInChromium(t *testing.T) {
	if testing.Short() {
		t.Skip("-short: a browser takes seconds to start")
	}
	t.Parallel()
	// The node answers five times, and then dies.
	var answers atomic.Int64
	node := newHandler(func() status.Node {
		n := example()
		n.Peers[0].OffsetNS *= answers.Add(1)
		return n
	})
	document := render(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/" && r.URL.Path != "/status.json" {
			t.Errorf("the page asked for %s", r.URL)
		}
		if answers.Load() >= 5 {
			panic(http.ErrAbortHandler)
		}
		node.ServeHTTP(w, r)
	}))

	wantAll(t, document, "-175 ns", "+2.5 ms", "97%", "unreachable", "no answer from the node", `<body class="stale">`,
		"&lt;b&gt;a warning", strings.ReplaceAll(html.EscapeString(hostile), "&#34;", `"`))
	lines := regexp.MustCompile(`<path d="([^"]*)"`).FindAllStringSubmatch(document, -1)
	if len(lines) != 4 || strings.Count(lines[0][1], "h0") != 5 || lines[3][1] != "" || strings.Contains(document, "NaN") {
		t.Errorf("the plot's lines: %q", lines)
	}
}
