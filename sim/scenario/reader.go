package scenario

import (
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/larchmesh/larch/services/textfile"
)

// A reader walks well-formed JSON and knows where it is. It keeps its first
// fault, and reads nothing after that.
type reader struct {
	source string
	tokens *json.Decoder
	path   []byte
	start  int // of the last token, or of the object just read
	fault  *Error

	sought string // a path, whose offset goes into found
	found  int
}

func newReader(source string) *reader {
	r := &reader{source: source, tokens: json.NewDecoder(strings.NewReader(source))}
	r.tokens.UseNumber()
	return r
}

func (r *reader) fail(format string, args ...any) {
	if r.fault == nil {
		r.fault = &Error{Path: string(r.path), Cause: fmt.Sprintf(format, args...)}
		r.fault.Line, r.fault.Column = position(r.source, r.start)
	}
}

func (r *reader) rest() string {
	return strings.TrimLeft(r.source[r.tokens.InputOffset():], " \t\n,:")
}

func (r *reader) next() json.Token {
	r.start = len(r.source) - len(r.rest())
	if r.found == 0 && string(r.path) == r.sought {
		r.found = r.start
	}
	token, err := r.tokens.Token()
	if err != nil {
		r.fail("%v", err)
	}
	return token
}

func (r *reader) more() bool { return r.fault == nil && r.tokens.More() }

func (r *reader) mismatch(want string, got json.Token) {
	switch got := got.(type) {
	case json.Delim:
		r.fail("want %s, not %s", want, map[json.Delim]string{'[': "a list", '{': "an object"}[got])
	case string:
		r.fail("want %s, not %.40q", want, got)
	case nil:
		r.fail("want %s, not null", want)
	default:
		r.fail("want %s, not %.40s", want, fmt.Sprint(got))
	}
}

type field struct {
	key      string
	required bool
	read     func()
}

func required(key string, read func()) field { return field{key, true, read} }
func optional(key string, read func()) field { return field{key, false, read} }

func fold(key string) string {
	return strings.Map(func(r rune) rune {
		if r == '-' || r == ' ' {
			return '_'
		}
		return unicode.ToLower(r)
	}, strings.TrimSpace(key))
}

// object reads an object, and returns a test for the keys that it had.
func (r *reader) object(fields ...field) (given func(key string) bool) {
	var seen uint
	index := func(key string) int { return slices.IndexFunc(fields, func(f field) bool { return f.key == key }) }
	if token := r.next(); token != json.Delim('{') {
		r.mismatch("an object in { }", token)
	}
	start, depth := r.start, len(r.path)
	for r.more() {
		key, _ := r.next().(string)
		switch i := index(fold(key)); {
		case i < 0:
			r.unknownKey(key, fields)
		case seen&(1<<i) != 0:
			r.fail("%q is given twice", key)
		case !fields[i].required && strings.HasPrefix(r.rest(), "null"):
			r.next()
		default:
			seen |= 1 << i
			if depth > 0 {
				r.path = append(r.path, '.')
			}
			r.path = append(r.path, fields[i].key...)
			fields[i].read()
			r.path = r.path[:depth]
		}
	}
	r.next()
	r.start = start
	for i, f := range fields {
		if f.required && seen&(1<<i) == 0 {
			r.fail("%q is missing", f.key)
		}
	}
	return func(key string) bool { return seen&(1<<index(key)) != 0 }
}

func (r *reader) unknownKey(key string, fields []field) {
	var known []string
	for _, f := range fields {
		known = append(known, f.key)
	}
	if len(r.path) == 0 && !strings.Contains(strings.ToLower(r.source), `"links"`) && textfile.Nearest(key, known) == "" {
		r.fail("this is not a scenario: it has the unknown key %.40q, and no \"links\"", key)
	}
	r.fail("unknown key %.40q: %s", key, suggest(key, known))
}

func list[T any](r *reader, into *[]T, limit int, item func() T) func() {
	return func() {
		token := r.next()
		if token == nil {
			return
		}
		if token != json.Delim('[') {
			r.mismatch("a list in [ ]", token)
		}
		for depth := len(r.path); r.more(); r.path = r.path[:depth] {
			if len(*into) == limit {
				r.fail("more than the limit of %d", limit)
			}
			r.path = append(strconv.AppendInt(append(r.path, '['), int64(len(*into)), 10), ']')
			*into = append(*into, item())
		}
		r.next()
	}
}

func (r *reader) text(into *string) func() {
	return func() {
		switch token := r.next().(type) {
		case string:
			*into = strings.TrimSpace(token)
		case json.Number:
			*into = token.String()
		default:
			r.mismatch("text in quotes", token)
		}
	}
}

func (r *reader) truth(into *bool) func() {
	return func() {
		switch token := r.next(); fold(fmt.Sprint(token)) {
		case "true", "yes", "1":
			*into = true
		case "false", "no", "0":
			*into = false
		default:
			r.mismatch("true or false", token)
		}
	}
}

var (
	decibels        = textfile.Units{"db": 1, "dbm": 1}
	partsPerMillion = textfile.Units{"ppm": 1}
	seconds         = textfile.Seconds()
	hertz           = textfile.Hertz()
	metres          = textfile.Metres()
	share           = textfile.Share()
)

func (r *reader) number(into *float64, u textfile.Units) func() {
	return func() {
		var err error
		switch token := r.next().(type) {
		case json.Number:
			if *into, err = token.Float64(); err != nil {
				r.fail("%.40s is too large", token)
			}
		case string:
			if *into, err = u.Parse(token); err != nil {
				r.fail("%v", err)
			}
		default:
			r.mismatch("a number", token)
		}
	}
}

func (r *reader) whole(into *int, u textfile.Units) func() {
	return func() {
		var number float64
		if r.number(&number, u)(); number != math.Trunc(number) {
			r.fail("%g is not a whole number", number)
		} else if math.Abs(number) > min(math.MaxInt, 1<<53-1) {
			r.fail("%g is too large", number)
		}
		*into = int(number)
	}
}
