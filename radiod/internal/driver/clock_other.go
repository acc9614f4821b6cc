//go:build !linux

package driver

import "time"

// Sleep need not be exact where there are no radios.
func (SystemClock) Sleep(d time.Duration) { time.Sleep(d) }
