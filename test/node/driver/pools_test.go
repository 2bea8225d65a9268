package driver

import (
	"os"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

// The pool comes after the driver has started, as a disk does that someone has to unlock.
func TestABusyVolumeInANamedPoolIsCleanedAndHandedOver(t *testing.T) {
	const size = 64 << 20
	testenv.Need(t, testenv.FUSE)
	d := drivertest.New(t, testenv.Binary(t), "fuse")
	dir := d.AddPool("fast")
	d.Start()
	d.Must(os.Mkdir(dir, 0o700))
	spec := drivertest.Spec{Name: "data", Size: size, Parameters: map[string]string{"pool": "fast"}}
	d.Eventually("the pool is found", func() bool { _, err := d.TryCreate(spec); return err == nil })
	v, other := d.Mounted(spec), d.Mounted(drivertest.Spec{Name: "other"})
	cold, hot := drivertest.Noise(size*7/10), ""
	v.WriteSynced("cold", cold)
	for range 30 {
		hot = drivertest.Noise(size / 10)
		v.WriteSynced("hot", hot)
	}
	d.Eventually("the cleaner reports on it", func() bool { return v.Report().Live > size/2 })

	server := v.ServerPID()
	if d.HandOver(); v.ServerPID() == server {
		t.Error("the new host has not taken the mount over")
	}
	// A call with the wrong ID must leave another pool's mount alone.
	other.Target = v.Target
	_ = other.Unpublish() // it cannot remove the mount point
	d.Restart()
	v.Expect("cold", cold)
	v.Expect("hot", hot)
	v.Unmount()
	v.Check()
}
