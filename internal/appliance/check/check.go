// Package check tells an operator what a machine can do and what stands in the
// way, each with its remedy. It only looks: it changes nothing, and is safe
// beside a running node.
package check

import (
	"fmt"
	"io"
	"strings"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
)

// Level says how much a finding matters.
type Level string

// The levels.
const (
	good    Level = "ok"
	warning Level = "warning" // the node runs, but worse than it could
	problem Level = "problem" // the node does not start, or cannot be trusted
)

// Finding is one thing that was looked at. Its JSON keys and topics are a promise to users.
type Finding struct {
	Topic  string `json:"topic"`
	Level  Level  `json:"level"`
	Text   string `json:"text"`
	Remedy string `json:"remedy,omitempty"`
}

// Report is the outcome of a check.
type Report struct {
	OK       bool      `json:"ok"` // no finding is a problem
	Findings []Finding `json:"findings"`
	// Misconfigured is set if the files or settings are at fault, and not the machine.
	Misconfigured bool `json:"-"`
}

// Run checks a node's settings against this machine. Without a cluster file and
// a key it checks the machine alone.
func Run(cfg config.Node) Report {
	return judge(gather(cfg))
}

func judge(f facts) Report {
	r := Report{OK: true}
	for _, look := range []func(*Report, *facts){
		lookAtFiles, lookAtInterface, lookAtClock, lookAtPins, lookAtRivals,
		lookAtStamps, lookAtTransport, lookAtPrivileges, lookAtCPU, lookAtSystemTime,
	} {
		look(&r, &f)
	}
	return r
}

func (r *Report) add(topic string, level Level, text, remedy string) {
	r.Findings = append(r.Findings, Finding{Topic: topic, Level: level, Text: text, Remedy: remedy})
	r.OK = r.OK && level != problem
}

func (r *Report) good(topic, format string, args ...any) {
	r.add(topic, good, fmt.Sprintf(format, args...), "")
}

// relay adds a message that is worded as "cause; remedy", as the project's errors are.
func (r *Report) relay(topic string, level Level, message string) {
	text, remedy := message, "correct that, and check again"
	if i := strings.LastIndex(message, "; "); i >= 0 {
		text, remedy = message[:i], message[i+2:]
	}
	r.add(topic, level, text, remedy)
}

// Print writes the report for people.
func (r Report) Print(w io.Writer) error {
	var out strings.Builder
	count := map[Level]int{}
	for _, f := range r.Findings {
		count[f.Level]++
		fmt.Fprintf(&out, "%-8s %-14s %s\n", f.Level, f.Topic, f.Text)
		if f.Remedy != "" {
			fmt.Fprintf(&out, "%23s -> %s\n", "", f.Remedy)
		}
	}
	verdict := "Nothing stands in the way"
	if !r.OK {
		verdict = "Not ready"
	}
	fmt.Fprintf(&out, "\n%s: %s, %s.\n", verdict, plural(count[problem], "problem"), plural(count[warning], "warning"))
	_, err := io.WriteString(w, out.String())
	return err
}

func plural(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
