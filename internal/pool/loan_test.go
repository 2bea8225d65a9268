package pool

import (
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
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

func TestCapacityCountsANewDebtAtOnce(t *testing.T) {
	grow := func(t *testing.T, p *Pool, record Volume, enlarge volume.Enlarge) {
		v, err := p.OpenVolume(t.Context(), record.Key)
		testenv.Must(t, err)
		defer v.Close()
		due, _ := record.Settings.layout(record.Size)
		testenv.Must(t, v.Grow(t.Context(), due+16<<20, enlarge))
	}
	for name, incur := range map[string]func(*testing.T, *Pool, Volume){
		"a loan":            func(t *testing.T, p *Pool, v Volume) { grow(t, p, v, p.View().Lend(false)) },
		"the driver's help": func(t *testing.T, p *Pool, v Volume) { grow(t, p, v, p.Budget(v).Enlarge) },
		"a smaller reserve": func(t *testing.T, p *Pool, v Volume) {
			v.Settings.ReservePercent = 0
			testenv.Must(t, p.SetSettings(v.Key, v.Settings))
		},
		"a deleted claim": func(t *testing.T, p *Pool, v Volume) { testenv.Must(t, p.Delete(v.Key)) },
	} {
		t.Run(name, func(t *testing.T) {
			p, err := Open(t.TempDir())
			testenv.Must(t, err)
			defer func() { testenv.Must(t, p.Close()) }()
			testenv.Must(t, p.SetTerms(Terms{KeepFree: "0"}))
			settings := Settings{BlockSize: 4096, ReservePercent: 500, KeepDeleted: Duration(time.Hour)}
			record, err := p.Create(Volume{Name: "v", Size: 1, Settings: settings}, nil)
			testenv.Must(t, err)
			if lent := p.lentToSuspects(); lent != 0 {
				t.Fatalf("a new volume owes %d bytes", lent)
			}
			incur(t, p, record)
			if got, want := p.lentToSuspects(), p.Lent(); got != want || want == 0 {
				t.Errorf("counted %d bytes, and %d are lent", got, want)
			}
		})
	}
}
