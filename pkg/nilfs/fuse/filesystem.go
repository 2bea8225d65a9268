package fuse

import (
	"context"
	"errors"
	"log"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// cacheSeconds is how long the kernel may trust a name or attributes.
const cacheSeconds = 24 * 60 * 60

// fileSystem answers the kernel's requests from a tree. Requests that it has
// no method for get ENOSYS, after which the kernel stops sending them.
type fileSystem struct {
	gofuse.RawFileSystem
	volume    *nilfs.Volume
	tree      *nilfs.Tree
	state     *State
	identity  Identity
	blockSize uint32
	dirSync   bool
	writable  bool
	room      *room
	quota     *quota   // may be nil
	past      *moments // may be nil

	// forgetMu is shared from finding an inode until holding it, and a release
	// waits for all who share it. That closes the gap between the two, since the
	// kernel holds whatever it unlinks, and so only a release frees an inode.
	forgetMu sync.RWMutex
	mappable *mappable
	atimes   *accessTimes
	// gate is shared by every change, and exclusive for Client.Hold.
	gate sync.RWMutex
}

// newFileSystem also gives what go-fuse should call, which may wrap the first.
func newFileSystem(v *nilfs.Volume, state *State, id Identity, o Options) (*fileSystem, gofuse.RawFileSystem, error) {
	fs := &fileSystem{
		RawFileSystem: gofuse.NewDefaultRawFileSystem(),
		volume:        v,
		state:         state,
		identity:      id,
		room:          &room{volume: v, make: o.MakeRoom},
		mappable:      newMappable(state),
		quota:         newQuota(v, o.Quota),
		atimes:        newAccessTimes(o.Flags),
		writable:      o.Flags&unix.MS_RDONLY == 0,
		blockSize:     uint32(v.Geometry().BlockSize),
		dirSync:       o.Flags&(unix.MS_DIRSYNC|unix.MS_SYNCHRONOUS) != 0,
	}
	open := func() (err error) {
		if o.Checkpoint == 0 {
			fs.tree = v.Present()
		} else if fs.tree, err = v.At(o.Checkpoint); err != nil {
			return err
		}
		root, err := fs.tree.Stat(nilfs.RootIno)
		if err != nil {
			return errors.Join(err, fs.close())
		}
		fs.noteFlags(root.Flags)
		return nil
	}
	if o.Guard != nil && o.Checkpoint != 0 {
		return fs, guarded{fs, o.Guard}, o.Guard(open)
	}
	if o.Past != nil && o.Checkpoint == 0 {
		fs.past = newMoments(v, o.Past)
		return fs, withPast{fs}, open()
	}
	return fs, fs, open()
}

func (fs *fileSystem) close() error {
	fs.past.close()
	if fs.identity.Checkpoint == 0 {
		return nil
	}
	return fs.tree.Close()
}

// sweep frees, in the background, the attributes of files that were deleted under a kernel mount.
func (fs *fileSystem) sweep() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var done sync.WaitGroup
	done.Go(func() {
		if !fs.writable {
			return
		}
		if err := fs.tree.SweepStore(ctx); err != nil && ctx.Err() == nil && !errors.Is(err, nilfs.ErrReadOnly) {
			log.Printf("nilfs2: cannot sweep the extended attributes: %v", err)
		}
	})
	return func() { cancel(); done.Wait() }
}

func (*fileSystem) String() string { return "nilfs2" }

// A node ID is an inode number, except that FUSE's root is 1, which no NILFS2
// directory may name.
func inoOf(node uint64) nilfs.Ino {
	if node == gofuse.FUSE_ROOT_ID {
		return nilfs.RootIno
	}
	return nilfs.Ino(node)
}

func nodeOf(ino nilfs.Ino) uint64 {
	if ino == nilfs.RootIno {
		return gofuse.FUSE_ROOT_ID
	}
	return uint64(ino)
}

// lastLogged keeps a failed volume from logging the same error for each request.
var lastLogged atomic.Value

// status turns an error into a reply. Only a bare Errno is an answer about
// the file; one wrapped in a device's error would mislead the application.
func status(err error) gofuse.Status {
	if err == nil {
		return gofuse.OK
	}
	if errno, ok := err.(syscall.Errno); ok { //nolint:errorlint // see above
		return gofuse.Status(errno)
	}
	if text := err.Error(); lastLogged.Swap(text) != text {
		log.Printf("nilfs2: %s", text)
	}
	switch {
	case errors.Is(err, syscall.EIO):
	case errors.Is(err, nilfs.ErrNoSpace):
		return gofuse.Status(syscall.ENOSPC)
	case errors.Is(err, nilfs.ErrReadOnly):
		return gofuse.EROFS
	}
	return gofuse.EIO
}

// change runs every operation that may run out of space. An op releases the
// server's locks before it returns, and may be run again after ErrNoSpace.
func (fs *fileSystem) change(_ <-chan struct{}, op func() error) gofuse.Status {
	return fs.room.with(func() error {
		fs.gate.RLock()
		defer fs.gate.RUnlock() // a panic is recovered from
		return op()
	})
}

// changeDir is change for an operation on the names in a directory.
func (fs *fileSystem) changeDir(cancel <-chan struct{}, dir nilfs.Ino, op func() error) gofuse.Status {
	if st := fs.change(cancel, op); !st.Ok() || !fs.dirSync && !fs.hasFlags(dir, flagSync|flagDirSync) {
		return st
	}
	return fs.change(cancel, func() error { return fs.tree.Fsync(dir, false) })
}

// fillEntry tells the kernel of the inode that find gives, and holds it until the
// kernel forgets it.
func (fs *fileSystem) fillEntry(in *gofuse.InHeader, out *gofuse.EntryOut, find func() (nilfs.Attr, error)) error {
	fs.forgetMu.RLock()
	defer fs.forgetMu.RUnlock()
	a, err := find()
	if err != nil {
		return err
	}
	if err := fs.state.raise(fs.state.slotOf(in), lookupsOf(a.Ino)); err != nil {
		return err
	}
	fs.tree.Hold(a.Ino)
	fs.noteFlags(a.Flags)
	*out = gofuse.EntryOut{
		NodeId: nodeOf(a.Ino), Generation: uint64(a.Generation),
		EntryValid: cacheSeconds, AttrValid: cacheSeconds, Attr: fs.attr(a),
	}
	return nil
}

// forget passes the gate, since deleting a file that has no name changes nothing that can be seen.
func (fs *fileSystem) forget(node, count uint64) {
	if node == gofuse.FUSE_ROOT_ID || node == pollHackNode || isPast(node) {
		return
	}
	fs.awaitLookups()
	fs.atimes.drop(inoOf(node))
	fs.room.with(func() error {
		err := fs.tree.Release(inoOf(node), count)
		count = 0 // the holds are gone even if the deletion has to be tried again
		return err
	})
}

func (fs *fileSystem) awaitLookups() {
	fs.forgetMu.Lock()
	defer fs.forgetMu.Unlock()
}

func (fs *fileSystem) syncFS() gofuse.Status {
	if fs.identity.Checkpoint != 0 {
		return gofuse.OK
	}
	_, err := fs.volume.Sync()
	return status(err)
}

func (fs *fileSystem) attr(a nilfs.Attr) gofuse.Attr {
	return attrOf(a, fs.atimes.of(fs.tree, a), fs.blockSize)
}

func attrOf(a nilfs.Attr, atime time.Time, blockSize uint32) gofuse.Attr {
	return gofuse.Attr{
		Ino: uint64(a.Ino), Size: uint64(a.Size), Blocks: a.Sectors, Blksize: blockSize,
		Atime: uint64(atime.Unix()), Atimensec: uint32(atime.Nanosecond()),
		Mtime: uint64(a.MTime.Unix()), Mtimensec: uint32(a.MTime.Nanosecond()),
		Ctime: uint64(a.CTime.Unix()), Ctimensec: uint32(a.CTime.Nanosecond()),
		Mode: uint32(a.Mode), Nlink: a.Links, Rdev: a.Device,
		Owner: gofuse.Owner{Uid: a.UID, Gid: a.GID},
	}
}

func (fs *fileSystem) GetAttr(_ <-chan struct{}, in *gofuse.GetAttrIn, out *gofuse.AttrOut) gofuse.Status {
	a, err := fs.tree.Stat(inoOf(in.NodeId))
	*out = gofuse.AttrOut{AttrValid: cacheSeconds, Attr: fs.attr(a)}
	return status(err)
}

func (fs *fileSystem) SetAttr(cancel <-chan struct{}, in *gofuse.SetAttrIn, out *gofuse.AttrOut) gofuse.Status {
	ino := inoOf(in.NodeId)
	if err := fs.checkFlags(ino, flagImmutable|flagAppend); err != nil {
		return status(err)
	}
	perm, err := fs.permAfter(in)
	if err != nil {
		return status(err)
	}
	c := nilfs.AttrChange{Perm: perm}
	if uid, ok := in.GetUID(); ok {
		c.UID = &uid
	}
	if gid, ok := in.GetGID(); ok {
		c.GID = &gid
	}
	if size, ok := in.GetSize(); ok {
		c.Size = new(int64(size))
	}
	if t, ok := in.GetMTime(); ok {
		c.MTime = &t
	} else if c.Size != nil {
		// The kernel leaves it to the server that O_TRUNC and ftruncate move
		// the time even when the size stays.
		c.MTime = new(time.Now())
	}
	return fs.change(cancel, func() error {
		a, err := fs.tree.SetAttr(ino, c)
		if t, ok := in.GetATime(); ok && err == nil {
			err = fs.atimes.set(fs.tree, ino, t)
		}
		*out = gofuse.AttrOut{AttrValid: cacheSeconds, Attr: fs.attr(a)}
		return err
	})
}
