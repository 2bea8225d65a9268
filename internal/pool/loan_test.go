package pool

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

// A file has its new size some time before the disk has its blocks back.
func TestLoanCountsUntilItsBlocksAreFree(t *testing.T) {
	const loan = 64 << 20
	p, err := Open(t.TempDir())
	testenv.Must(t, err)
	defer func() { testenv.Must(t, p.Close()) }()
	record, err := p.Create(Volume{Name: "v", Size: 1, Settings: Settings{BlockSize: 4096}}, nil)
	testenv.Must(t, err)
	v, err := p.OpenVolume(t.Context(), record.Key)
	testenv.Must(t, err)
	defer v.Close()
	image := string(p.Image(record.Key))
	due, _ := record.Settings.layout(record.Size)
	for range 8 {
		testenv.Must(t, v.SetSize(t.Context(), due+loan))
		// Cached pages make the cut take longer.
		_, err := os.ReadFile(image)
		testenv.Must(t, err)
		cut := make(chan error, 1)
		go func() { cut <- v.SetSize(t.Context(), due) }()
		var missed int64
		for len(cut) == 0 {
			lent := p.Lent()
			var st unix.Stat_t
			testenv.Must(t, unix.Stat(image, &st))
			missed = max(missed, st.Blocks*512-due-lent)
		}
		if testenv.Must(t, <-cut); missed > 1<<20 {
			t.Fatalf("%d bytes were neither lent nor free", missed)
		}
	}
}
