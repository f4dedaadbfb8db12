package monitor

import (
	"net"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pulseapp/pulseapp/internal/appliance/status"
)

func TestAnAnswerTooLongForTheSocketComesWholeAndHoldsUpNobody(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	listener, err := listenSocket(path)
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	warning := strings.Repeat("x", 900_000)
	go serveSocket(listener, func() status.Node { return status.Node{State: "locked", Warnings: []string{warning}} })

	deaf, err := net.Dial("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	defer deaf.Close()
	if node, err := Query(t.Context(), path); err != nil || len(node.Warnings) != 1 || node.Warnings[0] != warning {
		t.Errorf("behind a client that reads nothing: %d warnings, %v", len(node.Warnings), err)
	}
}
