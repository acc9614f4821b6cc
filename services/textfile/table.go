package textfile

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

const (
	maxTableBytes = 16 << 20
	maxRows       = 100_000
	// maxTitleRows is how far down the header is looked for.
	maxTitleRows = 50
)

// A Column is one that ReadTable looks for. Its heading may differ from Name or
// an alias in letter case, spaces, punctuation and a remark in brackets.
type Column struct {
	Name     string
	Aliases  []string
	Required bool
}

// A Table is the rows under a header, without the blank ones.
type Table struct {
	Rows []Row
	// Ignored holds the headings that match no column.
	Ignored []string

	headings     map[string]heading // by Column.Name
	decimalComma bool
}

type heading struct {
	index int
	text  string
}

// A Row is one record of a Table.
type Row struct {
	// Line is where it starts in the file, from 1.
	Line  int
	cells []string
	table *Table
}

// Heading returns a column's heading as typed, or nothing if the file lacks it.
func (t *Table) Heading(column string) string { return t.headings[column].text }

// Text returns the cell under a Column.Name without the space around it, or
// nothing if the file lacks that column.
func (r Row) Text(column string) string {
	if h, found := r.table.headings[column]; found && h.index < len(r.cells) {
		return r.cells[h.index]
	}
	return ""
}

// Number reads a cell as the function Number does. Where other cells have
// decimal commas, it reads "1,234" by their example and refuses "1.234".
func (r Row) Number(column string) (float64, error) {
	text, read := plainSigns(r.Text(column)), Number
	if r.table.decimalComma {
		if read = Decimal; eitherWay.MatchString(text) && strings.Contains(text, ".") {
			return 0, r.Errorf(column, "%w", ambiguous(text))
		}
	}
	number, err := read(text)
	if err != nil {
		return 0, r.Errorf(column, "%w", err)
	}
	return number, nil
}

// Errorf returns an error that starts with the row's line and the column.
func (r Row) Errorf(column, format string, args ...any) error {
	return fmt.Errorf("line %d: %s: %w", r.Line, column, fmt.Errorf(format, args...))
}

var (
	separatorLine = regexp.MustCompile(`(?i)^"?sep=(.)"?[,;\t]*\n`)
	remark        = regexp.MustCompile(`\(.*\)|\[.*\]`)
)

// ReadTable reads CSV in any encoding that Decode knows, split by commas,
// semicolons, tabs, bars or what a first line "sep=" names. The header is the
// first row with every required column; what stands above it is skipped, as are
// blank rows and repeats of the header. It takes 16 MiB and 100,000 rows at most.
func ReadTable(file []byte, columns ...Column) (*Table, error) {
	if len(file) > maxTableBytes {
		return nil, fmt.Errorf("the file is larger than %d MiB", maxTableBytes>>20)
	}
	text, err := Decode(file)
	if err != nil {
		return nil, err
	}
	delimiters := ",;\t|"
	if named := separatorLine.FindStringSubmatch(text); named != nil {
		delimiters, text = named[1], text[len(named[0])-1:]
	}
	var best header
	for _, delimiter := range delimiters {
		if h := findHeader(text, delimiter, columns); h.beats(best) {
			best = h
		}
	}
	if !best.complete {
		return nil, best.explain(columns)
	}
	t := &Table{headings: make(map[string]heading)}
	for i, cell := range best.cells {
		name := columnOf(cell, columns)
		earlier, twice := t.headings[name]
		switch {
		case twice && squeeze(earlier.text) == squeeze(name) && squeeze(cell) != squeeze(name):
			t.Ignored = append(t.Ignored, cell)
		case twice && (squeeze(cell) != squeeze(name) || squeeze(earlier.text) == squeeze(name)):
			return nil, fmt.Errorf("line %d: both %.40q and %.40q could be the column %s: rename one", best.line, earlier.text, cell, name)
		case twice: // the column's own name wins over an alias
			t.Ignored, t.headings[name] = append(t.Ignored, earlier.text), heading{i, cell}
		case name != "":
			t.headings[name] = heading{i, cell}
		case cell != "":
			t.Ignored = append(t.Ignored, cell)
		}
	}
	if err := t.readRows(best); err != nil {
		return nil, err
	}
	return t, nil
}

func (t *Table) readRows(h header) error {
	var commas, points bool
	for {
		cells, line, err := h.records.next()
		switch {
		case errors.Is(err, io.EOF):
			t.decimalComma = commas && !points
			return nil
		case err != nil:
			return err
		case len(cells) == 0 || slices.Equal(cells, h.cells):
			continue
		case len(cells) > len(h.cells):
			return fmt.Errorf("line %d has %d values under %d headings: put quotes around a value that contains %q",
				line, len(cells), len(h.cells), h.records.csv.Comma)
		case len(t.Rows) == maxRows:
			return fmt.Errorf("line %d: more than the limit of %d rows", line, maxRows)
		}
		for _, cell := range cells {
			if plainNumber.MatchString(cell) && !eitherWay.MatchString(cell) {
				commas, points = commas || strings.Contains(cell, ","), points || strings.Contains(cell, ".")
			}
		}
		t.Rows = append(t.Rows, Row{Line: line, cells: cells, table: t})
	}
}

// A header is a row that may be the header, and the records after it.
type header struct {
	cells    []string
	line     int
	matches  int
	complete bool
	records  records
}

func (h header) beats(other header) bool {
	if h.complete != other.complete {
		return h.complete
	}
	return h.matches > other.matches || h.matches == other.matches && len(h.cells) > len(other.cells)
}

func findHeader(text string, delimiter rune, columns []Column) (best header) {
	r := newRecords(text, delimiter)
	for range maxTitleRows {
		cells, line, err := r.next()
		if errors.Is(err, io.EOF) {
			break
		}
		h := header{cells: cells, line: line, records: r}
		for _, cell := range cells {
			if columnOf(cell, columns) != "" {
				h.matches++
			}
		}
		if h.complete = h.matches > 0 && h.missing(columns) == nil; h.complete {
			return h
		}
		if h.beats(best) {
			best = h
		}
	}
	return best
}

func (h header) missing(columns []Column) (names []string) {
	for _, c := range columns {
		if c.Required && !slices.ContainsFunc(h.cells, func(cell string) bool { return columnOf(cell, columns) == c.Name }) {
			names = append(names, c.Name)
		}
	}
	return names
}

func (h header) explain(columns []Column) error {
	if h.matches == 0 {
		var names []string
		for _, c := range columns {
			names = append(names, c.Name)
		}
		return fmt.Errorf("no header found: start the file with a row such as %q", strings.Join(names, ","))
	}
	name := h.missing(columns)[0]
	for _, cell := range h.cells {
		if columnOf(cell, columns) == "" && Nearest(cell, []string{name}) != "" {
			return fmt.Errorf("line %d: unknown column %.40q: did you mean %q?", h.line, cell, name)
		}
	}
	return fmt.Errorf("line %d: the header has no column %q", h.line, name)
}

func columnOf(heading string, columns []Column) string {
	heading = squeeze(heading)
	for _, c := range columns {
		if heading == squeeze(c.Name) || slices.ContainsFunc(c.Aliases, func(alias string) bool { return heading == squeeze(alias) }) {
			return c.Name
		}
	}
	return ""
}

// squeeze keeps a heading's letters and digits, in lower case.
func squeeze(heading string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, remark.ReplaceAllString(heading, ""))
}

type records struct {
	csv  *csv.Reader
	text string
}

func newRecords(text string, delimiter rune) records {
	r := csv.NewReader(strings.NewReader(text))
	// Quotes are lazy because the seconds of an angle end in one.
	r.Comma, r.FieldsPerRecord, r.LazyQuotes, r.TrimLeadingSpace = delimiter, -1, true, !unicode.IsSpace(delimiter)
	return records{r, text}
}

// next returns a record's trimmed cells, up to the last that is not empty.
func (r records) next() (cells []string, line int, err error) {
	start := r.csv.InputOffset()
	if cells, err = r.csv.Read(); err != nil {
		return nil, 0, err
	}
	line, _ = r.csv.FieldPos(0)
	// A lazy quote that is never closed would swallow the rows below it.
	if raw := strings.Trim(r.text[start:r.csv.InputOffset()], "\n"); strings.Contains(raw, "\n") {
		strict := newRecords(raw, r.csv.Comma).csv
		strict.LazyQuotes = false
		if _, err := strict.Read(); err != nil {
			return nil, line, fmt.Errorf("line %d: a quote is not closed just before a %q or the line's end", line, r.csv.Comma)
		}
	}
	for i, cell := range cells {
		cells[i] = strings.TrimFunc(cell, func(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' })
	}
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	return cells, line, nil
}
