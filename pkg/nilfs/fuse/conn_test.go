package fuse_test

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
)

// stalling is a device whose flushes wait while stall is locked.
type stalling struct {
	nilfs.Device
	stall   sync.Mutex
	flushes atomic.Int32
}

func (d *stalling) Flush() error {
	d.flushes.Add(1)
	d.stall.Lock()
	defer d.stall.Unlock()
	return d.Device.Flush()
}

func TestStuckRequestsBlockNoOther(t *testing.T) {
	v := newVolume(t, 64<<20)
	image, err := nilfs.OpenImage(v.image, nilfs.ReadWrite)
	must(t, err)
	dev := &stalling{Device: image}
	engine, err := nilfs.Open(dev, nilfs.Options{Manual: true})
	must(t, err)
	s, err := fuse.Mount(engine, v.dir, fuse.Options{})
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(s.Unmount(), engine.Close(), image.Close())) })
	files := make([]*os.File, 40)
	for i := range files {
		files[i] = v.open(fmt.Sprint(i), os.O_CREATE|os.O_WRONLY)
	}

	var callers sync.WaitGroup
	defer callers.Wait()
	dev.stall.Lock()
	defer dev.stall.Unlock()
	dev.flushes.Store(0)
	var synced, found atomic.Int32
	for i, f := range files {
		callers.Go(func() {
			if err := f.Sync(); err != nil {
				t.Error(err)
			}
			synced.Add(1)
		})
		eventually(t, "a flush has stalled", func() bool { return dev.flushes.Load() > 0 })
		callers.Go(func() {
			if _, err := os.Stat(v.path(fmt.Sprint("absent", i))); errors.Is(err, os.ErrNotExist) {
				found.Add(1)
			}
		})
		eventually(t, "a lookup is answered", func() bool { return int(found.Load()) > i })
	}
	if n := synced.Load(); n > 0 {
		t.Errorf("%d syncs returned before the device had flushed", n)
	}
}
