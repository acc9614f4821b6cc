// Package sx127x drives Semtech's SX1276, and the RFM95 module that holds one,
// as a LoRa radio. Programs open one through package board. It has run only
// against a model of the chip.
//
// Errata 2.1 (sensitivity at 500 kHz) and 2.3 (spurious reception) are applied.
//
// Confirmed in Semtech's LoRaMac-node (sx1276.c):
//   - the FIFO cannot be reached in sleep, and 1 ms in standby is enough;
//   - a frame is written to the FIFO in one burst;
//   - the registers of erratum 2.1, and the power codes of the PA_BOOST pin.
//
// Confirmed in copies of that driver: the LoRa bit is changed in sleep.
//
// Not confirmed, and so assumed in the way that is safe either way:
//   - sending and sensing end in standby: reception is always started anew;
//   - the bits of the modem status: a flag is believed only for a bounded time;
//   - more than 17 dBm is rated for 1% of the time: beyond that share, frames
//     leave at 17 dBm.
//
// Only the PA_BOOST pin is driven, since an RFM95 is taken to wire no other.
package sx127x
