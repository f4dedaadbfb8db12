package main

import (
	"bytes"
	"image/color"
	"math"
	"path/filepath"

	"golang.org/x/text/language"
	"golang.org/x/text/message"
	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"

	"github.com/pulseapp/pulseapp/internal/base/textfile"
)

// chart is one figure against f.
type chart struct {
	file, title, unit string
	logX, logY        bool
	// planned marks a figure that is read from the plan at every size.
	planned bool
	value   func(row) spread
}

func only(value float64) spread { return spread{median: value} }

var charts = []chart{
	{file: "rounds.svg", title: "Rounds in one run of the whole cluster", unit: "rounds",
		value: func(r row) spread { return only(r.rounds) }},
	{file: "recovery-quick.svg", title: "Recovery with quick start, f two-faced liars (simulated)", unit: "median and range, in d",
		value: func(r row) spread { return r.quick }},
	{file: "recovery-plain.svg", title: "Recovery without quick start, f spoilers (simulated)", unit: "median and range, in d",
		value: func(r row) spread { return r.plain }},
	{file: "bound.svg", title: "The plan's bound on recovery", unit: "time, in d", logY: true, planned: true,
		value: func(r row) spread { return only(r.bound) }},
	{file: "bits.svg", title: "Protocol bits on the busiest link, in step (simulated)", unit: "bits per d", logX: true,
		value: func(r row) spread { return only(r.bits) }},
	{file: "bits-worst.svg", title: "The plan's limit on protocol bits, with a toss in every run", unit: "bits per link per d",
		logX: true, logY: true, planned: true, value: func(r row) spread { return only(r.bitsMax) }},
}

// looks tell the variants apart without relying on colour alone.
var looks = []draw.GlyphStyle{
	{Color: color.RGBA{0x00, 0x72, 0xB2, 0xFF}, Radius: 3.5, Shape: draw.CircleGlyph{}},
	{Color: color.RGBA{0xD5, 0x5E, 0x00, 0xFF}, Radius: 3.5, Shape: draw.SquareGlyph{}},
	{Color: color.RGBA{0x00, 0x9E, 0x73, 0xFF}, Radius: 4, Shape: draw.PyramidGlyph{}},
}

var dashes = []vg.Length{5, 4}

func drawAll(dir string) error {
	rows, err := readTable(filepath.Join(dir, tableFile))
	if err != nil {
		return err
	}
	plot.DefaultFont = font.Font{Typeface: "Liberation", Variant: "Sans"}
	for _, c := range charts {
		picture, err := c.draw(rows)
		if err != nil {
			return err
		}
		if err := textfile.Replace(filepath.Join(dir, c.file), picture, 0o644); err != nil {
			return err
		}
	}
	return nil
}

func (c chart) draw(rows []row) ([]byte, error) {
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = c.title, "faults tolerated, f (with n = 3f+1 nodes)", c.unit
	p.Title.Padding, p.X.Label.Padding, p.Y.Label.Padding = 8, 4, 6
	p.Legend.Top, p.Legend.Left, p.Legend.XOffs, p.Legend.Padding = true, true, 8, 3
	p.Legend.TextStyle.Font.Size = 11
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{0xE4}, color.Gray{0xE4}
	p.Add(grid)

	extrapolated := false
	for i, v := range variants {
		measured, beyond := c.split(rows, v)
		if err := addCurve(p, v.name, looks[i], measured, beyond); err != nil {
			return nil, err
		}
		extrapolated = extrapolated || len(beyond) > 1
	}
	if extrapolated {
		p.Legend.Add("extrapolated from the plan", &plotter.Line{LineStyle: draw.LineStyle{Color: color.Black, Width: 1, Dashes: dashes}})
	}
	c.setAxes(p)

	const margin = 8
	canvas := vgsvg.New(500, 310)
	whole := draw.New(canvas)
	whole.FillPolygon(color.White, []vg.Point{whole.Min, {X: whole.Max.X}, whole.Max, {Y: whole.Max.Y}})
	p.Draw(draw.Crop(whole, margin, -margin, margin, -margin))
	var picture bytes.Buffer
	_, err := canvas.WriteTo(&picture)
	// The text is laid out for Liberation Sans, and these two have the same widths.
	return bytes.ReplaceAll(picture.Bytes(), []byte("Liberation Sans"), []byte("Liberation Sans,Arial,Helvetica,sans-serif")), err
}

// points are medians with their ranges.
type points struct {
	plotter.XYs
	plotter.YErrors
}

// split returns a variant's measured points, and the line on from the last of them.
func (c chart) split(rows []row, v variant) (measured points, beyond plotter.XYs) {
	for _, r := range rows {
		s := c.value(r)
		switch at := (plotter.XY{X: r.faults, Y: s.median}); {
		case r.routine != v.name || s.median == 0:
		case r.runs == 0 && !c.planned, len(measured.YErrors) > 0 && s.most == 0:
			beyond = append(beyond, at)
		default:
			measured.XYs, beyond = append(measured.XYs, at), plotter.XYs{at}
			if s.most > 0 {
				measured.YErrors = append(measured.YErrors, struct{ Low, High float64 }{s.median - s.least, s.most - s.median})
			}
		}
	}
	return measured, beyond
}

func addCurve(p *plot.Plot, name string, look draw.GlyphStyle, measured points, beyond plotter.XYs) error {
	line, marks, err := plotter.NewLinePoints(measured)
	if err != nil {
		return err
	}
	line.Color, line.Width, marks.GlyphStyle = look.Color, 1.4, look
	onward, err := plotter.NewLine(beyond)
	if err != nil {
		return err
	}
	onward.LineStyle = draw.LineStyle{Color: look.Color, Width: line.Width, Dashes: dashes}
	p.Add(line, marks, onward)
	p.Legend.Add(name, line, marks)
	if len(measured.YErrors) != len(measured.XYs) {
		return nil
	}
	bars, err := plotter.NewYErrorBars(measured)
	if err != nil {
		return err
	}
	bars.Color, bars.Width = look.Color, 0.6
	p.Add(bars)
	return nil
}

// headroom leaves the legend some space above the curves.
const headroom = 1.1

func (c chart) setAxes(p *plot.Plot) {
	printer := message.NewPrinter(language.English)
	tick := func(value float64) plot.Tick { return plot.Tick{Value: value, Label: printer.Sprintf("%.0f", value)} }

	var across, up plot.ConstantTicks
	for _, nodes := range sizes {
		across = append(across, tick(float64(nodes/3)))
	}
	if c.logX {
		p.X.Scale = plot.LogScale{}
	}
	if c.logY {
		p.Y.Scale = plot.LogScale{}
		low, high := int(math.Floor(math.Log10(p.Y.Min))), int(math.Ceil(math.Log10(headroom*p.Y.Max)))
		for power := low; power <= high; power++ {
			up = append(up, tick(math.Pow10(power)))
		}
	} else {
		top := headroom * p.Y.Max
		step := roundStep(top / 8)
		for value := 0.0; value < top+step; value += step {
			up = append(up, tick(value))
		}
	}
	p.X.Tick.Marker, p.Y.Tick.Marker = across, up
	p.X.Min, p.X.Max = across[0].Value, across[len(across)-1].Value
	p.Y.Min, p.Y.Max = up[0].Value, up[len(up)-1].Value
}

// roundStep is the first of 1, 2, 5, 10, 20 and so on that is no less than least.
func roundStep(least float64) float64 {
	for power := 0; ; power++ {
		for _, digit := range []float64{1, 2, 5} {
			if step := digit * math.Pow10(power); step >= least {
				return step
			}
		}
	}
}
