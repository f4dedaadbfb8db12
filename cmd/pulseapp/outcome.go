package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/pulseapp/pulseapp/internal/base/textfile"
	"github.com/pulseapp/pulseapp/testlab/adversary"
	"github.com/pulseapp/pulseapp/testlab/report"
	"github.com/pulseapp/pulseapp/testlab/scenario"
	"github.com/pulseapp/pulseapp/testlab/verdict"
)

// trialFlags are the flags that sim and lab share.
type trialFlags struct {
	given                 scenario.Scenario // counts only where a flag was set
	output                string
	seed                  uint64
	edges, claims, report string
	json                  bool

	mutex    sync.Mutex
	saidAt   time.Time
	overdraw bool // a progress line is on the terminal
}

func addTrialFlags(cmd *cobra.Command) *trialFlags {
	t := &trialFlags{given: scenario.New(4)}
	s, flags := &t.given, cmd.Flags()
	flags.IntVar(&s.Nodes, "nodes", s.Nodes, "number of nodes")
	flags.IntVar(&s.Faults, "faults", 0, "number of faults tolerated, f (default (nodes-1)/3)")
	flags.IntVar(&s.Byzantine, "byzantine", 0, "number of Byzantine nodes; more than f shows what breaks (default f)")
	flags.IntSliceVar(&s.Liars, "liars", nil, "the Byzantine nodes, by number (default: drawn from the seed)")
	flags.StringVar(&s.Attack, "attack", s.Attack, "what they do: "+strings.Join(adversary.Names(), ", "))
	flags.IntVar(&s.References.Drawn, "references", 0, "number of nodes with a GNSS pulse, the Byzantine ones first (default 2f+1 under false-reference)")
	flags.StringVar((*string)(&s.Start), "start", string(s.Start), "cold or scrambled")
	flags.Var((*textfile.Duration)(&s.MaxDelay), "max-delay", "d, the longest that a message may take")
	flags.Float64Var(&s.DriftPPM, "drift-ppm", s.DriftPPM, "each oscillator is within ± this of nominal")
	flags.StringVar((*string)(&s.Consensus), "consensus", string(s.Consensus), "phase-king or feldman-micali")
	flags.BoolVar(&s.NoQuickStart, "no-quick-start", false, "recover by the paper's resynchronisation alone")
	flags.Var((*textfile.Duration)(&s.Period), "beat-period", "the shortest beat period; 0 is as fast as possible")
	flags.IntVar(&s.ExchangeRate, "exchange-rate", s.ExchangeRate, "timed frames a second to each peer")
	flags.StringVar(&t.output, "output", "pps", "what the pins carry: pps, beat or none")
	flags.Float64Var(&s.Link.Loss, "loss", 0, "share of frames lost, from 0 to 1")
	flags.Var((*textfile.Duration)(&s.Duration), "duration", "length of a run; 0 runs until the verdict is in")
	flags.Uint64Var(&t.seed, "seed", 1, "what the liars, the clocks and any chaos are drawn from")
	flags.StringVar(&t.edges, "edges", "", "write the first run's true edges to this CSV file")
	flags.StringVar(&t.claims, "claims", "", "write the first run's PPS edges, with their true errors and what the nodes claimed, to this CSV file")
	flags.StringVar(&t.report, "report", "", "write a report to this HTML file")
	flags.BoolVar(&t.json, "json", false, "print the verdict as JSON")

	cmd.ValidArgsFunction = completeScenario
	for name, values := range map[string][]string{"attack": adversary.Names(), "start": {"cold", "scrambled"}, "output": {"pps", "beat", "none"}} {
		// This fails only for a flag that does not exist.
		_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp))
	}
	return t
}

func override[T any](cmd *cobra.Command, flag string, field *T, given T) {
	if cmd.Flags().Changed(flag) {
		*field = given
	}
}

// scenario returns the named scenario, or else a plain one, under the flags that were set.
func (t *trialFlags) scenario(cmd *cobra.Command, args []string) (s scenario.Scenario, err error) {
	given, changed := &t.given, cmd.Flags().Changed
	if s = scenario.New(given.Nodes); len(args) > 0 {
		if s, err = scenario.Load(args[0]); err != nil {
			return s, usage(err)
		}
	}
	if changed("nodes") {
		s.Nodes, s.Faults = given.Nodes, (given.Nodes-1)/3
	}
	override(cmd, "faults", &s.Faults, given.Faults)
	if len(args) == 0 || changed("attack") && s.Byzantine == 0 {
		s.Byzantine = s.Faults
	}
	if changed("byzantine") || changed("liars") {
		s.Byzantine, s.Liars = given.Byzantine, given.Liars
	}
	override(cmd, "attack", &s.Attack, given.Attack)
	if s.Attack == scenario.FalseReference && len(s.References.Holders) == 0 {
		s.References.Drawn = 2*s.Faults + 1
	}
	override(cmd, "references", &s.References.Drawn, given.References.Drawn)
	override(cmd, "start", &s.Start, given.Start)
	override(cmd, "max-delay", &s.MaxDelay, given.MaxDelay)
	override(cmd, "drift-ppm", &s.DriftPPM, given.DriftPPM)
	override(cmd, "consensus", &s.Consensus, given.Consensus)
	override(cmd, "no-quick-start", &s.NoQuickStart, given.NoQuickStart)
	override(cmd, "beat-period", &s.Period, given.Period)
	override(cmd, "exchange-rate", &s.ExchangeRate, given.ExchangeRate)
	override(cmd, "timestamps", &s.Timestamps, given.Timestamps)
	override(cmd, "loss", &s.Link.Loss, given.Link.Loss)
	if given.Duration > 0 && s.Chaos.Until > 0 && s.Chaos.Until == s.Duration {
		s.Chaos.Until = given.Duration
	}
	override(cmd, "duration", &s.Duration, given.Duration)
	if changed("output") {
		s.Output, err = scenario.ParseOutput(t.output)
	}
	return s, usage(cmp.Or(err, s.Validate(), t.checkFiles()))
}

// checkFiles demands a place of its own for each file that is to be written.
func (t *trialFlags) checkFiles() error {
	files := []struct{ flag, path string }{{"edges", t.edges}, {"claims", t.claims}, {"report", t.report}}
	for i, file := range files {
		for _, other := range files[i+1:] {
			if file.path != "" && other.path != "" && filepath.Clean(file.path) == filepath.Clean(other.path) {
				return fmt.Errorf("--%s and --%s both name %s; give each a file of its own", file.flag, other.flag, file.path)
			}
		}
		if err := checkWritable(file.path); err != nil {
			return err
		}
	}
	return nil
}

// checkWritable finds a bad path before a long run does.
func checkWritable(path string) error {
	if path == "" {
		return nil
	}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = unix.Access(filepath.Dir(path), unix.W_OK)
	case err == nil && info.IsDir():
		err = unix.EISDIR
	case err == nil:
		err = unix.Access(path, unix.W_OK)
	}
	if err != nil {
		return fmt.Errorf("cannot write %w; choose another path", textfile.PathError(path, err))
	}
	return nil
}

// say shows one line of progress, at a pace that suits a terminal or a log. A
// short run shows none. Any goroutine may call it.
func (t *trialFlags) say(cmd *cobra.Command, line func() string) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if t.saidAt.IsZero() {
		t.saidAt = time.Now()
	}
	since, out := time.Since(t.saidAt), cmd.ErrOrStderr()
	if since < time.Second {
		return
	}
	switch file, ok := out.(*os.File); {
	case ok && term.IsTerminal(int(file.Fd())):
		fmt.Fprint(out, clearLine, line())
		t.saidAt, t.overdraw = time.Now(), true
	case since >= 10*time.Second:
		fmt.Fprintln(out, line())
		t.saidAt = time.Now()
	}
}

const clearLine = "\r\x1b[K"

// progress returns a function that shows how far one run has come. A run of no fixed length passes 0 for of.
func (t *trialFlags) progress(cmd *cobra.Command) func(at, of time.Duration) {
	return func(at, of time.Duration) {
		t.say(cmd, func() string {
			if of == 0 {
				return fmt.Sprintf("at %v, until the verdict is in", at.Truncate(time.Second))
			}
			return fmt.Sprintf("at %v of %v", at.Truncate(time.Second), of)
		})
	}
}

// finish prints the verdict and writes the files. first is the first run.
func (t *trialFlags) finish(cmd *cobra.Command, first *verdict.Trace, summary *verdict.Summary, transport string) error {
	if t.overdraw {
		fmt.Fprint(cmd.ErrOrStderr(), clearLine)
	}
	summary.Transport = transport
	summary.Close()
	err := errors.Join(
		save(t.edges, func(w io.Writer) error { return report.Edges(w, first) }),
		save(t.claims, func(w io.Writer) error { return report.Claims(w, first) }),
		save(t.report, func(w io.Writer) error { return report.Write(w, first, summary) }))
	if t.json {
		err = errors.Join(err, printJSON(cmd.OutOrStdout(), summary))
	} else {
		err = errors.Join(err, report.Text(cmd.OutOrStdout(), summary))
	}
	if err == nil && !summary.OK {
		return errReported
	}
	return err
}

func save(path string, write func(io.Writer) error) error {
	if path == "" {
		return nil
	}
	var contents bytes.Buffer
	if err := write(&contents); err != nil {
		return err
	}
	// A pipe, a device or a link must be written to, not replaced.
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return os.WriteFile(path, contents.Bytes(), 0o644)
	}
	return textfile.Replace(path, contents.Bytes(), 0o644)
}
