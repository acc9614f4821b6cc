package loratap

import (
	"bytes"
	"encoding/hex"
	"errors"
	"os/exec"
	"strings"
	"testing"

	"google.golang.org/protobuf/types/known/timestamppb"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

func capture(t *testing.T) *bytes.Buffer {
	const in, out = larchv1.Direction_DIRECTION_IN, larchv1.Direction_DIRECTION_OUT
	at := &timestamppb.Timestamp{Seconds: 1_700_000_000, Nanos: 250_000_000}
	lora := &larchv1.Modem{FrequencyHz: 869_525_000, BandwidthHz: 250_000, SpreadingFactor: 9, SyncWord: 0x12}
	var file bytes.Buffer
	if err := errors.Join(Start(&file),
		Write(&file, &larchv1.Frame{Data: []byte{1, 2}, Direction: in, Rssi: -121, Snr: -7.5, Time: at}, lora),
		Write(&file, &larchv1.Frame{Data: []byte{3}, Direction: out, Time: at}, lora),
		Write(&file, &larchv1.Frame{Data: []byte{4}, Direction: in, Rssi: -150, Snr: 40, Time: at}, &larchv1.Modem{FrequencyHz: 2_476_000_000, BitRate: 250_000}),
	); err != nil {
		t.Fatal(err)
	}
	return &file
}

func TestBytesOfTheFirstFrame(t *testing.T) {
	const want = "d4c3b2a1 0200 0400 00000000 00000000 ffff0000 0e010000" + // pcap 2.4, link type 270
		"00f15365 90d00300 11000000 11000000" + // time, and twice the length
		"00 00 000f 33d3e608 02 09 12 ff ff e2 12 0102"
	if got := hex.EncodeToString(capture(t).Bytes()); !strings.HasPrefix(got, strings.ReplaceAll(want, " ", "")) {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

// Wireshark 4.0 drops the sign of an SNR, so the bytes above check that.
func TestTsharkReadsEveryField(t *testing.T) {
	if _, err := exec.LookPath("tshark"); err != nil {
		t.Skip("needs tshark (Debian: apt install tshark)")
	}
	tshark := exec.Command("tshark", "-n", "-r", "-", "-V")
	tshark.Stdin = capture(t)
	output, err := tshark.Output()
	frames := strings.Split(string(output), "\nFrame ")
	if err != nil || len(frames) != 3 || bytes.Contains(output, []byte("Malformed")) {
		t.Fatalf("%v:\n%s", err, output)
	}
	for i, fields := range [][]string{
		{"1700000000.250000000", "frequency: 869525000", "250 khz", "spreading factor: 9", "-121 dbm", "0x12", "data: 0102"},
		{"frequency: 869525000", "data: 03"},
		{"frequency: 2476000000", "spreading factor: 0", "-139 dbm", "snr: 31", "data: 04"},
	} {
		for _, field := range fields {
			if !strings.Contains(strings.ToLower(frames[i]), field) {
				t.Errorf("frame %d lacks %q:\n%s", i, field, frames[i])
			}
		}
	}
}
