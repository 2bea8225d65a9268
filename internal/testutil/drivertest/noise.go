package drivertest

import (
	"crypto/rand"
	"strings"
)

// Noise gives random data. To be quick under emulation it repeats itself, but
// after an odd number of bytes, so that no two blocks are alike.
func Noise(size int) string {
	piece := make([]byte, min(size, 1<<20-1))
	_, _ = rand.Read(piece) // documented never to fail
	return strings.Repeat(string(piece), size/len(piece)+1)[:size]
}
