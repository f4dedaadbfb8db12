package monitor

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/status"
)

const hostile = `<img src=x onerror="document.body.remove()">\`

var quiet = slog.New(slog.DiscardHandler)

// example has every series that a node can export.
func example() status.Node {
	peer := func(name string, offset int64) status.Peer {
		return status.Peer{Name: name, Reachable: true, State: "locked", RoundTripNS: 84_000, Measured: true, OffsetNS: offset, DelayNS: 790, ErrorNS: 410, Rounds: 1000}
	}
	liar := peer(hostile, 2_500_000)
	liar.Trimmed, liar.AuthFailures = 970, 3
	return status.Node{
		Node: "a", Version: "1.2.3", State: "locked", UptimeNS: 90e9, AgeNS: 1e6,
		Nodes: 5, Faults: 1, MaxDelayNS: 10e6, Consensus: "phase-king",
		Interface: "eth2", Transport: "xdp", TransportMode: "native", Timestamps: "software", TimestampSource: "kernel",
		Clock: "software", Output: "pps", Pins: true, Beats: 120, InStep: true, BoundNS: 1500, LimitNS: 1e6, FrequencyPPB: -12_300,
		Reference: status.Reference{Holders: 1, Usable: 1, Following: true, Trusted: true, Kind: "gnss", OffsetNS: -12},
		Watch:     &status.Watch{Pin: "IN", Edges: 88},
		Dropped:   map[string]uint64{"replayed": 4}, Warnings: []string{"<b>a warning</b>"},
		Peers: []status.Peer{peer("b", -35), peer("c", 60), liar, {Name: "e", State: "unknown"}},
	}
}

func request(node status.Node, method, path string) (int, string) {
	recorder := httptest.NewRecorder()
	newHandler(func() status.Node { return node }).ServeHTTP(recorder, httptest.NewRequest(method, path, nil))
	return recorder.Code, recorder.Body.String()
}

func wantAll(t *testing.T, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("no %s in:\n%s", want, text)
		}
	}
}

func TestMetrics(t *testing.T) {
	_, text := request(example(), "GET", "/metrics")
	wantAll(t, text, `pulseapp_state{state="locked"} 1`, `pulseapp_state{state="holdover"} 0`, "pulseapp_error_bound_seconds 1.5e-06",
		`pulseapp_peer_offset_seconds{peer="b"} -3.5e-08`, `pulseapp_dropped_frames_total{reason="replayed"} 4`,
		`pulseapp_peer_reachable{peer="e"} 0`, fmt.Sprintf("pulseapp_peer_trimmed_total{peer=%q} 970", hostile))
	if strings.Contains(text, `pulseapp_peer_offset_seconds{peer="e"}`) {
		t.Error("a peer that is not measured has an offset")
	}
	if _, text := request(status.Node{State: "acquiring"}, "GET", "/metrics"); strings.Contains(text, "error_bound") {
		t.Error("an acquiring node claims a bound")
	}
}

func TestHealth(t *testing.T) {
	for _, c := range []struct {
		node status.Node
		code int
		text string
	}{
		{example(), 200, "locked"},
		{status.Node{State: "holdover", BoundNS: 1, LimitNS: 2}, 200, "holdover"},
		{status.Node{State: "holdover", BoundNS: 3, LimitNS: 2}, 503, "over the limit"},
		{status.Node{State: "acquiring"}, 503, "acquiring"},
		{status.Node{State: "locked", AgeNS: 3e9}, 503, "stalled"},
	} {
		if code, text := request(c.node, "GET", "/healthz"); code != c.code || !strings.Contains(text, c.text) {
			t.Errorf("got %d %s, want %d %s", code, text, c.code, c.text)
		}
	}
	if code, _ := request(example(), "POST", "/"); code != http.StatusMethodNotAllowed {
		t.Errorf("POST: %d", code)
	}
}

func TestPrintNamesTheBadMachine(t *testing.T) {
	node := example()
	node.Peers[0].Name = "b\x1b[2J\n"
	var out strings.Builder
	if err := Print(&out, node); err != nil || strings.Contains(out.String(), "\x1b") {
		t.Errorf("%q, %v", out.String(), err)
	}
	wantAll(t, strings.Join(strings.Fields(out.String()), " "), "locked, error bound 1.5 µs (limit 1 ms)", "no spare fault left", "trusted",
		hostile+" locked +2.5 ms 410 ns 790 ns 84 µs 97% (970) 3 failed authentication", "e unreachable - -")
}

func TestTheSocketIsTakenOnlyFromTheDead(t *testing.T) {
	cfg := config.Node{Socket: filepath.Join(t.TempDir(), "s"), Metrics: config.Off}
	killed, err := net.ListenUnix("unix", &net.UnixAddr{Name: cfg.Socket})
	if err != nil {
		t.Fatal(err)
	}
	killed.SetUnlinkOnClose(false)
	_ = killed.Close()
	_, err = Query(t.Context(), cfg.Socket)
	wantAll(t, fmt.Sprint(err), "no node answers at "+cfg.Socket)

	server, err := Start(cfg, example, quiet)
	if err != nil {
		t.Fatal(err)
	}
	_, err = Start(cfg, example, quiet)
	wantAll(t, fmt.Sprint(err), "another node is running")
	if got, err := Query(t.Context(), cfg.Socket); err != nil || !reflect.DeepEqual(got, example()) {
		t.Errorf("%+v, %v", got, err)
	}
	server.Close()

	if err := os.WriteFile(cfg.Socket, nil, 0o644); err != nil {
		t.Fatal("the socket was left behind:", err)
	}
	_, err = Start(cfg, example, quiet)
	wantAll(t, fmt.Sprint(err), "not a socket")
}

func TestATakenPortIsRefusedAndLeavesNoSocket(t *testing.T) {
	taken := httptest.NewServer(nil)
	defer taken.Close()
	cfg := config.Node{Socket: filepath.Join(t.TempDir(), "s"), Metrics: taken.Listener.Addr().String()}
	_, err := Start(cfg, example, quiet)
	wantAll(t, fmt.Sprint(err), cfg.Metrics, "address already in use")
	if _, err := os.Lstat(cfg.Socket); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the socket: %v", err)
	}
}

func TestClientsThatNeverSpeakOrReadAreShed(t *testing.T) {
	if testing.Short() {
		t.Skip("-short: it waits out the timeout of five seconds")
	}
	t.Parallel()
	server := httptest.NewUnstartedServer(nil)
	server.Config, server.Listener = newWebServer(example, quiet), limit(server.Listener)
	server.Start()
	defer server.Close()
	for i := range maxClients + 20 {
		conn, err := net.Dial("tcp", server.Listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		if i >= maxClients {
			_, _ = io.WriteString(conn, strings.Repeat("GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n", 100))
		}
	}
	response, err := (&http.Client{Timeout: time.Minute}).Get(server.URL + "/healthz")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		t.Error(response.Status)
	}
}
