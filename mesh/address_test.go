package mesh

import (
	"errors"
	"strings"
	"testing"
)

const long = "00112233445566778899aabbccddeeff"

func TestParseDestination(t *testing.T) {
	for _, c := range []struct {
		format     AddressFormat
		text, want string
	}{
		{Hex128, " 0X" + strings.ToUpper(long) + "\n", long},
		{Hex128, "0011:2233:4455:6677:8899:aabb:ccdd:eeff", long},
		{Hex16, "abc", "0x0ABC"},
		{Hex16, "0x1", "0x0001"},
		{Hex16, "ff:ff", Broadcast},
		{Hex32, "C0:D3:F0:0D", "c0d3f00d"},
		{Hex32, "FFFFFFFF", Broadcast},
		{Decimal8, " 010", "10"},
		{Decimal8, "0xFE", "254"},
		{Decimal8, "Broadcast", Broadcast},
		{Hex128, " Group: Farm ", "group:farm"},
	} {
		if got, err := c.format.ParseDestination(c.text); got != c.want || err != nil {
			t.Errorf("%q = %q, %v; want %q", c.text, got, err, c.want)
		}
	}
}

func TestParseSaysWhatIsWrong(t *testing.T) {
	for _, c := range []struct {
		format     AddressFormat
		text, want string
	}{
		{Hex128, long[1:], "32 hex digits, and it has 31"},
		{Hex128, "ridge", `'r' is not a hex digit`},
		{Hex16, "", "it has 0"},
		{Hex16, "0x10000", "it has 5"},
		{Hex32, "c0d3", "8 hex digits"},
		{Decimal8, "255", "0 to 254"},
		{Decimal8, "0xff", "0 to 254"},
		{Decimal8, "-1", "0 to 254"},
	} {
		if _, err := c.format.Parse(c.text); !errors.Is(err, ErrAddress) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q: %v, want %s", c.text, err, c.want)
		}
	}
}

func FuzzParseAddress(f *testing.F) {
	for format, text := range []string{long, "0x0ABC", "c0:d3:f0:0d", "254"} {
		f.Add(uint8(format), text)
	}
	f.Fuzz(func(t *testing.T, n uint8, text string) {
		format := AddressFormat(n % 4)
		address, err := format.Parse(text)
		if err != nil {
			if !errors.Is(err, ErrAddress) || len(err.Error()) > 1000 {
				t.Fatalf("error %v", err)
			}
			return
		}
		if again, err := format.Parse(string(address)); again != address || err != nil {
			t.Fatalf("%q parses to %q, and that to %q, %v", text, address, again, err)
		}
		if number, err := format.Number(text); format != Hex128 && (err != nil || format.Format(number) != address) {
			t.Fatalf("%q has the number %d, %v", address, number, err)
		}
	})
}
