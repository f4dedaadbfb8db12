package main

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"math"
	"os"
	"slices"
	"strconv"

	"github.com/pulseapp/pulseapp/internal/base/textfile"
)

// row is one routine at one size. Times are in units of d, and a zero is unknown.
type row struct {
	routine       string
	nodes, faults float64
	// runs is 0 where the figures are extrapolated.
	runs float64

	// From the plan.
	rounds, periodMax, active, bound, attempts, confidence, bitsMax float64

	// From the simulator. Recovery is with quick start, and plain without.
	period, bits float64
	quick, plain spread
}

// spread has only a median where it is extrapolated.
type spread struct{ least, median, most float64 }

func (r *row) source() string {
	switch {
	case r.runs == 0:
		return "extrapolated"
	case r.plain.most == 0:
		return "simulated; plain extrapolated"
	}
	return "simulated"
}

type column struct {
	name  string
	value *float64
}

func (r *row) columns() []column {
	return []column{
		{"nodes", &r.nodes}, {"faults", &r.faults}, {"runs", &r.runs}, {"rounds", &r.rounds}, {"period_d", &r.period},
		{"quick_least_d", &r.quick.least}, {"quick_median_d", &r.quick.median}, {"quick_most_d", &r.quick.most},
		{"plain_least_d", &r.plain.least}, {"plain_median_d", &r.plain.median}, {"plain_most_d", &r.plain.most},
		{"bits_per_d", &r.bits},
		{"plan_period_max_d", &r.periodMax}, {"plan_tactive_d", &r.active}, {"plan_bound_d", &r.bound},
		{"plan_attempts", &r.attempts}, {"plan_confidence", &r.confidence}, {"plan_bits_per_d", &r.bitsMax},
	}
}

func header() []string {
	names := []string{"routine", "source"}
	for _, c := range new(row).columns() {
		names = append(names, c.name)
	}
	return names
}

func formatCell(value float64) string {
	switch {
	case value == 0:
		return ""
	case value >= 1000:
		return strconv.FormatFloat(math.Round(value), 'f', 0, 64)
	}
	return strconv.FormatFloat(value, 'g', 4, 64)
}

func writeTable(path string, rows []row) error {
	records := [][]string{header()}
	for _, r := range rows {
		record := []string{r.routine, r.source()}
		for _, c := range r.columns() {
			record = append(record, formatCell(*c.value))
		}
		records = append(records, record)
	}
	var text bytes.Buffer
	if err := csv.NewWriter(&text).WriteAll(records); err != nil {
		return err
	}
	return textfile.Replace(path, text.Bytes(), 0o644)
}

func readTable(path string) ([]row, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("%w; run without -redraw to measure it", err)
	}
	records, err := csv.NewReader(bytes.NewReader(text)).ReadAll()
	if err != nil || len(records) < 2 || !slices.Equal(records[0], header()) {
		return nil, fmt.Errorf("%s is not a table that this program wrote; run without -redraw to measure it", path)
	}
	rows := make([]row, len(records)-1)
	for i, record := range records[1:] {
		rows[i].routine = record[0]
		for j, c := range rows[i].columns() {
			if cell := record[2+j]; cell != "" {
				if *c.value, err = strconv.ParseFloat(cell, 64); err != nil {
					return nil, fmt.Errorf("%s, line %d: %s is %q, not a number; run without -redraw to measure it", path, i+2, c.name, cell)
				}
			}
		}
	}
	return rows, nil
}
