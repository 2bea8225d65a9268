package fuse

import (
	"errors"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

func (fs *fileSystem) Lookup(_ <-chan struct{}, in *gofuse.InHeader, name string, out *gofuse.EntryOut) gofuse.Status {
	if len(name) > ondisk.MaxNameLen {
		return status(fs.lookupAlias(in, name, out))
	}
	st := status(fs.fillEntry(in, out, func() (nilfs.Attr, error) {
		if name != "." {
			return fs.tree.Lookup(inoOf(in.NodeId), name)
		}
		// The kernel opens a file of any kind by its handle. Without a name it may be half deleted.
		a, err := fs.tree.Stat(inoOf(in.NodeId))
		if err == nil && a.Links == 0 {
			err = syscall.ENOENT
		}
		return a, err
	}))
	if st == gofuse.ENOENT {
		*out = gofuse.EntryOut{EntryValid: cacheSeconds} // node 0: the kernel caches the absence
		return gofuse.OK
	}
	return st
}

// add makes a name in a directory.
func (fs *fileSystem) add(cancel <-chan struct{}, in *gofuse.InHeader, name string, out *gofuse.EntryOut, op func() (nilfs.Attr, error)) gofuse.Status {
	dir, l := inoOf(in.NodeId), fs.state.slotOf(in)
	if err := fs.checkFlags(dir, flagImmutable); err != nil {
		return status(err)
	}
	once := func() (nilfs.Attr, error) {
		a, err := op()
		if errors.Is(err, syscall.EEXIST) && l.repeated() {
			return fs.tree.Lookup(dir, name) // the kernel has seen it absent, and only this request can have made it
		}
		return a, err
	}
	st := fs.changeDir(cancel, dir, func() error { return fs.fillEntry(in, out, once) })
	if !st.Ok() && out.NodeId != 0 { // made but not synced, so the kernel never hears of it
		fs.forget(out.NodeId, 1)
		fs.state.takeBack(l)
	}
	return st
}

func (fs *fileSystem) create(cancel <-chan struct{}, in *gofuse.InHeader, name string, f nilfs.NewFile, out *gofuse.EntryOut) gofuse.Status {
	f.UID, f.GID = in.Uid, in.Gid
	return fs.add(cancel, in, name, out, func() (nilfs.Attr, error) { return fs.tree.Create(inoOf(in.NodeId), name, f) })
}

func (fs *fileSystem) Create(cancel <-chan struct{}, in *gofuse.CreateIn, name string, out *gofuse.CreateOut) gofuse.Status {
	f := nilfs.NewFile{Mode: ondisk.ModeRegular | nilfs.Mode(in.Mode)&ondisk.ModePerm, Umask: nilfs.Mode(in.Umask)}
	if st := fs.create(cancel, &in.InHeader, name, f, &out.EntryOut); !st.Ok() {
		return st
	}
	return fs.open(&in.InHeader, inoOf(out.NodeId), in.Flags, &out.OpenOut)
}

// Tmpfile makes a second file if it is repeated. Nothing holds the first, so the takeover has deleted it.
func (fs *fileSystem) Tmpfile(cancel <-chan struct{}, in *gofuse.CreateIn, out *gofuse.CreateOut) gofuse.Status {
	f := nilfs.NewFile{Mode: ondisk.ModeRegular | nilfs.Mode(in.Mode)&ondisk.ModePerm, Umask: nilfs.Mode(in.Umask), UID: in.Uid, GID: in.Gid}
	st := fs.add(cancel, &in.InHeader, "", &out.EntryOut, func() (nilfs.Attr, error) { return fs.tree.CreateUnnamed(inoOf(in.NodeId), f) })
	if !st.Ok() {
		return st
	}
	return fs.open(&in.InHeader, inoOf(out.NodeId), in.Flags, &out.OpenOut)
}

func (fs *fileSystem) Mknod(cancel <-chan struct{}, in *gofuse.MknodIn, name string, out *gofuse.EntryOut) gofuse.Status {
	return fs.create(cancel, &in.InHeader, name, nilfs.NewFile{Mode: nilfs.Mode(in.Mode), Umask: nilfs.Mode(in.Umask), Device: in.Rdev}, out)
}

func (fs *fileSystem) Mkdir(cancel <-chan struct{}, in *gofuse.MkdirIn, name string, out *gofuse.EntryOut) gofuse.Status {
	f := nilfs.NewFile{Mode: ondisk.ModeDir | nilfs.Mode(in.Mode)&ondisk.ModePerm, Umask: nilfs.Mode(in.Umask)}
	return fs.create(cancel, &in.InHeader, name, f, out)
}

func (fs *fileSystem) Symlink(cancel <-chan struct{}, in *gofuse.InHeader, target, name string, out *gofuse.EntryOut) gofuse.Status {
	return fs.create(cancel, in, name, nilfs.NewFile{Mode: ondisk.ModeSymlink | 0o777, Target: target}, out)
}

func (fs *fileSystem) Readlink(_ <-chan struct{}, in *gofuse.InHeader) ([]byte, gofuse.Status) {
	target, err := fs.tree.ReadLink(inoOf(in.NodeId))
	return []byte(target), status(err)
}

func (fs *fileSystem) Link(cancel <-chan struct{}, in *gofuse.LinkIn, name string, out *gofuse.EntryOut) gofuse.Status {
	dir, ino := inoOf(in.NodeId), inoOf(in.Oldnodeid)
	if isPast(in.Oldnodeid) {
		return gofuse.EXDEV
	}
	if err := fs.checkFlags(ino, flagImmutable|flagAppend); err != nil {
		return status(err)
	}
	// The kernel lets a file without a name get one only if it was made by Tmpfile.
	return fs.add(cancel, &in.InHeader, name, out, func() (nilfs.Attr, error) { return fs.tree.LinkHeld(dir, name, ino) })
}

func (fs *fileSystem) Unlink(cancel <-chan struct{}, in *gofuse.InHeader, name string) gofuse.Status {
	return fs.remove(cancel, inoOf(in.NodeId), name, fs.tree.Unlink)
}

func (fs *fileSystem) Rmdir(cancel <-chan struct{}, in *gofuse.InHeader, name string) gofuse.Status {
	return fs.remove(cancel, inoOf(in.NodeId), name, fs.tree.Rmdir)
}

func (fs *fileSystem) remove(cancel <-chan struct{}, dir nilfs.Ino, name string, op func(nilfs.Ino, string) error) gofuse.Status {
	if err := fs.checkRemovalFlags(dir, name); err != nil {
		return status(err)
	}
	return fs.changeDir(cancel, dir, func() error { return op(dir, name) })
}

func (fs *fileSystem) Rename(cancel <-chan struct{}, in *gofuse.RenameIn, oldName, newName string) gofuse.Status {
	oldDir, newDir, replace := inoOf(in.NodeId), inoOf(in.Newdir), in.Flags&unix.RENAME_NOREPLACE == 0
	if isPast(in.Newdir) {
		return gofuse.EROFS
	}
	var op func() error
	switch in.Flags &^ unix.RENAME_NOREPLACE {
	case 0:
		op = func() error { return fs.tree.Rename(oldDir, oldName, newDir, newName, replace) }
	case unix.RENAME_EXCHANGE:
		op = fs.moveOnce(in, oldName, func() error { return fs.tree.Exchange(oldDir, oldName, newDir, newName) })
	case unix.RENAME_WHITEOUT:
		op = fs.moveOnce(in, oldName, func() error {
			return fs.tree.RenameLeavingWhiteout(oldDir, oldName, newDir, newName, replace, in.Uid, in.Gid)
		})
	default:
		return gofuse.EINVAL
	}
	if err := fs.checkRemovalFlags(oldDir, oldName); err != nil {
		return status(err)
	}
	err := fs.checkRemovalFlags(newDir, newName)
	if errors.Is(err, syscall.ENOENT) {
		err = fs.checkFlags(newDir, flagImmutable)
	}
	if err != nil {
		return status(err)
	}
	return fs.changeDir(cancel, newDir, op)
}

// moveOnce guards a rename that leaves the old name in use, and so would succeed a second time.
func (fs *fileSystem) moveOnce(in *gofuse.RenameIn, oldName string, op func() error) func() error {
	return func() error {
		a, err := fs.tree.Lookup(inoOf(in.NodeId), oldName)
		if err != nil {
			return err
		}
		moving := &fs.state.slotOf(&in.InHeader).moving
		if moving.CompareAndSwap(0, uint64(a.Ino)); moving.Load() != uint64(a.Ino) {
			return nil
		}
		return op()
	}
}

func (*fileSystem) OpenDir(_ <-chan struct{}, _ *gofuse.OpenIn, out *gofuse.OpenOut) gofuse.Status {
	out.OpenFlags = gofuse.FOPEN_CACHE_DIR | gofuse.FOPEN_KEEP_CACHE
	return gofuse.OK
}

func (fs *fileSystem) ReadDir(_ <-chan struct{}, in *gofuse.ReadIn, out *gofuse.DirEntryList) gofuse.Status {
	return status(list(fs.tree, inoOf(in.NodeId), int64(in.Offset), out.AddDirEntry))
}

func (fs *fileSystem) ReadDirPlus(_ <-chan struct{}, in *gofuse.ReadIn, out *gofuse.DirEntryList) gofuse.Status {
	return status(list(fs.tree, inoOf(in.NodeId), int64(in.Offset), func(e gofuse.DirEntry) bool {
		entry := out.AddDirLookupEntry(e)
		if entry != nil && e.Name != "." && e.Name != ".." { // the kernel counts no lookup for those
			// A damaged inode is listed bare, and fails when it is looked up.
			_ = fs.fillEntry(&in.InHeader, entry, func() (nilfs.Attr, error) { return fs.tree.Stat(nilfs.Ino(e.Ino)) })
		}
		return entry != nil
	}))
}

func list(t *nilfs.Tree, dir nilfs.Ino, pos int64, add func(gofuse.DirEntry) bool) error {
	listed := false
	for e, err := range t.ReadDir(dir, pos) {
		if err != nil && !listed {
			return err
		}
		// Entries that are held must reach the kernel. The error comes again
		// when it asks for the rest.
		if err != nil || !add(gofuse.DirEntry{Name: e.Name, Ino: uint64(e.Ino), Mode: uint32(e.Type), Off: uint64(e.Next)}) {
			break
		}
		listed = true
	}
	return nil
}

func (fs *fileSystem) FsyncDir(cancel <-chan struct{}, in *gofuse.FsyncIn) gofuse.Status {
	return fs.change(cancel, func() error { return fs.tree.Fsync(inoOf(in.NodeId), false) })
}
