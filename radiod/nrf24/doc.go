// Package nrf24 drives Nordic's nRF24L01+, with five address bytes, a two-byte
// CRC and frames of any length up to 32 bytes. Programs open one through
// package board. It has run only against a model of the chip.
//
// Confirmed in the RF24 library (RF24.cpp and RF24.h):
//   - pipes 2 to 5 hold one byte, the first of an address, and share the rest
//     with pipe 1;
//   - sending takes over pipe 0, which must be restored or closed afterwards;
//   - addresses go low byte first;
//   - the first byte of every reply is the status, whose pipe is above 5 when
//     no frame waits;
//   - the chip needs 100 ms after its supply comes on, 5 ms after power-up, and
//     CE high for 10 µs to send.
//
// Not confirmed, and so assumed in the way that is safe either way:
//   - dynamic lengths need auto-acknowledge: it is on for every pipe, and a
//     broadcast asks for no acknowledgement frame by frame;
//   - the power detector keeps its value after a frame: a high reading is taken
//     again from a restarted receiver;
//   - IRQ is active low: the status is also polled, and the line is optional.
package nrf24
