package textfile

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

var (
	plainNumber = regexp.MustCompile(`^[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?$`)
	// Both marks, or one mark twice, or spaces: the thousands are plain to see.
	groupedPoint = regexp.MustCompile(`^[+-]?[1-9]\d{0,2}((,\d{3})+\.\d+|(,\d{3}){2,}|([ ']\d{3})+(\.\d+)?)$`)
	groupedComma = regexp.MustCompile(`^[+-]?[1-9]\d{0,2}((\.\d{3})+,\d+|(\.\d{3}){2,}|([ ']\d{3})+,\d+)$`)
	// One mark before three digits reads both ways.
	eitherWay = regexp.MustCompile(`^[+-]?[1-9]\d{0,2}[.,]\d{3}$`)
)

// Number reads a number with a decimal point or comma. It refuses "1,234",
// which is two different numbers in different countries.
func Number(text string) (float64, error) {
	text = plainSigns(text)
	if eitherWay.MatchString(text) && strings.Contains(text, ",") {
		return 0, ambiguous(text)
	}
	return Decimal(text)
}

// Decimal is Number for a quantity that never reaches a thousand, such as a
// latitude, where a lone comma can only be the decimal mark.
func Decimal(text string) (float64, error) {
	digits := plainSigns(text)
	switch {
	case plainNumber.MatchString(digits):
		digits = strings.Replace(digits, ",", ".", 1)
	case groupedPoint.MatchString(digits):
		digits = strings.NewReplacer(",", "", " ", "", "'", "").Replace(digits)
	case groupedComma.MatchString(digits):
		digits = strings.NewReplacer(".", "", " ", "", "'", "", ",", ".").Replace(digits)
	default:
		return 0, fmt.Errorf("%.40q is not a number", text)
	}
	number, err := strconv.ParseFloat(digits, 64)
	if err != nil {
		return 0, fmt.Errorf("%.40q is too large", text)
	}
	return number, nil
}

func ambiguous(text string) error {
	whole, part := text[:len(text)-4], text[len(text)-3:]
	return fmt.Errorf("%q is ambiguous: write %s%s or %s.%s0", text, whole, part, whole, part)
}

// plainSigns undoes what word processors do to minus signs and spaces.
func plainSigns(text string) string {
	return strings.TrimSpace(strings.Map(func(r rune) rune {
		switch r {
		case '−', '–':
			return '-'
		case '\u00a0', '\u202f', '\u2009':
			return ' '
		case '’':
			return '\''
		}
		return r
	}, text))
}
