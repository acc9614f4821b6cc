// Package display prints for people. Whatever it prints is escaped, so that text
// from the mesh can neither steer a terminal nor pass for a line of ours.
package display

import (
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf8"

	"golang.org/x/term"
)

// Escape spells out control characters, line breaks, bidirectional controls and
// bytes that are not UTF-8, as Go source would.
func Escape(text string) string {
	var escaped strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if r == utf8.RuneError && size == 1 || unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp) {
			escaped.WriteString(strings.Trim(fmt.Sprintf("%+q", text[:size]), `"`))
		} else {
			escaped.WriteString(text[:size])
		}
		text = text[size:]
	}
	return escaped.String()
}

// EscapeLines is Escape for a text whose line breaks are our own.
func EscapeLines(text string) string {
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		lines[i] = Escape(line)
	}
	return strings.Join(lines, "\n")
}

// IsTerminal reports whether a reader or writer is a terminal.
func IsTerminal[Stream any](stream Stream) bool {
	file, ok := any(stream).(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// A Printer writes escaped lines, and keeps the first error.
type Printer struct {
	to  io.Writer
	err error
}

// NewPrinter returns a printer.
func NewPrinter(to io.Writer) *Printer { return &Printer{to: to} }

// Err returns the first failure to write.
func (p *Printer) Err() error { return p.err }

// Line prints one line.
func (p *Printer) Line(format string, args ...any) {
	if p.err == nil {
		_, p.err = fmt.Fprintln(p.to, Escape(fmt.Sprintf(format, args...)))
	}
}

// Lines prints a text whose line breaks are our own.
func (p *Printer) Lines(text string) {
	for line := range strings.Lines(text) {
		p.Line("%s", strings.TrimRight(line, " \r\n"))
	}
}

// Hanging prints a text after head, and its further lines behind a bar.
func (p *Printer) Hanging(head, text string) {
	for line := range strings.SplitSeq(strings.ReplaceAll(text, "\r\n", "\n"), "\n") {
		p.Line("%s%s", head, line)
		head = fmt.Sprintf("%*s", utf8.RuneCountInString(head), "| ")
	}
}

// Rows are the cells of a table.
type Rows [][]string

// Add adds a row.
func (r *Rows) Add(cells ...string) { *r = append(*r, cells) }

// Field adds a name and its value, unless that is empty.
func (r *Rows) Field(name, value string) {
	if value != "" {
		r.Add(name, value)
	}
}

// Table prints rows of equal length in columns. A column that holds nothing
// below its heading is left out.
func (p *Printer) Table(headings []string, rows Rows) {
	filled := map[int]bool{}
	for _, row := range rows {
		for column, cell := range row {
			filled[column] = filled[column] || cell != ""
		}
	}
	if headings != nil {
		rows = append(Rows{headings}, rows...)
	}
	var text strings.Builder
	columns := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for column, cell := range row {
			if filled[column] {
				fmt.Fprint(columns, Escape(cell), "\t")
			}
		}
		fmt.Fprintln(columns)
	}
	_ = columns.Flush() // a Builder never fails
	p.Lines(text.String())
}
