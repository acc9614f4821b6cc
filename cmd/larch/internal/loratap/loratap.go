// Package loratap writes captures that Wireshark reads: pcap files whose frames
// have a LoRaTap header of version 0 (https://github.com/eriknl/LoRaTap).
package loratap

import (
	"encoding/binary"
	"io"
	"math"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
)

const (
	pcapMagic    = 0xA1B2C3D4 // times are in microseconds
	pcapSnapshot = 65535
	linkType     = 270 // LINKTYPE_LORATAP

	bandwidthStepHz = 125_000
	rssiFloorDBm    = -139
	rssiUnknown     = 255
)

type fileHeader struct {
	Magic              uint32
	Major, Minor       uint16
	_, _               uint32
	Snapshot, LinkType uint32
}

type recordHeader struct {
	Seconds, Microseconds uint32
	Captured, Length      uint32
}

// A header goes before each frame, with the most significant byte first.
type header struct {
	Version, _                       uint8
	Length                           uint16
	FrequencyHz                      uint32
	BandwidthSteps, SpreadingFactor  uint8
	PacketRSSI, MaxRSSI, CurrentRSSI uint8
	QuarterSNR                       int8
	SyncWord                         uint8
}

// Start writes what a capture begins with.
func Start(to io.Writer) error {
	return binary.Write(to, binary.LittleEndian, fileHeader{Magic: pcapMagic, Major: 2, Minor: 4, Snapshot: pcapSnapshot, LinkType: linkType})
}

// Write adds a frame in a single write, so that a capture cut short stays readable.
func Write(to io.Writer, frame *larchv1.Frame, modem *larchv1.Modem) error {
	h := header{
		Length: uint16(binary.Size(header{})), FrequencyHz: modem.GetFrequencyHz(),
		PacketRSSI: rssiUnknown, MaxRSSI: rssiUnknown, CurrentRSSI: rssiUnknown,
	}
	if modem.GetBitRate() == 0 {
		h.BandwidthSteps, h.SpreadingFactor, h.SyncWord = uint8(modem.GetBandwidthHz()/bandwidthStepHz), uint8(modem.GetSpreadingFactor()), uint8(modem.GetSyncWord())
	}
	if frame.GetDirection() == larchv1.Direction_DIRECTION_IN {
		// The specification counts quarters of a dB when the SNR is negative, but
		// Wireshark always reads whole ones, and it is the reader that people have.
		h.PacketRSSI = uint8(min(max(math.Round(frame.GetRssi()-rssiFloorDBm), 0), rssiUnknown-1))
		h.QuarterSNR = int8(min(max(math.Round(4*frame.GetSnr()), math.MinInt8), math.MaxInt8))
	}
	size, at := uint32(int(h.Length)+len(frame.GetData())), frame.GetTime()
	record, err := binary.Append(nil, binary.LittleEndian, recordHeader{uint32(at.GetSeconds()), uint32(at.GetNanos() / 1000), size, size})
	if err == nil {
		record, err = binary.Append(record, binary.BigEndian, h)
	}
	if err == nil {
		_, err = to.Write(append(record, frame.GetData()...))
	}
	return err
}
