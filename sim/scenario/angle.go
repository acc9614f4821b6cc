package scenario

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strings"

	"github.com/larchmesh/larch/services/textfile"
)

// An axis is latitude or longitude.
type axis struct {
	name               string
	positive, negative string
	limit              float64
}

var (
	latitude  = axis{"latitude", "N", "S", 90}
	longitude = axis{"longitude", "E", "W", 180}

	angleMarks = strings.NewReplacer(
		"NORTH", "N", "SOUTH", "S", "EAST", "E", "WEST", "W", "DEG", " ", "−", "-", "–", "-", "\u00a0", " ", "\u202f", " ",
		"°", " ", "º", " ", "˚", " ", "'", " ", "′", " ", "’", " ", "´", " ", `"`, " ", "″", " ", "”", " ", ":", " ",
	)
	// The parts are a hemisphere, a sign, up to three numbers and a hemisphere.
	angleForm = regexp.MustCompile(`^([NSEWO]?) *([+-]?) *([\d.,]+(?:E[+-]\d+)?(?: +[\d.,]+){0,2}) *([NSEWO]?)$`)
)

// parse reads degrees, with or without minutes and seconds, and with a sign or
// a hemisphere.
func (a axis) parse(text string) (float64, error) {
	if text == "" {
		return 0, errors.New("it is empty")
	}
	unreadable := fmt.Errorf(`%.40q is not an angle: write it as 47.3769, 47.3769 %[2]s or 47°22'37" %[2]s`, text, a.positive)
	parts := angleForm.FindStringSubmatch(strings.TrimSpace(angleMarks.Replace(strings.ToUpper(text))))
	if parts == nil || parts[1] != "" && parts[4] != "" {
		return 0, unreadable
	}
	hemisphere, sign, numbers := parts[1]+parts[4], parts[2], strings.Fields(parts[3])
	var degrees float64
	for i, digits := range numbers {
		number, err := textfile.Decimal(digits)
		if err != nil || i < len(numbers)-1 && number != math.Trunc(number) {
			return 0, unreadable
		}
		if i > 0 && number >= 60 {
			return 0, fmt.Errorf("%.40q has 60 or more minutes or seconds", text)
		}
		degrees += number / math.Pow(60, float64(i))
	}
	switch {
	case hemisphere == "O":
		return 0, fmt.Errorf("%.40q is ambiguous, as O is east in some languages and west in others: write E or W", text)
	case hemisphere != "" && hemisphere != a.positive && hemisphere != a.negative:
		return 0, fmt.Errorf("%.40q is not %s or %s: latitude and longitude are swapped", text, a.positive, a.negative)
	case hemisphere != "" && sign != "":
		return 0, fmt.Errorf("%.40q is ambiguous: give a sign or a hemisphere, not both", text)
	case degrees > a.limit && degrees <= longitude.limit:
		return 0, fmt.Errorf("%.40q is beyond %g degrees: are latitude and longitude swapped?", text, a.limit)
	case degrees > a.limit:
		return 0, fmt.Errorf("%.40q is beyond %g degrees", text, a.limit)
	case sign == "-" || hemisphere == a.negative:
		return -degrees, nil
	}
	return degrees, nil
}

func (a axis) format(degrees float64) string {
	if degrees < 0 {
		return fmt.Sprintf("%.4f°%s", -degrees, a.negative)
	}
	return fmt.Sprintf("%.4f°%s", degrees, a.positive)
}
