package cli

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	"github.com/larchmesh/larch/routed/protocols"
	"github.com/larchmesh/larch/services/daemon"
	"github.com/larchmesh/larch/syncd/macs"
)

// maxHexBytes is ample for any frame, however it is spaced.
const maxHexBytes = 16 << 10

var hexPunctuation = regexp.MustCompile(`(?i)\b0x|[\s:,-]`)

func init() { register(groupTools, newDecodeCommand) }

func newDecodeCommand() *cobra.Command {
	var config node.Config
	var key string
	cmd := &cobra.Command{
		Use:   "decode HEX",
		Short: "Print a frame's fields as JSON",
		Long: "Prints a frame's fields as JSON, or exits with 1 and the reason why it is malformed.\n" +
			"HEX may hold spaces, colons and 0x; \"-\" reads it from standard input.",
		Example: "  larch decode --protocol flood --key 'sixteen byte key' 0002000111223344...",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			protocol, err := protocols.Find(config.Protocol)
			if err != nil {
				return withExitCode(exitUsage, err)
			}
			frame, err := readHex(cmd.InOrStdin(), args)
			if err != nil {
				return err
			}
			decoded, err := daemon.Env{Protocol: protocol, MACs: macs.All()}.Describe(frame, key)
			if err != nil {
				return fmt.Errorf("cannot decode this as %s: %w", protocol.Name, err)
			}
			var fields bytes.Buffer
			if err := json.Indent(&fields, decoded.Fields, "", "  "); err != nil {
				return err
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), escapeJSONControls(fields.String()))
			return err
		},
	}
	declare(cmd, config.BindProtocol)
	cmd.Flags().StringVar(&key, "key", "", "the protocol's shared `key`, to read what it encrypts")
	return cmd
}

func readHex(stdin io.Reader, args []string) ([]byte, error) {
	text := strings.Join(args, " ")
	if text == "-" {
		input, err := io.ReadAll(io.LimitReader(stdin, maxHexBytes+1))
		if err != nil {
			return nil, err
		}
		text = string(input)
	}
	if len(text) > maxHexBytes {
		return nil, errors.New("that is far longer than any frame")
	}
	digits := hexPunctuation.ReplaceAllString(text, "")
	for _, r := range digits {
		if !unicode.Is(unicode.ASCII_Hex_Digit, r) {
			return nil, fmt.Errorf("the frame is not in hex: %q is not a hex digit", r)
		}
	}
	if len(digits)%2 != 0 {
		return nil, fmt.Errorf("the frame has %d hex digits, and each byte needs two", len(digits))
	}
	return hex.DecodeString(digits)
}

// escapeJSONControls escapes what JSON allows bare but a terminal would obey.
func escapeJSONControls(document string) string {
	var escaped strings.Builder
	for _, r := range document {
		if r == '\n' || !unicode.In(r, unicode.Cc, unicode.Bidi_Control) {
			escaped.WriteRune(r)
			continue
		}
		fmt.Fprintf(&escaped, `\u%04x`, r)
	}
	return escaped.String()
}
