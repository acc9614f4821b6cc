package host

import (
	"cmp"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

func readChip(path string) (GPIOChip, error) {
	file, err := os.Open(path)
	if err != nil {
		return GPIOChip{}, err
	}
	defer file.Close()
	var chip unix.GPIOChipInfo
	if err := ioctl(file, unix.GPIO_GET_CHIPINFO_IOCTL, unsafe.Pointer(&chip)); err != nil {
		return GPIOChip{}, fmt.Errorf("%s is not a GPIO chip: %w", path, err)
	}
	holders := make([]string, chip.Lines)
	for i := range chip.Lines {
		const used = 1 << 0
		line := unix.GPIOV2LineInfo{Offset: i}
		if err := ioctl(file, unix.GPIO_V2_GET_LINEINFO_IOCTL, unsafe.Pointer(&line)); err != nil {
			return GPIOChip{}, fmt.Errorf("reading the lines of %s, which needs Linux 5.10 or later: %w", path, err)
		}
		if line.Flags&used != 0 {
			holders[i] = cmp.Or(unix.ByteSliceToString(line.Consumer[:]), "kernel")
		}
	}
	name := unix.ByteSliceToString(chip.Name[:])
	return GPIOChip{Name: name, Label: cmp.Or(unix.ByteSliceToString(chip.Label[:]), name), Holders: holders}, nil
}

func ioctl(file *os.File, request uintptr, argument unsafe.Pointer) error {
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, file.Fd(), request, uintptr(argument)); errno != 0 {
		return errno
	}
	return nil
}
