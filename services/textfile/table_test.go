package textfile

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

var testColumns = []Column{{Name: "name", Aliases: []string{"site"}, Required: true}, {Name: "height", Required: true}, {Name: "note"}}

func readHeights(file string) (string, error) {
	table, err := ReadTable([]byte(file), testColumns...)
	if err != nil {
		return "", err
	}
	var got string
	for _, row := range table.Rows {
		height, err := row.Number("height")
		if err != nil {
			return "", err
		}
		got += fmt.Sprintf("%s%s=%g ", row.Text("name"), row.Text("note"), height)
	}
	return got, nil
}

func TestTablesAsPeopleSaveThem(t *testing.T) {
	const plain = "name,height\nMühle,1.5\nBarn,2.125\n"
	utf16, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(plain)
	for _, file := range []string{
		plain, "\ufeff" + plain, utf16,
		"name;height\r\nM\xfchle;1,5\r\nBarn;2,125",
		"\tHeight (m)\t SITE \n\t1.5\tMühle\n\t2.125\tBarn\t\t\n",
		"sep=:\nname:height\nMühle:1.5\nBarn:2.125\n",
		"Masts, by name; 2 of them\n\n,,\n" + plain + ",,\n \nname,height\n",
		"name,height,colour\n\"Mühle\", \"1,5\",\"red,\nwhite\"\nBarn,\"2,125\"\n",
		"site,name,height\na,Mühle,1.5\nb,Barn,2.125\n",
	} {
		if got, err := readHeights(file); got != "Mühle=1.5 Barn=2.125 " {
			t.Errorf("%q: got %q, %v", file, got, err)
		}
	}
}

func TestTableFaultsNameLineAndCause(t *testing.T) {
	for file, want := range map[string]string{
		"":                                   "no header found",
		"name,height\nMühle,1\nB\xe4r,2\n":   "line 3 is not UTF-8",
		"name,height\n\xc3\xee\xf0\xe0,1\n":  "line 2 is in an unknown code page",
		"a,1\n":                              `such as "name,height,note"`,
		"Title\nname;heigth\n":               `line 2: unknown column "heigth": did you mean "height"?`,
		"name,note\n":                        `line 1: the header has no column "height"`,
		"name,Name,height\n":                 "could be the column name",
		"name,height\n\na,1,5\n":             "line 3 has 3 values under 2 headings",
		"sep=;\nname;height\na;1,500\n":      `line 3: height: "1,500" is ambiguous: write 1500 or 1.5000`,
		"name;height\na;1,5\nb;1.500\n":      `line 3: height: "1.500" is ambiguous`,
		"name,height\na,NaN\n":               `line 2: height: "NaN" is not a number`,
		"name,height\n\"a,1\nb,2\n\"c\",3\n": "line 2: a quote is not closed",
	} {
		if _, err := readHeights(file); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", file, err, want)
		}
	}
}

func TestNumber(t *testing.T) {
	for text, want := range map[string]float64{
		"−1,5": -1.5, "0,125": 0.125, "1.234": 1.234, "1,234.5": 1234.5, "1.234,5": 1234.5, "1\u00a0234,5": 1234.5, "1,234,567": 1234567, "+1e3": 1000,
	} {
		if got, err := Number(text); got != want || err != nil {
			t.Errorf("Number(%q) = %v, %v, want %v", text, got, err, want)
		}
	}
}

func FuzzReadTable(f *testing.F) {
	f.Add("sep=;\nTitle\nname;height\n\"a\nb\";1,5\n")
	f.Fuzz(func(t *testing.T, file string) {
		table, err := ReadTable([]byte(file), testColumns...)
		if err != nil {
			return
		}
		last := 1
		for _, row := range table.Rows {
			if _, _ = row.Number("height"); row.Line <= last {
				t.Fatalf("a row on line %d follows line %d", row.Line, last)
			}
			last = row.Line
		}
	})
}
