package drivertest

import (
	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

// Loan gives what the volume has borrowed, as the driver sees it.
func (v Volume) Loan() pool.Loan {
	v.d.t.Helper()
	view, key, _ := pool.ViewOf(volume.Image(v.Image))
	record, err := view.Volume(key)
	v.d.Must(err)
	loan, err := view.Loan(record)
	v.d.Must(err)
	return loan
}

// Report gives the cleaner's last status of the volume.
func (v Volume) Report() pool.Status {
	view, key, _ := pool.ViewOf(volume.Image(v.Image))
	return view.Status(key)
}

// Capacity calls GetCapacity.
func (d *Driver) Capacity() int64 {
	d.t.Helper()
	response, err := d.GetCapacity(d.t.Context(), &csi.GetCapacityRequest{})
	d.Must(err)
	return response.GetAvailableCapacity()
}

// FreePercent gives the part of the pool's disk that is available, as df counts.
func (d *Driver) FreePercent() int {
	d.t.Helper()
	var st unix.Statfs_t
	d.Must(unix.Statfs(d.Config.Pool, &st))
	return int(100 * st.Bavail / (st.Blocks - st.Bfree + st.Bavail))
}
