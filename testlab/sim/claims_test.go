package sim_test

import (
	"bytes"
	"encoding/csv"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/testlab/report"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/sim"
)

func TestClaimsKeepTheCutOffAndDropTheLiarAndTheDead(t *testing.T) {
	const cut, kill, wrong = 20 * time.Second, 25 * time.Second, 3 * time.Hour
	s := scenario.New(7)
	s.Liars, s.Duration, s.Clocks.SystemError = []int{0}, 30*time.Second, wrong
	s.Timeline = []scenario.Event{
		{At: cut, Action: scenario.Partition, Nodes: []int{1}},
		{At: kill, Action: scenario.Kill, Nodes: []int{2}},
	}
	o, err := sim.Run(t.Context(), s, 1, sim.Options{})
	if err != nil {
		t.Fatal(err)
	}
	var file bytes.Buffer
	if err := report.Claims(&file, o.Trace); err != nil {
		t.Fatal(err)
	}
	rows, err := csv.NewReader(&file).ReadAll()
	if err != nil {
		t.Fatal(err)
	}
	var held []time.Duration
	for _, row := range rows[1:] {
		cell := func(i int) time.Duration { n, _ := strconv.ParseInt(row[i], 10, 64); return time.Duration(n) }
		node, at, state, class := row[0], cell(1), row[3], row[6]
		if node == "0" || node == "2" && at > kill || (cell(2)-wrong).Abs() > time.Second || cell(4) <= 0 || row[5] != "" {
			t.Errorf("a row has %v", row)
		}
		if node == "1" && at > cut+3*time.Second {
			if held = append(held, cell(4)); state != timekeeper.Holdover.String() || class != "187" {
				t.Errorf("the node that is cut off has %v", row)
			}
		} else if at < cut && (state != timekeeper.Locked.String() || class != "52") {
			t.Errorf("a node of the whole cluster has %v", row)
		}
	}
	if len(held) != 7 || !slices.IsSorted(held) || held[0] == held[6] {
		t.Errorf("the node that is cut off claimed %v", held)
	}
}
