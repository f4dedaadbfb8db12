package recording

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
)

const (
	// headerWithin is how many rows may be a title or remarks, and the header.
	headerWithin = 50
	// blank is what an empty row is made of.
	blank = " \t\n,;"
)

// table is a CSV file whose header has been read.
type table struct {
	name    string
	reader  *csv.Reader
	header  []string
	line    int // of the last row read
	numbers numbers
}

// openTable finds the first row that names one of the columns, and with it the separator.
func openTable(name, text string, columns ...string) (*table, error) {
	if strings.Trim(text, blank+`"`) == "" {
		return nil, fmt.Errorf("%s: is empty; a recording has a header line with %s, and then its rows", name, strings.Join(columns, " or "))
	}
	var best *table
	for _, separator := range ",;\t|" {
		t := findHeader(name, text, separator, columns)
		if t != nil && (best == nil || t.line < best.line || t.line == best.line && len(t.header) > len(best.header)) {
			best = t
		}
	}
	if best == nil {
		first, _, _ := strings.Cut(strings.TrimSpace(text), "\n")
		return nil, fmt.Errorf("%s:1: no column is called %s; the file begins with %.80q", name, strings.Join(columns, " or "), first)
	}
	// A single column shows no separator. Had it been the comma, a decimal comma would be in quotes.
	if len(best.header) == 1 && hasBareComma(text[best.reader.InputOffset():]) {
		best.reader.Comma = ';'
	}
	best.numbers.usual = '.'
	if best.reader.Comma == ';' {
		best.numbers.usual = ','
	}
	return best, nil
}

func findHeader(name, text string, separator rune, columns []string) *table {
	reader := csv.NewReader(strings.NewReader(text))
	reader.Comma, reader.FieldsPerRecord, reader.ReuseRecord, reader.TrimLeadingSpace = separator, -1, true, separator != '\t'
	for range headerWithin {
		row, err := reader.Read()
		if err != nil {
			continue // a title may hold anything
		}
		t := &table{name: name, reader: reader}
		for _, cell := range row {
			t.header = append(t.header, columnName(cell))
		}
		if slices.ContainsFunc(columns, t.has) {
			t.line, _ = reader.FieldPos(0)
			return t
		}
	}
	return nil
}

// columnName makes delay_ns of "Delay (ns)".
func columnName(cell string) string {
	const longest = 64
	if cell = strings.TrimSpace(cell); len(cell) > longest {
		return ""
	}
	words := strings.FieldsFunc(strings.ToLower(cell), func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune("_-()[]#", r) })
	return strings.Join(words, "_")
}

func hasBareComma(text string) bool {
	for line := range strings.Lines(text) {
		if bare, _, _ := strings.Cut(line, `"`); strings.Contains(strings.TrimRight(bare, blank), ",") {
			return true
		}
	}
	return false
}

func (t *table) has(column string) bool { return slices.Contains(t.header, column) }

func (t *table) errorAt(line int, err error) error {
	return fmt.Errorf("%s:%d: %w", t.name, line, err)
}

// each hands visit the numbers in some columns, row by row. It adds the file and
// the row to visit's errors.
func (t *table) each(columns []string, visit func(values []float64) error) error {
	places, values := make([]int, len(columns)), make([]float64, len(columns))
	for i, column := range columns {
		if places[i] = slices.Index(t.header, column); slices.Contains(t.header[places[i]+1:], column) {
			return t.errorAt(t.line, fmt.Errorf("two columns are called %s; remove one", column))
		}
	}
	for rows := 0; ; rows++ {
		row, err := t.next()
		switch {
		case errors.Is(err, io.EOF) && rows == 0:
			return t.errorAt(t.line, errors.New("is empty but for its header"))
		case errors.Is(err, io.EOF):
			if line, err := t.numbers.doubt(); err != nil {
				return t.errorAt(line, err)
			}
			return nil
		case err != nil:
			return t.errorAt(t.line, err)
		}
		for i, place := range places {
			var cell string
			if place < len(row) {
				cell = row[place]
			}
			if values[i], err = t.numbers.parse(cell, t.line); err != nil {
				return t.errorAt(t.line, fmt.Errorf("%s %w", columns[i], err))
			}
		}
		if err := visit(values); err != nil {
			return t.errorAt(t.line, err)
		}
	}
}

// next returns the next row that is not empty.
func (t *table) next() ([]string, error) {
	for {
		row, err := t.reader.Read()
		if broken, ok := errors.AsType[*csv.ParseError](err); ok {
			t.line = broken.StartLine
			return nil, fmt.Errorf("%w; close the quotes, and double any inside a cell", broken.Err)
		} else if err != nil {
			return nil, err
		}
		for len(row) > 0 && strings.Trim(row[len(row)-1], blank) == "" {
			row = row[:len(row)-1]
		}
		if len(row) == 0 {
			continue
		}
		if t.line, _ = t.reader.FieldPos(0); len(row) > len(t.header) {
			return nil, fmt.Errorf("the row has %d cells, and the header %d; with decimal commas, separate the cells by semicolons", len(row), len(t.header))
		}
		return row, nil
	}
}
