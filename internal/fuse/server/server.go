// Package server is the life of one FUSE mount: it opens the image as the
// mount options say, serves it until it is unmounted, and closes it.
package server

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"sync"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
)

// Mount is a mounted image.
type Mount struct {
	dir    string
	server *fuse.Server
	sync   func() error
	close  func() error
	// underPod says that dir is a pod's own path. Without its mount, the pod would write to the node's disk.
	underPod bool
	quit     chan struct{}
}

// Start mounts image on dir for all users. A mount of a checkpoint works
// beside any other of the same image, and has no use for the socket. With cleaning
// nil, the image is a pool's volume, which that pool's cleaner looks after.
func Start(ctx context.Context, image volume.Image, dir, socket string, o Options, cleaning *cleaner.Settings) (*Mount, error) {
	m := &Mount{dir: dir, sync: func() error { return nil }, underPod: cleaning == nil && mayBeInline(image), quit: make(chan struct{})}
	o.mount.Quit = sync.OnceFunc(func() { close(m.quit) })
	o.mount.Image, o.mount.AllowOther = string(image), true
	var v *nilfs.Volume
	if o.mount.Checkpoint != 0 {
		past, err := image.OpenPast(ctx, o.mount.Checkpoint)
		if err != nil {
			return nil, err
		}
		// The mount is served until it ends, whatever becomes of ctx.
		serving := context.WithoutCancel(ctx)
		o.mount.Guard = func(read func() error) error {
			return past.Do(serving, func(*nilfs.Tree) error { return read() })
		}
		v, m.close = past.Volume(), past.Close
	} else {
		opened, err := image.OpenEngine(o.volume)
		if err != nil {
			return nil, err
		}
		v, m.close, o.mount.Socket = opened.Engine(), opened.Close, socket
		if opened.Writable() {
			m.sync = func() error { _, err := v.Sync(); return err }
			served := cleaner.Serve(opened, image, cleaning)
			o.mount.MakeRoom, m.close = served.MakeRoom, served.Close
		}
	}
	var err error
	if m.server, err = fuse.Mount(v, dir, o.mount); err != nil {
		return nil, errors.Join(err, m.close())
	}
	return m, nil
}

func mayBeInline(image volume.Image) bool {
	view, key, inPool := pool.ViewOf(image)
	if !inPool {
		return false
	}
	record, err := view.Volume(key)
	return err != nil || record.Inline != ""
}

// Run serves until the volume is unmounted, and closes it. The first signal syncs
// it and, unless it is at a pod's own path, unmounts it, but lets open files finish.
// The second closes it under them, as does a client's Quit.
func (m *Mount) Run(signals <-chan os.Signal) error {
	ended := make(chan error, 1)
	go func() { ended <- m.server.Wait() }()
	keepHeapTight()
	var lingering <-chan time.Time
	for {
		select {
		case err := <-ended:
			return errors.Join(err, m.close())
		case <-m.quit:
			log.Printf("%s is unmounted, but a copy of its mount is left; closing it", m.dir)
			return m.close()
		case <-lingering:
			log.Printf("%s is still in use; serving until its last file is closed, or the next signal", m.dir)
		case <-signals:
			if lingering != nil {
				return errors.Join(fmt.Errorf("%s was closed while in use", m.dir), m.close())
			}
			// SIGKILL may be next.
			var err error
			if !m.underPod {
				err = m.server.Detach()
			}
			if err := errors.Join(err, m.sync()); err != nil {
				log.Print(err)
			}
			lingering = time.After(time.Second)
		}
	}
}
