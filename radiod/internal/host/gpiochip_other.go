//go:build !linux

package host

import "fmt"

func readChip(path string) (GPIOChip, error) {
	return GPIOChip{}, fmt.Errorf("%s is not a GPIO chip: radios need Linux", path)
}
