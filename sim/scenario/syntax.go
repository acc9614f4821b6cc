package scenario

import (
	"encoding/json"
	"errors"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

// blankComments overwrites comments, commas before a closing bracket and
// unbreakable spaces, none of which JSON allows. Every line keeps its place.
func blankComments(text string) string {
	b, comma, afterValue := []byte(text), -1, false
	blank := func(from, length int) int {
		for i := from; i < from+length; i++ {
			if b[i] != '\n' {
				b[i] = ' '
			}
		}
		return from + length - 1
	}
	for i := 0; i < len(b); i++ {
		switch rest := text[i:]; {
		case b[i] == ' ' || b[i] == '\n' || b[i] == '\t':
		case strings.HasPrefix(rest, "\u00a0"):
			i = blank(i, len("\u00a0"))
		case b[i] == '#' || strings.HasPrefix(rest, "//"):
			line, _, _ := strings.Cut(rest, "\n")
			i = blank(i, len(line))
		case strings.HasPrefix(rest, "/*"):
			inside, _, closed := strings.Cut(rest[2:], "*/")
			if !closed {
				return string(b)
			}
			i = blank(i, len(inside)+4)
		case b[i] == '"':
			for i++; i < len(b) && b[i] != '"'; i++ {
				if b[i] == '\\' {
					i++
				}
			}
			comma, afterValue = -1, true
		case b[i] == ',' && afterValue:
			comma, afterValue = i, false
		case (b[i] == ']' || b[i] == '}') && comma >= 0:
			b[comma] = ' '
			fallthrough
		default:
			comma, afterValue = -1, !strings.ContainsRune("[{,:", rune(b[i]))
		}
	}
	return string(b)
}

var decimalComma = regexp.MustCompile(`\d,\d$`)

// checkSyntax names the first place where text is not JSON.
func checkSyntax(text string) error {
	if strings.TrimSpace(text) == "" {
		return &Error{Cause: "the file is empty: `larch sim new` makes a scenario"}
	}
	syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal([]byte(text), new(json.RawMessage)))
	if !ok {
		return nil
	}
	at := max(int(syntax.Offset)-1, 0)
	fault := &Error{Cause: "not JSON: " + syntax.Error()}
	switch found, _ := utf8.DecodeRuneInString(text[at:]); {
	case strings.Contains(syntax.Error(), "unexpected end"):
		at, fault.Cause = len(strings.TrimRightFunc(text, unicode.IsSpace)), "the file ends early: a bracket or a quote is not closed"
	case strings.ContainsRune("“”„‘’'", found):
		fault.Cause = `JSON needs straight double quotes ("), not ` + string(found)
	case decimalComma.MatchString(text[max(at-2, 0) : at+1]):
		fault.Cause = "a comma splits this number: write a decimal point, or put the number in quotes"
	case !strings.HasPrefix(strings.TrimSpace(text), "{"):
		fault.Cause = "a scenario is a JSON object and starts with {: put # before a title, and give a site plan to `larch sim new`"
	case strings.Contains(syntax.Error(), "after object key:value") || strings.Contains(syntax.Error(), "after array element"):
		fault.Cause = "a comma or a closing bracket is missing before here"
	case unicode.IsLetter(found):
		fault.Cause = "a word needs quotes, unless it is true, false or null"
	}
	fault.Line, fault.Column = position(text, at)
	return fault
}

func position(text string, offset int) (line, column int) {
	before := text[:offset]
	return strings.Count(before, "\n") + 1, utf8.RuneCountInString(before[strings.LastIndexByte(before, '\n')+1:]) + 1
}
