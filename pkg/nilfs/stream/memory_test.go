package stream

import (
	"bytes"
	"errors"
	"hash/crc32"
	"math"
	"runtime"
	"testing"

	"github.com/klauspost/compress/zstd"
)

func TestLyingSizesAllocateLittle(t *testing.T) {
	packer, err := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithEncoderLevel(zstd.SpeedFastest))
	must(t, err)
	const huge = 64 << 20
	declared := packer.EncodeAll(make([]byte, huge), nil)
	// A frame that is written bit by bit does not say how long it will be.
	var undeclared bytes.Buffer
	packer, err = zstd.NewWriter(&undeclared, zstd.WithWindowSize(maxData), zstd.WithEncoderLevel(zstd.SpeedFastest))
	must(t, err)
	_, err = packer.Write(make([]byte, huge))
	must(t, errors.Join(err, packer.Close()))

	for name, r := range map[string]struct {
		stored, size uint32
		payload      []byte
	}{
		"stored size":      {math.MaxUint32, 1, nil},
		"plain size":       {uint32(len(declared)), math.MaxUint32, declared},
		"declared frame":   {uint32(len(declared)), maxPayload, declared},
		"undeclared frame": {uint32(undeclared.Len()), maxPayload, undeclared.Bytes()},
	} {
		h := le.AppendUint16(le.AppendUint16(nil, uint16(typeBegin)), uint16(compressed))
		h = le.AppendUint32(le.AppendUint32(le.AppendUint32(h, r.stored), r.size), crc32.Checksum(r.payload, castagnoli))
		h = le.AppendUint32(h, crc32.Checksum(h, castagnoli))
		input := append(append(le.AppendUint16([]byte(magic), version), h...), r.payload...)

		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := NewReader(bytes.NewReader(input))
		runtime.ReadMemStats(&after)
		if allocated := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, ErrDamaged) || allocated > 16<<20 {
			t.Errorf("a lying %s gives %v, after allocating %d bytes", name, err, allocated)
		}
	}
}
