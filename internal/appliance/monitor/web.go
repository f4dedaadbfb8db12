package monitor

import (
	"crypto/sha256"
	_ "embed" // for the page
	"encoding/base64"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/pulseapp/pulseapp/internal/appliance/status"
)

// stalledAfter is the age of a status that no running loop would leave.
const stalledAfter = 2 * time.Second

var (
	//go:embed page.html
	pageHTML string
	//go:embed page.js
	pageScript string
)

func newWebServer(source func() status.Node, log *slog.Logger) *http.Server {
	server := &http.Server{
		Handler:     newHandler(source),
		ReadTimeout: clientTimeout, WriteTimeout: clientTimeout, MaxHeaderBytes: 16 << 10,
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
	// With one request to a connection, the listener's limits cover requests too.
	server.SetKeepAlivesEnabled(false)
	return server
}

func newHandler(source func() status.Node) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{source}, collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	page, policy := assemblePage()

	mux := http.NewServeMux()
	// A compressor's buffers would outweigh all that it is given.
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		text, healthy := health(source())
		if !healthy {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		fmt.Fprintln(w, text)
	})
	mux.HandleFunc("GET /status.json", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(withoutNulls(source()))
	})
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		w.Header().Set("Content-Security-Policy", policy)
		_, _ = w.Write(page)
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		mux.ServeHTTP(w, r)
	})
}

// health says whether the node's time can be trusted now, and why.
func health(node status.Node) (text string, healthy bool) {
	switch {
	case time.Duration(node.AgeNS) > stalledAfter:
		return fmt.Sprintf("stalled: the loop has published nothing for %v", time.Duration(node.AgeNS).Round(time.Second)), false
	case node.State != "locked" && node.State != "holdover":
		return "acquiring", false
	case node.BoundNS > node.LimitNS:
		return node.State + ": the error bound is over the limit", false
	}
	return node.State, true
}

// assemblePage returns the page with its script inside, and the policy under
// which that script is the only one that can run, and this node the only host.
func assemblePage() (page []byte, policy string) {
	sum := sha256.Sum256([]byte(pageScript))
	policy = "default-src 'none'; connect-src 'self'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-" +
		base64.StdEncoding.EncodeToString(sum[:]) + "'"
	return []byte(strings.Replace(pageHTML, "<script></script>", "<script>"+pageScript+"</script>", 1)), policy
}
