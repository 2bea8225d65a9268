package fuse_test

import (
	"errors"
	"os"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
)

func TestSmallWritesGoOnWhileABulkWriterWaitsForRoom(t *testing.T) {
	v := newVolume(t, 64<<20)
	image, err := nilfs.OpenImage(v.image, nilfs.ReadWrite)
	must(t, err)
	engine, err := nilfs.Open(image, nilfs.Options{Manual: true})
	must(t, err)
	var calls atomic.Int32
	waiting, giveUp := make(chan struct{}), make(chan struct{})
	s, err := fuse.Mount(engine, v.dir, fuse.Options{MakeRoom: func() bool {
		if calls.Add(1) == 1 {
			close(waiting)
			<-giveUp
		}
		return false
	}})
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(s.Unmount(), engine.Close(), image.Close())) })
	bulk, small := v.open("bulk", os.O_CREATE|os.O_WRONLY), v.open("small", os.O_CREATE|os.O_WRONLY)

	ended := make(chan error)
	go func() {
		var err error
		for err == nil {
			_, err = bulk.Write(make([]byte, 64<<10))
		}
		ended <- err
	}()
	<-waiting
	for range 200 {
		if _, err := small.Write(make([]byte, 4096)); err != nil {
			t.Errorf("a small write: %v", err)
			break
		}
	}
	close(giveUp)
	if err := <-ended; !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("the bulk writer ended with %v", err)
	}
	if u, err := engine.Usage(); err != nil || u.Free-u.Reserved > 128<<10 || calls.Load() > 3 {
		t.Errorf("at the end: %+v, %v, after %d calls for room", u, err, calls.Load())
	}
}
