//go:build !linux

package host

import "fmt"

func readChip(path string) (label string, holders []string, err error) {
	return "", nil, fmt.Errorf("%s is not a GPIO chip: radios need Linux", path)
}
