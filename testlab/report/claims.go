package report

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"slices"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// Claims writes every PPS edge of the honest, running nodes as CSV, in order of
// time, with its true error and what its node claimed then.
func Claims(w io.Writer, t *verdict.Trace) error {
	type row struct {
		node int
		verdict.Edge
	}
	var rows []row
	outages := t.Outages()
	for node, n := range t.Nodes {
		for _, e := range n.Edges {
			if t.Scenario.Output == timekeeper.OutputPPS && e.At >= 0 && e.Claim.Known && verdict.Answers(outages, node, e.At) {
				rows = append(rows, row{node, e})
			}
		}
	}
	slices.SortStableFunc(rows, func(a, b row) int { return cmp.Compare(a.At, b.At) })
	out := bufio.NewWriter(w)
	fmt.Fprintln(out, "node,true_ns,error_ns,state,bound_ns,utc_bound_ns,clock_class")
	for _, r := range rows {
		fmt.Fprintf(out, "%d,%d,%d,%v,%d,,%d\n", r.node, r.At, t.Error(r.Edge), r.Claim.State, r.Claim.Bound, r.Claim.Class)
	}
	return out.Flush()
}
