package scenario

import (
	"bytes"
	"encoding/json"
	"io"
)

// Write writes the scenario as JSON for editing: each node, link, message and
// event has a line of its own.
func (s *Scenario) Write(w io.Writer) error {
	full := *s
	full.Links, full.Messages = append([]Link{}, s.Links...), append([]Message{}, s.Messages...) // [] and not null
	compact, err := json.Marshal(full)
	if err != nil {
		return err
	}
	var out bytes.Buffer
	depth, quoted, escaped := 0, false, false
	for i, c := range compact {
		out.WriteByte(c)
		switch {
		case escaped || quoted && c == '\\':
			escaped = !escaped
			continue
		case c == '"' || quoted:
			quoted = quoted != (c == '"')
			continue
		case c == '{' || c == '[':
			depth++
		case c == '}' || c == ']':
			depth--
		}
		switch {
		case depth == 0:
			out.WriteString("\n")
		case depth == 1 && (c == ',' || c == '{'):
			out.WriteString("\n  ")
		case depth == 2 && compact[i+1] == '{':
			out.WriteString("\n    ")
		}
	}
	_, err = out.WriteTo(w)
	return err
}
