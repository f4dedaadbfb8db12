package selftest

import (
	"fmt"
	"io"
	"strings"

	"github.com/pulseapp/pulseapp/internal/appliance/check"
)

// Result is how a test ended.
type Result string

// The results.
const (
	Pass    Result = "pass"
	Fail    Result = "fail"
	Skipped Result = "skipped"
)

// Test is one thing that was tried. Its JSON keys and names are a promise to users.
type Test struct {
	Name   string `json:"name"`
	Result Result `json:"result"`
	// Detail is what was seen. Unless the test passed, it ends with the next step.
	Detail string `json:"detail"`
}

// Report is the outcome of a self-test. It holds nothing from a key or a cluster file.
type Report struct {
	OK       bool          `json:"ok"` // it ran to its end, and no test failed
	Tests    []Test        `json:"tests"`
	Disturbs []string      `json:"disturbs"`
	Machine  check.Machine `json:"machine"`
	// Misconfigured is set if the settings kept it from starting.
	Misconfigured bool `json:"-"`
}

// results gathers tests as they end.
type results struct{ tests []Test }

func (r *results) add(name string, result Result, format string, args ...any) {
	r.tests = append(r.tests, Test{name, result, fmt.Sprintf(format, args...)})
}

func (r *results) skip(why string, names ...string) {
	for _, name := range names {
		r.add(name, Skipped, "%s", why)
	}
}

// Print writes the report for people.
func (r Report) Print(w io.Writer) error {
	var out strings.Builder
	count := map[Result]int{}
	for _, t := range r.Tests {
		count[t.Result]++
		seen, next := t.Detail, ""
		if i := strings.LastIndex(seen, "; "); i >= 0 && t.Result != Pass {
			seen, next = seen[:i], seen[i+2:]
		}
		fmt.Fprintf(&out, "%-8s %-16s %s\n", t.Result, t.Name, seen)
		if next != "" {
			fmt.Fprintf(&out, "%25s -> %s\n", "", next)
		}
	}
	fmt.Fprintf(&out, "\n%d passed, %d failed, %d skipped.\n", count[Pass], count[Fail], count[Skipped])
	_, err := io.WriteString(w, out.String())
	return err
}
