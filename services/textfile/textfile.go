// Package textfile reads files as people, Windows and spreadsheets save them.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

const noBreakSpace = 0xA0 // in Windows-1252

var errNotText = errors.New("not a text file, as it has zero bytes: save it as UTF-8 text or CSV")

// Decode returns a file's text as UTF-8 with plain line ends. It follows a
// byte-order mark, recognises UTF-16 without one, and reads whatever else is not
// UTF-8 as Windows-1252, unless it plainly is something else.
func Decode(file []byte) (string, error) {
	var from encoding.Encoding
	switch {
	case bytes.HasPrefix(file, []byte{0xFF, 0xFE}), len(file) > 1 && file[0] != 0 && file[1] == 0:
		from = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case bytes.HasPrefix(file, []byte{0xFE, 0xFF}), len(file) > 1 && file[0] == 0 && file[1] != 0:
		from = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case utf8.Valid(file):
		from = unicode.UTF8BOM
	default:
		if err := checkWestern(file); err != nil {
			return "", err
		}
		from = charmap.Windows1252
	}
	decoded, err := from.NewDecoder().Bytes(file)
	if err != nil {
		return "", fmt.Errorf("not a text file: %w", err)
	}
	if bytes.IndexByte(decoded, 0) >= 0 {
		return "", errNotText
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(decoded)), nil
}

// checkWestern refuses a file that Windows-1252 would garble without a trace:
// damaged UTF-8, or the code page of another script.
func checkWestern(file []byte) error {
	const foreignRun = 4 // western words have fewer accented letters in a row
	var run, wellFormed, stray, firstStray int
	lineAt := func(offset int) int { return bytes.Count(file[:offset], []byte("\n")) + 1 }
	for offset := 0; offset < len(file); {
		r, size := utf8.DecodeRune(file[offset:])
		switch {
		case size > 1:
			wellFormed++
		case r == utf8.RuneError:
			if stray++; stray == 1 {
				firstStray = offset
			}
		}
		offset += size
	}
	if bytes.IndexByte(file, 0) >= 0 {
		return errNotText
	}
	if wellFormed >= stray {
		return fmt.Errorf("line %d is not UTF-8, though other text in the file is: retype it, and save the file as UTF-8", lineAt(firstStray))
	}
	for offset, b := range file {
		if run++; b < utf8.RuneSelf || b == noBreakSpace {
			run = 0
		} else if run == foreignRun {
			return fmt.Errorf("line %d is in an unknown code page: save the file as UTF-8", lineAt(offset))
		}
	}
	return nil
}

// Read returns the bytes of the file at path, unless it has more than limit.
func Read(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err == nil && int64(len(data)) > limit {
		return nil, fmt.Errorf("%s is larger than the limit of %d bytes", path, limit)
	}
	return data, err
}
