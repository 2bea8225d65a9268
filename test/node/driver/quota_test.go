package driver

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

// spare is what df shows beyond a claim's size.
const spare = 64 << 10

type df struct{ size, used, available int64 }

func dfOf(d *drivertest.Driver, v drivertest.Volume) df {
	var st unix.Statfs_t
	d.Must(unix.Statfs(v.Target, &st))
	return df{int64(st.Blocks) * st.Frsize, int64(st.Blocks-st.Bfree) * st.Frsize, int64(st.Bavail) * st.Frsize}
}

func claimSizeIsAQuota(t *testing.T, d *drivertest.Driver) {
	const size = 32 << 20
	v, content := d.Start().Mounted(spec{Name: "data", Size: size}), drivertest.Noise(size)
	if got := dfOf(d, v); got.size != size+spare || got.available < size {
		t.Errorf("df gives %+v", got)
	}
	for range 3 {
		v.Write("f", content)
		testenv.WantErr(t, "past the limit", os.WriteFile(v.Path("more"), []byte(content), 0o644), unix.ENOSPC)
		if info, err := os.Stat(v.Path("more")); err != nil || info.Size() > size/100 || dfOf(d, v).available > 0 {
			t.Fatalf("beside a file of the whole size, it took %v, %v; df gives %+v", info, err, dfOf(d, v))
		}
		f, err := os.OpenFile(v.Path("f"), os.O_WRONLY, 0)
		d.Must(err)
		_, err = f.WriteAt([]byte(content[100:size/2]), 100)
		d.Must(errors.Join(err, f.Close(), os.Rename(v.Path("f"), v.Path("g"))))
		v.Expect("g", content)
		d.Must(errors.Join(os.Remove(v.Path("more")), os.Remove(v.Path("g"))))
	}
	v.Write("f", content)
	_, err := v.Expand(2 * size)
	d.Must(err)
	v.Write("more", content)
	if got := dfOf(d, v); got.size < 2*size || got.size > 2*size+size/50 {
		t.Errorf("after the expansion df gives %+v", got)
	}
	v.Unmount()
}

func whatDFOffersFitsBesideSnapshots(t *testing.T, d *drivertest.Driver) {
	const size = 96 << 20
	v := d.Start().Mounted(spec{Name: "data", Size: size, Parameters: map[string]string{"historyLimit": "0"}})
	v.Write("old", drivertest.Noise(size*9/10))
	snapshot := v.Snapshot("s")
	d.Must(os.Remove(v.Path("old")))
	d.Eventually("the file is gone", func() bool { return dfOf(d, v).used < size/10 })
	offered := dfOf(d, v).available
	if offered < size/3 || offered > size*2/3 {
		t.Errorf("df offers %d bytes", offered)
	}
	v.WriteSynced("new", drivertest.Noise(int(offered)))
	d.Must(d.DropSnapshot(snapshot))
	if got := dfOf(d, v); got.used+got.available != size+spare {
		t.Errorf("with no snapshot df gives %+v", got)
	}
	v.Unmount()
}

func historyLeavesATenthFree(t *testing.T, d *drivertest.Driver) {
	const size, piece = 256 << 20, 4 << 20
	v, content := d.Start().Mounted(spec{Name: "data", Size: size, Parameters: map[string]string{"historyLimit": "0"}}), drivertest.Noise(piece)
	free := func() int64 { got := dfOf(d, v); return 100 * got.available / (got.used + got.available) }
	// This fills the image but for a tenth, which is more than the cleaner needs for writers.
	for i := range (dfOf(d, v).available*9/10 + piece) / piece {
		v.WriteSynced(fmt.Sprint(i%8), content)
	}
	d.Eventually("more than a tenth is free", func() bool { return free() > 10 })
	v.Unmount()
}

func flippedBitIsAnErrorAndANamedTrouble(t *testing.T, d *drivertest.Driver) {
	v, content := d.Start().Mounted(spec{Name: "data"}), drivertest.Noise(1<<20)
	d.Must(os.Mkdir(v.Path("reports"), 0o755))
	v.Write("reports/q4", content)
	v.Write("neighbour", "sound")
	v.Unmount()
	// A volume whose newest checkpoint is damaged is not mounted at all.
	d.Must(v.Publish())
	v.Write("later", "")
	v.Unmount()
	image, err := os.OpenFile(v.Image, os.O_RDWR, 0)
	d.Must(err)
	all, err := io.ReadAll(io.LimitReader(image, 8<<20))
	d.Must(err)
	at := bytes.Index(all, []byte(content[len(content)-4096:]))
	_, err = image.WriteAt([]byte{all[at] ^ 1}, int64(at))
	d.Must(errors.Join(err, image.Close()))
	d.Must(v.Publish())

	got, err := os.ReadFile(v.Path("reports/q4"))
	if testenv.WantErr(t, "reading it", err, unix.EIO); !strings.HasPrefix(content, string(got)) {
		t.Error("the bytes before the error are wrong")
	}
	awaitHealth(t, d, v, csi.VolumeHealthErrorType_DATA_LOSS, "DamagedRead")
	health, err := d.NodeGetVolumeHealth(t.Context(), &csi.NodeGetVolumeHealthRequest{VolumeId: v.ID})
	if !strings.Contains(health.String(), "reports/q4") {
		t.Errorf("the file is not named in %v, %v", health, err)
	}
	v.Expect("neighbour", "sound")
	v.WriteSynced("reports/q4", content)
	v.Expect("reports/q4", content)
}
