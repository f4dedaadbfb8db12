package record

import (
	"slices"
	"strings"
	"testing"
	"time"
)

// sound is ten good seconds, in the second of which clock 2 is reset.
func sound() *Trial {
	r := &Trial{Receiver: Receiver{PulseAt: 5e8, PulsePeriod: 1e9 + 20_000, PulseSecond: 1000}, Steady: []Span{{4e9, 10e9}}, Watched: 14e9}
	for clock := range Clocks {
		r.Exited[clock] = 11e9
	}
	for second := int64(1000); second < 1010; second++ {
		for clock := range Clocks {
			if second == 1001 && clock == 2 {
				r.Notes = append(r.Notes, Note{Kind: Reset, Clock: 2}, Note{Kind: Step, Clock: 2, Detail: 37e9})
				continue
			}
			r.Notes = append(r.Notes, Note{Kind: Edge, Clock: clock, Raw: r.pulseOf(second) + int64(clock)*100, Time: second*1e9 - CableDelay})
		}
	}
	return r
}

func TestSoundTrialPasses(t *testing.T) {
	figures, err := sound().Judge()
	if want := (Figures{Edges: 39, FirstEdges: 5e8 + 300, Skew: 300, Error: 300}); err != nil || figures != want {
		t.Errorf("%v, %+v", err, figures)
	}
}

func TestEachFaultFails(t *testing.T) {
	const last = 40
	for _, c := range []struct {
		want  string
		spoil func(*Trial)
	}{
		{"wrong edge", func(r *Trial) { r.Notes[last].Raw += 2e5 }},
		{"wrong edge", func(r *Trial) { r.Notes[last].Time++ }},
		{"wrong edge", func(r *Trial) { r.Notes[last].Detail = 1 }},
		{"wrong edge", func(r *Trial) { r.PulseSecond += 37 }},
		{"wrong edge", func(r *Trial) { r.PulsePeriod = 1e9 }},
		{"twice", func(r *Trial) { r.Notes = append(r.Notes, r.Notes[last]) }},
		{"missing", func(r *Trial) { r.Notes = r.Notes[:last] }},
		{"had exited", func(r *Trial) { r.Exited[1] = 9e9 }},
		{"while its output ran", func(r *Trial) { r.Notes[7].Kind = LiveStep }},
		{"stepped back", func(r *Trial) { r.Notes = slices.Delete(r.Notes, 7, 8) }},
		{"long enough", func(r *Trial) { r.Watched = 11e9 }},
		{"long enough", func(r *Trial) { r.Steady[0].To = 5e9 }},
	} {
		r := sound()
		c.spoil(r)
		if _, err := r.Judge(); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("want %q, got %v", c.want, err)
		}
	}
}

func TestBeatsMustBeWholeAndTogether(t *testing.T) {
	edge := func(clock int, raw int64) Note { return Note{Kind: Edge, Clock: clock, Raw: raw} }
	for name, c := range map[string]struct {
		notes []Note
		ok    bool
	}{
		"sound":   {[]Note{edge(1, 0), edge(1, 1e9), edge(2, 5), edge(2, 1e9+5)}, true},
		"apart":   {[]Note{edge(1, 0), edge(1, 1e9), edge(2, 5), edge(2, 1e9+2e6)}, false},
		"doubled": {[]Note{edge(1, 0), edge(1, 5), edge(2, 1e9), edge(2, 1e9+5)}, false},
		"none":    {nil, false},
	} {
		if err := (&Record{Beats: c.notes}).JudgeBeats(2, time.Millisecond); (err == nil) != c.ok {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAKernelsComplaintIsNoticed(t *testing.T) {
	const calm = "<6>[    9.52] igb 0000:01:00.0 eth0: igb: eth0 NIC Link is Up\n"
	for log, good := range map[string]bool{
		calm: true, "": false,
		calm + "<4>[   10.01] WARNING: CPU: 0 PID: 7 at net/core/xdp.c:115\n": false,
		calm + "<3>[   10.01] igb 0000:01:00.0: Detected Tx Unit Hang\n":      false,
	} {
		if err := (&Record{KernelLog: log}).JudgeKernel(); (err == nil) != good {
			t.Errorf("%q: %v", log, err)
		}
	}
}
