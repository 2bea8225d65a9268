package driver

import (
	"errors"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	lease "github.com/nilfs-csi/nilfs-csi/internal/volume/freeze"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/kernel"
)

func freeze(d *drivertest.Driver, v drivertest.Volume) {
	d.Eventually("the cleaner has made its first round, in which it thaws", func() bool { return !v.Report().Updated.IsZero() })
	client, err := kernel.Open(v.Staging)
	d.Must(err)
	d.Must(errors.Join(client.Freeze(), client.Close()))
}

func killAmidAFreezeLosesNothing(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	v.WriteSynced("file", "before")
	// With a lease it passes for the cleaner's, which a snapshot waits for.
	release, err := lease.Lease(v.Image, lease.Brake)
	d.Must(err)
	defer release()
	freeze(d, v)
	answered := make(chan error)
	go func() {
		_, err := v.TrySnapshot("held up")
		answered <- err
	}()
	time.Sleep(2 * time.Second) // for the call to reach the kernel
	d.Stop()
	if <-answered == nil {
		t.Error("a frozen volume took a snapshot")
	}
	d.Start()
	v.WriteSynced("other", "after")
	v.Expect("file", "before")
}

// A backup hook freezes the volume, and thaws it only once it has its snapshot.
func foreignFreezeRefusesSnapshots(_ *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	v.Write("file", "before")
	freeze(d, v)
	_, err := v.TrySnapshot("frozen")
	d.Refused(err, codes.FailedPrecondition, "fsfreeze")
	_, err = d.TryGroup("frozen", v)
	d.Refused(err, codes.FailedPrecondition, "fsfreeze")
	d.Must(volume.Thaw(v.Staging))
	d.Mounted(spec{Name: "copy", From: v.Snapshot("frozen")}).Expect("file", "before")
}
