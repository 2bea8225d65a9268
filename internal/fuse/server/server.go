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
	"sync/atomic"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/heap"
	"github.com/nilfs-csi/nilfs-csi/internal/fuse/session"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/export"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
)

// cacheBytes is the most memory for metadata. A volume takes only what it uses.
const cacheBytes = 32 << 20

// Mount is a mounted image.
type Mount struct {
	dir    string
	server *fuse.Server
	writer *nilfs.Volume // nil unless the mount is writable
	image  *os.File      // has the lock; nil for a checkpoint
	close  func() error
	// underPod says that dir is a pod's own path. Without its mount, the pod would write to the node's disk.
	underPod bool
	quit     chan struct{}

	session *session.Session // nil unless the mount can outlive this process
	offer   atomic.Pointer[session.Offer]
	held    func() error // keeps a hold in force until the process ends
}

// Start mounts image on dir for all users. A mount of a checkpoint works
// beside any other of the same image, and has no use for the socket. With cleaning
// nil, the image is a pool's volume, which that pool's cleaner looks after.
func Start(ctx context.Context, image volume.Image, dir, socket string, o Options, cleaning *cleaner.Settings) (*Mount, error) {
	m := &Mount{dir: dir, underPod: cleaning == nil && mayBeInline(image), quit: make(chan struct{})}
	o.mount.Quit, o.mount.Restart = sync.OnceFunc(func() { close(m.quit) }), m.restart
	o.mount.Image, o.mount.AllowOther = string(image), true
	var r *record
	if cleaning == nil {
		r = recordOf(image)
	}
	sums, err := image.OpenChecksums(r != nil)
	if err != nil {
		return nil, err
	}
	damage := newDamageReporter(r)
	o.volume.Checksums, o.volume.Damaged = sums, damage.note
	var files export.Source
	if o.mount.Checkpoint != 0 {
		files, err = m.openCheckpoint(ctx, image, &o)
	} else {
		o.mount.Socket = socket
		files, err = m.openPresent(image, &o, r, cleaning)
	}
	if err != nil {
		return nil, errors.Join(err, sums.Close())
	}
	v, stopReports, closeVolume := files.Volume(), damage.start(files), m.close
	m.close = sync.OnceValue(func() error {
		stopReports()
		return errors.Join(closeVolume(), sums.Close())
	})
	if o.opened != nil {
		o.opened(m)
	}
	if m.server, err = fuse.Mount(v, dir, o.mount); err == nil {
		return m, nil
	}
	if o.mount.Resume != nil {
		return nil, err // closing would delete the files that are open but have no name
	}
	return nil, errors.Join(err, m.close())
}

func (m *Mount) openCheckpoint(ctx context.Context, image volume.Image, o *Options) (export.Source, error) {
	past, err := image.OpenPastWith(ctx, o.mount.Checkpoint, nilfs.Options{Checksums: o.volume.Checksums, Damaged: o.volume.Damaged})
	if err != nil {
		return nil, err
	}
	// The mount is served until it ends, whatever becomes of ctx.
	serving := context.WithoutCancel(ctx)
	o.mount.Guard = func(read func() error) error {
		return past.Do(serving, func(*nilfs.Tree) error { return read() })
	}
	m.close = past.Close
	return past, nil
}

func (m *Mount) openPresent(image volume.Image, o *Options, r *record, cleaning *cleaner.Settings) (export.Source, error) {
	o.volume.CacheBytes = cacheBytes
	opened, locked, err := image.Serve(o.volume, volume.Serving{MakeRedo: passingRedo(image), Inherited: o.inherited})
	if err != nil {
		return nil, err
	}
	engine := opened.Engine()
	if m.image, m.close = locked, opened.Close; opened.Writable() {
		served := cleaner.Serve(opened, image, cleaning)
		m.writer, o.mount.MakeRoom, m.close = engine, served.MakeRoom, served.Close
	}
	if o.pastDir {
		o.mount.Past = &past{volume: opened, offered: func() bool { return true }}
	} else if r != nil {
		o.mount.Past = &past{volume: opened, offered: r.offersPast}
	}
	if r != nil {
		o.mount.Quota = func() fuse.Quota { return r.quota(engine) }
	}
	return present{engine}, nil
}

// passingRedo gives the way to make a redo log for one mount. A thick volume has its own.
func passingRedo(image volume.Image) volume.Enlarge {
	view, key, inPool := pool.ViewOf(image)
	if !inPool {
		return volume.Allocate
	}
	if record, err := view.Volume(key); err != nil || !record.Settings.Thin {
		return nil
	}
	return func(f *os.File, _, to int64) error { return f.Truncate(to) }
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
//
// It also returns to leave the mount to a successor. The process must then end at once.
func (m *Mount) Run(signals <-chan os.Signal) error {
	ended := make(chan error, 1)
	go func() { ended <- m.server.Wait() }()
	heap.KeepTight()
	var leave, unkept <-chan struct{}
	if offer := m.offer.Load(); offer != nil {
		leave, unkept = offer.Leave, offer.Unkept
	}
	var lingering <-chan time.Time
	for {
		select {
		case err := <-ended:
			return errors.Join(err, m.end())
		case <-m.quit:
			log.Printf("%s is unmounted, but a copy of its mount is left; closing it", m.dir)
			return m.end()
		case <-leave:
			err := m.leave()
			if err == nil {
				return nil
			}
			log.Printf("Cannot hand %s over: %v", m.dir, err)
		case <-lingering:
			log.Printf("%s is still in use; serving until its last file is closed, or the next signal", m.dir)
		case <-unkept:
			lingering = m.withdraw()
		case <-signals:
			if lingering != nil {
				return errors.Join(fmt.Errorf("%s was closed while in use", m.dir), m.end())
			}
			lingering = m.withdraw()
		}
	}
}

// withdraw prepares for a SIGKILL, and gives when to say that the mount is still in use.
func (m *Mount) withdraw() <-chan time.Time {
	var err error
	if !m.underPod {
		err = m.server.Detach()
	}
	if m.writer != nil {
		_, syncErr := m.writer.Sync()
		err = errors.Join(err, syncErr)
	}
	if err != nil {
		log.Print(err)
	}
	return time.After(time.Second)
}
