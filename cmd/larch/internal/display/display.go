// Package display prints for people. Whatever it prints is escaped, so that text
// from the mesh can neither steer a terminal nor pass for a line of ours.
package display

import (
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/rivo/uniseg"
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
		head = fmt.Sprintf("%*s", Width(head), "| ")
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
	widths := map[int]int{}
	for _, row := range rows {
		for column, cell := range row {
			if cell != "" {
				widths[column] = max(widths[column], Width(cell))
			}
		}
	}
	if headings != nil {
		for column := range widths {
			widths[column] = max(widths[column], Width(headings[column]))
		}
		rows = append(Rows{headings}, rows...)
	}
	for _, row := range rows {
		var cells []string
		for column, cell := range row {
			if width, filled := widths[column]; filled {
				cells = append(cells, Pad(cell, width))
			}
		}
		p.Line("%s", strings.TrimRight(strings.Join(cells, "  "), " "))
	}
}

// Width returns how many columns of a terminal a text takes, once escaped.
func Width(text string) int { return uniseg.StringWidth(Escape(text)) }

// Pad adds spaces to a text that is narrower than width.
func Pad(text string, width int) string { return text + strings.Repeat(" ", max(0, width-Width(text))) }
