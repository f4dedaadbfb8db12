package sim

import (
	"compress/gzip"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pulseapp/pulseapp/engine/timekeeper"
	"github.com/pulseapp/pulseapp/internal/base/device"
	"github.com/pulseapp/pulseapp/testlab/recording"
	"github.com/pulseapp/pulseapp/testlab/scenario"
)

// Recorded returns the path of a real recording, for the tests outside the package too.
func Recorded(t testing.TB, name string) string {
	t.Helper()
	folder := os.Getenv("PULSEAPP_RECORDINGS")
	if folder == "" {
		t.Skip("set PULSEAPP_RECORDINGS to the folder of the recordings that docs/manual/scenarios.md lists")
	}
	return filepath.Join(folder, name)
}

func written(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "made.csv")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func mustRead[T any](t *testing.T, read func(string) (T, error), path string) T {
	t.Helper()
	got, err := read(path)
	if err != nil {
		t.Fatal(err)
	}
	return got
}

// column reads a clean file without the help of the code under test.
func column(t *testing.T, path string, place int) (values []float64) {
	t.Helper()
	file := mustRead(t, os.Open, path)
	defer file.Close()
	var source io.Reader = file
	if strings.HasSuffix(path, ".gz") {
		source = mustRead(t, func(string) (*gzip.Reader, error) { return gzip.NewReader(file) }, path)
	}
	for _, row := range mustRead(t, func(string) ([][]string, error) { return csv.NewReader(source).ReadAll() }, path)[1:] {
		values = append(values, mustRead(t, func(cell string) (float64, error) { return strconv.ParseFloat(cell, 64) }, row[place]))
	}
	return values
}

// eachRecording tries a made-up recording, and then real ones.
func eachRecording(t *testing.T, made string, names []string, try func(t *testing.T, path string)) {
	t.Run("made up", func(t *testing.T) { try(t, written(t, made)) })
	for _, name := range names {
		t.Run(filepath.Base(name), func(t *testing.T) { try(t, Recorded(t, name)) })
	}
}

func madeUp(header string, rows int, row func(i int) string) string {
	lines := []string{header}
	for i := range rows {
		lines = append(lines, row(i))
	}
	return strings.Join(lines, "\n")
}

func TestSimReplaysEveryDelayInOrder(t *testing.T) {
	made := madeUp("t_ns,delay_ns", 500, func(i int) string { return fmt.Sprint("0,", i*i%997) })
	eachRecording(t, made, []string{"delays/tsn-switch-idle.csv", "delays/tsn-switch-cross-900mbps.csv"}, func(t *testing.T, path string) {
		s, rows := scenario.New(4), column(t, path, 1)
		s.Link.Trace = mustRead(t, recording.ReadDelays, path)
		starts := map[int]bool{}
		for seed := range uint64(3) {
			w := unmanned(t, s, seed)
			for _, pair := range [][2]int{{0, 1}, {1, 0}, {2, 1}} {
				l := w.links[4*pair[0]+pair[1]]
				starts[l.row] = true
				for i := range 2 * len(rows) {
					w.flight(pair[0], pair[1], false)
					if got, want := w.flight(pair[0], pair[1], true)-l.Delay, rows[(l.row+i)%len(rows)]; float64(got) != want {
						t.Fatalf("frame %d waits %v, want %v ns", i, got, want)
					}
				}
			}
		}
		if len(starts) < 8 {
			t.Errorf("nine directions start at the rows %v", starts)
		}
	})
}

// replaying returns a world in which node 0 follows nothing but a recording and its drift.
func replaying(t *testing.T, path string, stamps scenario.Timestamps, driftPPM float64) (*world, *recording.Clock) {
	s, trace := scenario.New(4), mustRead(t, recording.ReadClock, path)
	s.Timestamps, s.Clocks.Each = stamps, []scenario.Clock{{DriftPPM: driftPPM, Model: &scenario.Model{}, Trace: trace}}
	return unmanned(t, s, 1), trace
}

func TestSimFollowsAPhaseExactlyAtItsRows(t *testing.T) {
	made := madeUp("t_s,phase_ns", 300, func(i int) string { return fmt.Sprint(7+float64(i)*0.37+float64(i%3)*0.11, ",", 5000+i*i%997) })
	eachRecording(t, made, []string{"clocks/tcxo-vs-gps.csv.gz"}, func(t *testing.T, path string) {
		times, phases := column(t, path, 0), column(t, path, 1)
		for _, stamps := range []scenario.Timestamps{scenario.Hardware, scenario.Software} {
			w, _ := replaying(t, path, stamps, 100) // at the tolerance
			n := &w.nodes[0]
			phc, cpu := n.clock.phc().read(0), n.cpu.read(0)
			for i, seconds := range times {
				w.mustReach(t, time.Duration(math.Round((seconds-times[0])*1e9)))
				got, want := n.clock.phc().read(w.now)-phc, phases[i]-phases[0]+float64(w.now)*100e-6
				if gained := float64(got - int64(w.now)); math.Abs(gained-want) > 1.01 {
					t.Fatalf("%s: %v ns gained by %v, want %.1f", stamps, gained, w.now, want)
				}
				if apart := time.Duration(n.cpu.read(w.now) - cpu - got); stamps == scenario.Software && apart.Abs() > 1 {
					t.Fatalf("at %v a software clock is %v from the CPU's", w.now, apart)
				}
			}
		}
	})
}

// Lines between the rows smooth away some of the noise from one row to the next, but no more.
func TestSimReplayedFrequencyIsNoSteadierThanItsRecording(t *testing.T) {
	made := madeUp("frequency_ppb", 3000, func(i int) string { return fmt.Sprint(12 + math.Sin(float64(i)/9) + math.Sin(float64(i*i)/1e5)) })
	eachRecording(t, made, []string{"clocks/ocxo-vs-maser.csv.gz"}, func(t *testing.T, path string) {
		w, trace := replaying(t, path, scenario.Hardware, 0)
		seconds, want := int(trace.Length()/time.Second), []float64{0}
		for _, ppb := range column(t, path, 0)[:seconds] {
			want = append(want, want[len(want)-1]+ppb)
		}
		got := w.phases(t, seconds, w.nodes[0].clock.phc)[0]
		if math.Abs(got[seconds]-want[seconds]) > 2 {
			t.Errorf("%.1f ns gained in all, want %.1f", got[seconds], want[seconds])
		}
		for _, tau := range []int{30, 100, 1000} {
			if replayed, recorded := allan(got, tau), allan(want, tau); !near(replayed, recorded, 0.1) {
				t.Errorf("the Allan deviation at %d s is %.3g ppb, and the recording's %.3g", tau, replayed, recorded)
			}
		}
	})
}

func TestSimReplaysEachPulsesError(t *testing.T) {
	made := madeUp("phase_ns", 2001, func(i int) string { return fmt.Sprint(9000 + i*i%997) })
	eachRecording(t, made, []string{"clocks/gps-pps-vs-maser.csv.gz"}, func(t *testing.T, path string) {
		rows, mean := column(t, path, 0), 0.0
		for _, late := range rows {
			mean += late / float64(len(rows))
		}
		// The same seed blurs the stamps alike, with and without the recording.
		stamps := func(trace *recording.Pulses) (all []float64) {
			s := scenario.New(4)
			s.References.Holders = []scenario.Reference{{Kind: timekeeper.PulseReference, Trace: trace}}
			w := unmanned(t, s, 1)
			for second := range int64(2000) {
				w.mustReach(t, time.Duration(epoch+(second+1)*int64(time.Second)-int64(w.trace.Epoch))+time.Microsecond)
				var r device.Report
				if w.nodes[0].clock.readPulse(&r); !r.HasPulse {
					t.Fatalf("no pulse at %v", w.now)
				}
				all = append(all, float64(int64(r.Pulse)-epoch))
			}
			return all
		}
		plain := stamps(nil)
		for i, stamp := range stamps(mustRead(t, recording.ReadPulses, path)) {
			if got, want := stamp-plain[i], rows[i]-mean; math.Abs(got-want) > stampResolution {
				t.Fatalf("pulse %d is %v ns late, want %.1f", i, got, want)
			}
		}
	})
}

func TestSimStopsAtTheEndOfARecording(t *testing.T) {
	for _, rows := range []int{11, 601} {
		s := scenario.New(4)
		s.Clocks.Trace = mustRead(t, recording.ReadClock, written(t, "phase_ns\n"+strings.Repeat("0\n", rows)))
		_, err := Run(t.Context(), s, 1, Options{})
		if short := rows == 11; errors.Is(err, recording.ErrTooShort) != short || !short && err != nil {
			t.Errorf("%d rows: %v", rows, err)
		}
	}
}

func TestSimSeedRepeatsARunInEveryModel(t *testing.T) {
	s := stillWorld(t, "bursts")
	s.Duration, s.Temperature = 30*time.Second, scenario.Temperature{Amplitude: 1, Period: time.Minute}
	s.Link.Trace = mustRead(t, recording.ReadDelays, written(t, "delay_ns\n0\n10\n0\n30\n"))
	s.Clocks.Trace = mustRead(t, recording.ReadClock, written(t, madeUp("phase_ns", 100, func(i int) string { return fmt.Sprint(i * i % 7) })))
	beats := func(seed uint64) []time.Duration {
		o, err := Run(t.Context(), s, seed, Options{})
		if err != nil {
			t.Fatal(err)
		}
		return o.Trace.Nodes[0].Beats
	}
	if first := beats(1); !slices.Equal(first, beats(1)) || slices.Equal(first, beats(2)) {
		t.Error("the seed does not fix the run")
	}
}
