package driver

import (
	"errors"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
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
