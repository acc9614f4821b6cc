package config

import (
	"fmt"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	quoteIt     = "put 'single quotes' around a value that starts with punctuation"
	oneKeyALine = `want one "key: value" a line`
	useSingle   = "put 'single quotes', not double ones, around a value that has a backslash"
	checkIndent = "check the indentation, quotes and brackets on this line and those below it"
)

// remedies say what to do about the YAML parser's complaints, by their words.
var remedies = []struct{ words, remedy string }{
	{"mapping values are not allowed", `indent the key as far as the one above it, and put 'single quotes' around a value that has ": "`},
	{"cannot start any token", quoteIt},
	{"alphabetic or numeric character", quoteIt},
	{"hexdecimal number", useSingle},
	{"unknown escape", useSingle},
	{"expected ':'", oneKeyALine},
	{"did not find expected", checkIndent},
	{"unexpected end of stream", "a quote is not closed"},
}

var (
	unknownAnchor = regexp.MustCompile(`unknown anchor '(.*)' referenced`)
	secretKey     = regexp.MustCompile(`(key|token)$`)
	tightComment  = regexp.MustCompile(`^#\S`)
)

// syntaxError words the parser's complaint about text.
func syntaxError(path, text string, err error) error {
	problem := strings.TrimPrefix(err.Error(), "yaml: ")
	// The parser would print the value, which may be a secret, and no line.
	if anchor := unknownAnchor.FindStringSubmatch(problem); anchor != nil {
		above, _, _ := strings.Cut(text, "*"+anchor[1])
		return fmt.Errorf(`%s, line %d: YAML takes "*" for an alias: %s`, path, strings.Count(above, "\n")+1, quoteIt)
	}
	for _, r := range remedies {
		if strings.Contains(problem, r.words) {
			return fmt.Errorf("%s, %s: %s", path, problem, r.remedy)
		}
	}
	return fmt.Errorf("%s, %s", path, problem)
}

// swallowed says how YAML dropped some or all of a value without complaint, if
// it did. A network key that vanished so would leave the mesh open.
func swallowed(name string, key, value *yaml.Node) string {
	switch {
	case value.Kind != yaml.ScalarNode:
	case value.Style&yaml.TaggedStyle != 0 && !isCoreTag(value.Tag):
		return `"!" for a tag`
	case !isEmpty(value) || value.Value != "":
	case value.Anchor != "":
		return `"&" for an anchor`
	// Any other value may have been commented out on purpose.
	case secretKey.MatchString(fold(name)) && tightComment.MatchString(key.LineComment+value.LineComment):
		return `"#" for a comment`
	}
	return ""
}

func isCoreTag(tag string) bool {
	switch tag {
	case "!!str", "!!int", "!!float", "!!bool", "!!null":
		return true
	}
	return false
}
