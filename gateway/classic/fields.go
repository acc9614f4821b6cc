package classic

import (
	"bytes"
	"encoding/json"
	"errors"
	"maps"
	"math"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/larchmesh/larch/mesh/core"
	"github.com/larchmesh/larch/services/textfile"
)

// maxFields is several times what any client sends.
const maxFields = 64

// fields are a request's values by lower-case name. A name has several if the
// client sent back a reply, which carries both shapes. Reading them keeps the
// first error in err.
type fields struct {
	values map[string][]json.RawMessage
	err    error
}

func invalid(field, format string, args ...any) error {
	return core.Refuse(core.Invalid, field, format, args...)
}

// parseFields reads a JSON object, and the one that it has under wrapper, if
// any. Clients send more than is known, so another name is an error only if it
// looks like a slip for one that is missing.
func parseFields(body []byte, wrapper string, known ...string) (*fields, error) {
	if !utf8.Valid(body) {
		return nil, invalid("body", "not valid UTF-8")
	}
	f := &fields{values: map[string][]json.RawMessage{}}
	if err := f.add("body", body); err != nil {
		return nil, err
	}
	if wrapper != "" {
		for _, inner := range f.values[wrapper] {
			if err := f.add(wrapper, inner); err != nil {
				return nil, err
			}
		}
		delete(f.values, wrapper)
	}
	missing := slices.DeleteFunc(slices.Clone(known), func(name string) bool { return f.values[name] != nil })
	for _, name := range slices.Sorted(maps.Keys(f.values)) {
		if slices.Contains(known, name) || len(name) > maxFields {
			continue
		}
		if meant := textfile.Nearest(name, missing); meant != "" {
			return nil, invalid("body", "%q is no field; did you mean %q?", name, meant)
		}
	}
	if len(missing) == len(known) {
		return nil, invalid("body", "it has none of %s", strings.Join(known, ", "))
	}
	return f, nil
}

func (f *fields) add(where string, text []byte) error {
	var object map[string]json.RawMessage
	err := json.Unmarshal(text, &object)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return invalid(where, "not JSON at byte %d: %v", syntax.Offset, err)
	}
	if err != nil {
		return invalid(where, "want a JSON object")
	}
	if len(object) > maxFields {
		return invalid(where, "it has %d fields, and the most is %d", len(object), maxFields)
	}
	for name, value := range object {
		name = strings.ToLower(name)
		f.values[name] = append(f.values[name], value)
	}
	return nil
}

// A parser reads one value. It returns errBlank for one that says nothing.
type parser[T comparable] func(json.RawMessage) (T, error)

// errBlank is what a form's empty box gives.
var errBlank = errors.New("blank")

// changed returns a field's value if it is none of those that mean no change.
func changed[T comparable](f *fields, name string, parse parser[T], unchanged ...T) (found *T) {
	for _, raw := range f.values[name] {
		if f.err != nil || string(raw) == "null" {
			continue
		}
		value, err := parse(raw)
		switch {
		case errors.Is(err, errBlank):
		case err != nil:
			f.err = invalid(name, "%v", err)
		case slices.Contains(unchanged, value):
		case found != nil && *found != value:
			f.err = invalid(name, "it is given twice, with different values")
		default:
			found = &value
		}
	}
	return found
}

// optional returns a field's value, or zero.
func optional[T comparable](f *fields, name string, parse parser[T]) (value T) {
	if found := changed(f, name, parse); found != nil {
		return *found
	}
	return value
}

func required[T comparable](f *fields, name string, parse parser[T]) T {
	if changed(f, name, parse) == nil && f.err == nil {
		f.err = invalid(name, "it is missing")
	}
	return optional(f, name, parse)
}

func text(raw json.RawMessage) (value string, _ error) {
	if json.Unmarshal(raw, &value) != nil {
		return "", errors.New("want text in quotes")
	}
	return value, nil
}

// unquoted returns a value as a form would have it.
func unquoted(raw json.RawMessage) string {
	if value, err := text(raw); err == nil {
		return strings.TrimSpace(value)
	}
	return string(raw)
}

// number takes a whole number, in quotes or not.
func number(least, most uint32) parser[uint32] {
	return func(raw json.RawMessage) (uint32, error) {
		digits := unquoted(raw)
		if digits == "" {
			return 0, errBlank
		}
		value, err := strconv.ParseFloat(digits, 64)
		if err != nil || value != math.Trunc(value) || value < float64(least) || value > float64(most) {
			return 0, invalid("", "%.32q is not a whole number from %d to %d", digits, least, most)
		}
		return uint32(value), nil
	}
}

func boolean(raw json.RawMessage) (bool, error) {
	word := unquoted(raw)
	if word == "" {
		return false, errBlank
	}
	value, err := strconv.ParseBool(word)
	if err != nil {
		return false, invalid("", "%.32q is neither true nor false", word)
	}
	return value, nil
}

// parseName reads what a DELETE names: a field of an object, as the devices
// take it, or the value by itself, or else a query parameter.
func parseName(body []byte, query url.Values, field string) (name string, err error) {
	switch trimmed := bytes.TrimSpace(body); {
	case !utf8.Valid(body):
		return "", invalid("body", "not valid UTF-8")
	case bytes.HasPrefix(trimmed, []byte("{")):
		f, err := parseFields(body, "network", field)
		if err != nil {
			return "", err
		}
		if name = required(f, field, text); f.err != nil {
			return "", f.err
		}
	case bytes.HasPrefix(trimmed, []byte(`"`)):
		if name, err = text(trimmed); err != nil {
			return "", invalid("body", "%v", err)
		}
	case len(trimmed) > 0:
		name = strings.TrimRight(string(body), "\r\n")
	case query.Has(field):
		name = query.Get(field)
	default:
		name = query.Get(strings.ToUpper(field))
	}
	if name == "" || !utf8.ValidString(name) {
		return "", invalid(field, "it is missing, or not valid UTF-8")
	}
	return name, nil
}

// paging says how many pages a list has, and how many entries.
type paging struct {
	Pages int `json:"pages"`
	Total int `json:"total"`
}

// pageOf returns the page that a query asks for, which is empty past the end.
func pageOf[T any](all []T, size int, query url.Values) ([]T, paging, error) {
	counts := paging{Pages: (len(all) + size - 1) / size, Total: len(all)}
	var page uint64
	if asked := query.Get("page"); asked != "" {
		var err error
		if page, err = strconv.ParseUint(asked, 10, 64); err != nil {
			return nil, counts, invalid("page", "%.32q is not a whole number from 0", asked)
		}
	}
	if page >= uint64(counts.Pages) {
		return []T{}, counts, nil
	}
	first := int(page) * size
	return all[first:min(first+size, len(all))], counts, nil
}
