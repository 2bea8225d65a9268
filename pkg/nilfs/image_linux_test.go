package nilfs_test

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// TestImageIsOneFileWhateverTheRoute mixes direct and cached transfers, and runs
// of small flushed appends, between holes and data.
func TestImageIsOneFileWhateverTheRoute(t *testing.T) {
	const size = 8 << 20
	path := filepath.Join(t.TempDir(), "image")
	ok(t, os.WriteFile(path, nil, 0o600))
	ok(t, os.Truncate(path, size))
	image, err := nilfs.OpenImage(path, nilfs.ReadWrite)
	ok(t, err)
	defer image.Close()
	beside, err := nilfs.OpenImage(path, nilfs.ReadBeside)
	ok(t, err)
	defer beside.Close()

	source := rand.NewChaCha8([32]byte{})
	random, want, buf := rand.New(source), make([]byte, size), make([]byte, 1<<20)
	write := func(off, n int) {
		_, _ = source.Read(buf[:n])
		copy(want[off:], buf[:n])
		_, err := image.WriteAt(buf[:n], int64(off))
		ok(t, err)
	}
	for round := range 30 {
		unit := []int{1024, 4096}[round%2]
		off := random.IntN((size-len(buf))/unit) * unit
		if round%3 == 0 {
			write(off, (1+random.IntN(128))*unit)
		}
		for i := 0; round%3 != 0 && i < 20; i++ {
			write(off+2*i*unit, 2*unit)
			ok(t, image.Flush())
		}
		for _, reader := range []*nilfs.Image{image, beside} {
			for _, part := range [][]byte{buf, buf[:unit], buf[1:]} {
				if _, err := reader.ReadAt(part, int64(off)); err != nil || !bytes.HasPrefix(want[off:], part) {
					t.Fatalf("round %d: the %d bytes at %d are wrong (%v)", round, len(part), off, err)
				}
			}
		}
	}
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
		t.Errorf("the file differs (%v)", err)
	}
}
