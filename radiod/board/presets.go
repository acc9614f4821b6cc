package board

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/larchmesh/larch/services/textfile"
)

// presets returns the known boards, each as the settings that describe it. Pins
// and caps are those of Meshtastic's board files. Where a maker gives only the
// rated output, the gain is that output less the cap; where a range, its top, so
// that the error is on the lawful side.
func presets() map[string]Settings {
	const (
		meshAdvPi = "cs=21,reset=18,busy=20,irq=16,rxen=12,txen=13"
		rakSlot1  = "reset=16,busy=24,irq=22,hold=12,hold=13"
		rakSlot2  = "reset=24,busy=19,irq=18,hold=26,hold=23"
		zebra     = "cs=24,reset=17,busy=27,irq=22"
		nebra     = "reset=18,busy=4,irq=22,rxen=25"
		second    = "/dev/spidev0.1"
	)
	return map[string]Settings{
		"waveshare-sx1262":    {Chip: sx1262, Pins: "cs=21,reset=18,busy=20,irq=16,hold=6", DIO2Switch: "true"},
		"meshadv-pi-m30s":     {Chip: sx1262, Pins: meshAdvPi, TCXO: "1.8", Gain: "7"},
		"meshadv-pi-m33s":     {Chip: sx1262, Pins: meshAdvPi, TCXO: "1.8", Gain: "25", MaxChipPower: "8"},
		"meshadv-mini":        {Chip: sx1262, Pins: "cs=8,reset=24,busy=20,irq=16,rxen=12", DIO2Switch: "true", TCXO: "1.8"},
		"pimesh-1w-v1":        {Chip: sx1262, Pins: meshAdvPi, TCXO: "1.8", Gain: "7"},
		"pimesh-1w-v2":        {Chip: sx1262, Pins: "cs=8,reset=18,busy=5,irq=6,hold=26", DIO2Switch: "true", TCXO: "1.8", Gain: "8"},
		"rak6421-slot1-13300": {Chip: sx1262, Pins: rakSlot1, DIO2Switch: "true", TCXO: "1.8"},
		"rak6421-slot1-13302": {Chip: sx1262, Pins: rakSlot1, DIO2Switch: "true", TCXO: "1.8", Gain: "12"},
		"rak6421-slot2-13300": {Chip: sx1262, SPI: second, Pins: rakSlot2, DIO2Switch: "true", TCXO: "1.8"},
		"rak6421-slot2-13302": {Chip: sx1262, SPI: second, Pins: rakSlot2, DIO2Switch: "true", TCXO: "1.8", Gain: "12"},
		"zebrahat-1w":         {Chip: sx1262, Pins: zebra, DIO2Switch: "true", TCXO: "1.8", Gain: "12", MaxChipPower: "18"},
		"zebrahat-2w":         {Chip: sx1262, Pins: zebra + ",rxen=25", DIO2Switch: "true", TCXO: "1.8", Gain: "25", MaxChipPower: "8"},
		"pitastic-1w":         {Chip: sx1262, Pins: zebra, DIO2Switch: "true", TCXO: "1.8", Gain: "12", MaxChipPower: "18"},
		"nebrahat-1w":         {Chip: sx1262, Pins: nebra, DIO2Switch: "true", TCXO: "1.8", Gain: "8"},
		"nebrahat-2w":         {Chip: sx1262, Pins: nebra, DIO2Switch: "true", TCXO: "1.8", Gain: "25", MaxChipPower: "8"},
		"adafruit-rfm9x":      {Chip: sx1276, Pins: "cs=7,reset=25,irq=22"},
		"elecrow-rfm95":       {Chip: sx1276, Pins: "cs=7,reset=22,irq=25"},
		"nrf24":               {Chip: nrf24l01, Pins: "cs=8,ce=22,irq=24"},
	}
}

// Names returns the names of the presets, in order.
func Names() []string { return slices.Sorted(maps.Keys(presets())) }

// preset finds a board by name. A family's name is never taken for one of its
// variants: the wrong guess could overdrive an amplifier.
func preset(name string) (Settings, error) {
	if found, ok := presets()[name]; ok || name == custom {
		return found, nil
	}
	variants := slices.DeleteFunc(Names(), func(known string) bool { return !strings.HasPrefix(known, name+"-") })
	if len(variants) > 1 {
		return Settings{}, fmt.Errorf("--board %q comes in variants, and the wrong one can damage an amplifier: choose one of %s",
			name, strings.Join(variants, ", "))
	}
	nearest := textfile.Nearest(name, Names())
	if len(variants) == 1 {
		nearest = variants[0]
	}
	hint := ""
	if nearest != "" {
		hint = fmt.Sprintf(" (did you mean %s?)", nearest)
	}
	return Settings{}, fmt.Errorf("--board %q is unknown%s: choose one of %s, or %s", name, hint, strings.Join(Names(), ", "), custom)
}
