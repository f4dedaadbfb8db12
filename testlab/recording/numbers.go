package recording

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// thousands is what a whole number with its digits in groups looks like.
var thousands = regexp.MustCompile(`^[-+]?[1-9]\d{0,2}([.,' ’]\d{3})+([.,]\d*)?$`)

// numbers reads the cells of one file, which has either decimal points or decimal commas.
type numbers struct {
	usual byte // the mark that goes with the file's separator
	mark  byte // the one seen, first in this cell
	cell  string
	line  int
	sure  bool // that the mark is not for thousands
}

// parse returns errors that follow the name of a column.
func (n *numbers) parse(cell string, line int) (float64, error) {
	if cell = strings.ReplaceAll(strings.TrimSpace(cell), "−", "-"); cell == "" {
		return 0, errors.New("is empty; give a number, or remove the row")
	}
	value, err := strconv.ParseFloat(strings.Replace(cell, ",", ".", 1), 64)
	switch {
	case err != nil && thousands.MatchString(cell):
		return 0, fmt.Errorf("is %.40q; save the numbers without thousands separators", cell)
	case err != nil || strings.Trim(cell, "0123456789+-.,eE") != "": // ParseFloat also takes NaN, Inf and hexadecimal
		return 0, fmt.Errorf("is %.40q, which is not a finite number", cell)
	}
	i := strings.IndexAny(cell, ".,")
	switch {
	case i < 0:
		return value, nil
	case n.mark == 0:
		n.mark, n.cell, n.line = cell[i], cell, line
	case n.mark != cell[i]:
		return 0, fmt.Errorf("is %.40q, but row %d has %.40q; use one decimal mark, and no thousands separators", cell, n.line, n.cell)
	}
	n.sure = n.sure || n.mark == n.usual || !thousands.MatchString(cell)
	return value, nil
}

// doubt refuses a file in which every mark may as well separate thousands.
func (n *numbers) doubt() (line int, err error) {
	if n.mark == 0 || n.sure {
		return 0, nil
	}
	return n.line, fmt.Errorf("%q may be a fraction or thousands; save the file with decimal points, commas between the cells and no thousands separators", n.cell)
}
