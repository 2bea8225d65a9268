package fuse

import (
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	// mappableHandle is the handle of every file that fileSystem.mappable counts.
	mappableHandle = 1
	fsyncDataOnly  = 1 // FUSE_FSYNC_FDATASYNC
)

func (fs *fileSystem) Open(_ <-chan struct{}, in *gofuse.OpenIn, out *gofuse.OpenOut) gofuse.Status {
	ino := inoOf(in.NodeId)
	if in.Flags&unix.O_ACCMODE != unix.O_RDONLY {
		if err := fs.checkWritable(ino, in.Flags); err != nil {
			return status(err)
		}
	}
	return fs.open(&in.InHeader, ino, in.Flags, out)
}

func (fs *fileSystem) open(in *gofuse.InHeader, ino nilfs.Ino, flags uint32, out *gofuse.OpenOut) gofuse.Status {
	*out = gofuse.OpenOut{OpenFlags: gofuse.FOPEN_KEEP_CACHE}
	if fs.writable && fs.atimes.due(fs.tree, ino, flags) {
		out.OpenFlags = 0 // or its reads would not be seen
	}
	if flags&unix.O_ACCMODE != unix.O_RDWR {
		return gofuse.OK
	}
	if err := fs.state.raise(fs.state.slotOf(in), mappingsOf(ino)); err != nil {
		return status(err)
	}
	fs.mappable.count(ino, 1)
	out.Fh = mappableHandle
	return gofuse.OK
}

func (fs *fileSystem) Release(_ <-chan struct{}, in *gofuse.ReleaseIn) {
	if l := fs.state.slotOf(&in.InHeader); in.Fh == mappableHandle && l.released.Load() == 0 {
		fs.state.lower(l, mappingsOf(inoOf(in.NodeId)), 1)
		fs.mappable.count(inoOf(in.NodeId), -1)
	}
}

func (fs *fileSystem) Read(_ <-chan struct{}, in *gofuse.ReadIn, buf []byte) (gofuse.ReadResult, gofuse.Status) {
	n, err := fs.tree.ReadAt(inoOf(in.NodeId), buf[:in.Size], int64(in.Offset))
	if err != nil {
		return nil, status(err)
	}
	fs.noteRead(inoOf(in.NodeId), in.Flags)
	return gofuse.ReadResultData(buf[:n]), gofuse.OK
}

func (fs *fileSystem) Write(cancel <-chan struct{}, in *gofuse.WriteIn, data []byte) (uint32, gofuse.Status) {
	ino, done := inoOf(in.NodeId), 0
	// Pages that the kernel writes back were changed earlier, with nobody left to refuse.
	writeBack := in.WriteFlags&gofuse.WRITE_CACHE != 0
	if !writeBack {
		if err := fs.checkWritable(ino, in.Flags); err != nil {
			return 0, status(err)
		}
		g, err := fs.quota.admit(ino, int64(in.Offset), int64(len(data)))
		if err != nil {
			return 0, status(err)
		}
		defer fs.quota.release(g)
		data = data[:g.length]
	}
	fs.room.giveWay(len(data))
	st := fs.change(cancel, func() error {
		if in.WriteFlags&gofuse.WRITE_KILL_SUIDGID != 0 {
			if err := fs.clearBits(ino, activeSetID); err != nil {
				return err
			}
		}
		n, err := fs.tree.WriteAt(ino, data[done:], int64(in.Offset)+int64(done))
		done += n
		return err
	})
	if st.Ok() && fs.hasFlags(ino, flagSync) {
		if st = fs.change(cancel, func() error { return fs.tree.Fsync(ino, false) }); !st.Ok() {
			return 0, st
		}
	}
	// An application learns of a short write. The kernel, writing back mapped
	// pages, would take one for success.
	if done > 0 && !writeBack {
		st = gofuse.OK
	}
	return uint32(done), st
}

func (fs *fileSystem) Fsync(cancel <-chan struct{}, in *gofuse.FsyncIn) gofuse.Status {
	return fs.change(cancel, func() error { return fs.tree.Fsync(inoOf(in.NodeId), in.FsyncFlags&fsyncDataOnly != 0) })
}

// Fallocate sets nothing aside, which a log cannot: it checks that the holes would fit now, and sets the size.
func (fs *fileSystem) Fallocate(cancel <-chan struct{}, in *gofuse.FallocateIn) gofuse.Status {
	ino, off, length := inoOf(in.NodeId), int64(in.Offset), int64(in.Length)
	mode, keepSize := in.Mode&^unix.FALLOC_FL_KEEP_SIZE, in.Mode&unix.FALLOC_FL_KEEP_SIZE != 0
	zeroing := mode == unix.FALLOC_FL_PUNCH_HOLE || mode == unix.FALLOC_FL_ZERO_RANGE
	if mode != 0 && !zeroing {
		return gofuse.ENOTSUP
	}
	forbidding := uint32(flagImmutable)
	if zeroing || !keepSize {
		forbidding |= flagAppend
	}
	err := fs.checkFlags(ino, forbidding)
	if err == nil && !zeroing {
		err = fs.checkFits(ino, off, length) // outside change, since no cleaning would help
	}
	if err != nil {
		return status(err)
	}
	return fs.change(cancel, func() error {
		if zeroing {
			if err := fs.tree.PunchHole(ino, off, length); err != nil {
				return err
			}
		}
		if keepSize {
			return nil
		}
		a, err := fs.tree.Stat(ino)
		if err == nil && a.Size < off+length {
			_, err = fs.tree.SetAttr(ino, nilfs.AttrChange{Size: new(off + length)})
		}
		return err
	})
}

func (fs *fileSystem) checkFits(ino nilfs.Ino, off, length int64) error {
	s, _, err := fs.space()
	if err != nil {
		return err
	}
	for end := off + length; length > s.available; {
		start, next, err := fs.tree.NextData(ino, off)
		if err != nil {
			return err
		} else if start == next || start >= end {
			return syscall.ENOSPC
		}
		length, off = length-(min(next, end)-start), next
	}
	return nil
}

func (fs *fileSystem) Lseek(_ <-chan struct{}, in *gofuse.LseekIn, out *gofuse.LseekOut) gofuse.Status {
	ino := inoOf(in.NodeId)
	return status(seek(fs.tree, ino, fs.mappable.has(ino), in, out))
}

func seek(t *nilfs.Tree, ino nilfs.Ino, mappable bool, in *gofuse.LseekIn, out *gofuse.LseekOut) error {
	a, err := t.Stat(ino)
	off, hole := int64(in.Offset), in.Whence == unix.SEEK_HOLE
	switch {
	case err != nil:
		return err
	case in.Whence != unix.SEEK_DATA && !hole:
		return syscall.EINVAL
	case off < 0 || off >= a.Size:
		return syscall.ENXIO
	case !mappable:
		off, err = seekStored(t, ino, off, hole)
	case hole:
		// A hole may have been filled through a mapping, unseen so far, and a
		// program that copies only the data would lose that.
		off = a.Size
	}
	out.Offset = uint64(off)
	return err
}

func seekStored(t *nilfs.Tree, ino nilfs.Ino, off int64, hole bool) (int64, error) {
	for {
		start, end, err := t.NextData(ino, off)
		switch {
		case err != nil:
			return 0, err
		case !hole && start == end:
			return 0, syscall.ENXIO
		case !hole:
			return max(start, off), nil
		case start > off || start == end:
			return off, nil
		}
		off = end
	}
}
