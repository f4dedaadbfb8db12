// Package check tells an operator what a machine can do and what stands in the
// way, each with its remedy. A node goes through the same findings before it
// opens anything, so that it starts wherever the check is content. It changes
// nothing, and is safe beside a running node.
package check

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
	"github.com/pulseapp/pulseapp/internal/appliance/member"
)

// Level says how much a finding matters.
type Level string

// The levels.
const (
	Good    Level = "ok"
	Warning Level = "warning" // the node runs, but worse than it could
	Problem Level = "problem" // the node does not start, or cannot be trusted
)

// Finding is one thing that was looked at. Its JSON keys and topics are a promise to users.
type Finding struct {
	Topic  string `json:"topic"`
	Level  Level  `json:"level"`
	Text   string `json:"text"`
	Remedy string `json:"remedy,omitempty"`
	// stops is set for a problem with which a node does not start.
	stops bool
}

// Report is the outcome of a check.
type Report struct {
	OK       bool      `json:"ok"` // no finding is a problem
	Findings []Finding `json:"findings"`
	// Misconfigured is set if the files or settings are at fault, and not the machine.
	Misconfigured bool `json:"-"`
	// InUse is set if a node holds the clock or the status socket, an XDP program
	// is on the port, or another program steers the clock.
	InUse   bool    `json:"-"`
	Machine Machine `json:"machine"`
}

// Run checks a node's settings against this machine. Without a cluster file and
// a key it checks the machine alone.
func Run(cfg config.Node) Report {
	return judge(gather(cfg, false))
}

// Preflight is Run for a node that is about to start. It needs the files, waits
// for a clock that is late, and spends no time watching for other programs. The
// member is not nil unless the report has a refusal.
func Preflight(cfg config.Node) (*member.Member, Report) {
	f := gather(cfg, true)
	return f.member, judge(f)
}

// Refusal is every reason why a node does not start here, or nil. Other problems,
// such as a missing carrier, may pass while it runs.
func (r Report) Refusal() error {
	var causes []error
	for _, f := range r.Findings {
		if f.stops {
			causes = append(causes, errors.New(f.Text+"; "+f.Remedy))
		}
	}
	return errors.Join(causes...)
}

func judge(f facts) Report {
	r := Report{OK: true, Machine: f.machine, InUse: f.inUse()}
	for _, look := range []func(*Report, *facts){
		lookAtFiles, lookAtInterface, lookAtClock, lookAtPins, lookAtRivals,
		lookAtStamps, lookAtTransport, lookAtPrivileges, lookAtCPU, lookAtSystemTime, lookAtOutlets,
	} {
		look(&r, &f)
	}
	return r
}

// Two kinds of Problem keep a node from starting.
const (
	refused       Level = "refused"       // until the machine has changed, which it may by itself
	misconfigured Level = "misconfigured" // until the files or settings have
)

func (r *Report) add(topic string, level Level, text, remedy string) {
	r.Misconfigured = r.Misconfigured || level == misconfigured
	stops := level == refused || level == misconfigured
	if stops {
		level = Problem
	}
	r.Findings = append(r.Findings, Finding{Topic: topic, Level: level, Text: text, Remedy: remedy, stops: stops})
	r.OK = r.OK && level != Problem
}

func (r *Report) good(topic, format string, args ...any) {
	r.add(topic, Good, fmt.Sprintf(format, args...), "")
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
	fmt.Fprintf(&out, "\n%s: %s, %s.\n", verdict, plural(count[Problem], "problem"), plural(count[Warning], "warning"))
	_, err := io.WriteString(w, out.String())
	return err
}

func plural(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
