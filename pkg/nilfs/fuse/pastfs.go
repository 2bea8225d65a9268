package fuse

import (
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// withPast answers the requests that read past files, and passes on all others.
// The responder has refused those that would change them.
type withPast struct{ *fileSystem }

// inPast runs a request for any node but pastRoot.
func (p withPast) inPast(node uint64, request func(moment, nilfs.Ino) error) gofuse.Status {
	t, ino, err := p.past.of(node)
	if err == nil {
		err = request(t, ino)
	}
	return status(stale(err))
}

func (p withPast) pastAttr(t moment, a nilfs.Attr) (_ gofuse.Attr, err error) {
	attr := attrOf(a, a.MTime, p.blockSize)
	attr.Ino, err = pastNode(t.no, a.Ino)
	return attr, err
}

func (p withPast) rootAttr() (gofuse.Attr, error) {
	root, err := p.tree.Stat(nilfs.RootIno)
	a := nilfs.Attr{Ino: pastRoot, Mode: ondisk.ModeDir | 0o555, Links: 1, MTime: root.MTime, CTime: root.CTime}
	return attrOf(a, a.MTime, p.blockSize), err
}

// rootEntry is not cached, since the directory can be switched off.
func (p withPast) rootEntry(out *gofuse.EntryOut) (err error) {
	*out = gofuse.EntryOut{NodeId: pastRoot}
	out.Attr, err = p.rootAttr()
	return err
}

func (p withPast) fill(out *gofuse.EntryOut, t moment, a nilfs.Attr) error {
	attr, err := p.pastAttr(t, a)
	if err != nil {
		return err
	}
	*out = gofuse.EntryOut{NodeId: attr.Ino, Generation: uint64(a.Generation), AttrValid: cacheSeconds, Attr: attr}
	if a.Ino != nilfs.RootIno { // what an age stands for changes
		out.EntryValid = cacheSeconds
	}
	return nil
}

func (p withPast) Lookup(c <-chan struct{}, in *gofuse.InHeader, name string, out *gofuse.EntryOut) gofuse.Status {
	switch {
	case in.NodeId == pastRoot:
		return status(p.lookupMoment(in, name, out))
	case isPast(in.NodeId):
		return p.inPast(in.NodeId, func(t moment, dir nilfs.Ino) (err error) {
			var a nilfs.Attr
			switch {
			case name == ".." && dir == nilfs.RootIno:
				return p.rootEntry(out)
			case name == ".":
				a, err = t.Stat(dir)
			default:
				a, err = t.Lookup(dir, name)
			}
			if err != nil {
				return err
			}
			return p.fill(out, t, a)
		})
	}
	st := p.fileSystem.Lookup(c, in, name, out)
	switch {
	case in.NodeId != gofuse.FUSE_ROOT_ID || name != PastName || !st.Ok() || out.NodeId != 0:
		return st
	case !p.past.Offered():
		return gofuse.ENOENT // which the kernel does not cache
	}
	return status(p.rootEntry(out))
}

func (p withPast) lookupMoment(in *gofuse.InHeader, name string, out *gofuse.EntryOut) error {
	switch {
	case !p.past.Offered():
		return syscall.ENOENT
	case name == ".":
		return p.rootEntry(out)
	case name == "..":
		return p.fillEntry(in, out, func() (nilfs.Attr, error) { return p.tree.Stat(nilfs.RootIno) })
	}
	no, err := p.past.Resolve(name)
	if err != nil {
		return err
	}
	t, err := p.past.at(no)
	if err != nil {
		return stale(err)
	}
	a, err := t.Stat(nilfs.RootIno)
	if err != nil {
		return stale(err)
	}
	return p.fill(out, t, a)
}

func (p withPast) GetAttr(c <-chan struct{}, in *gofuse.GetAttrIn, out *gofuse.AttrOut) gofuse.Status {
	switch {
	case !isPast(in.NodeId):
		return p.fileSystem.GetAttr(c, in, out)
	case in.NodeId == pastRoot:
		attr, err := p.rootAttr()
		*out = gofuse.AttrOut{AttrValid: cacheSeconds, Attr: attr}
		return status(err)
	}
	return p.inPast(in.NodeId, func(t moment, ino nilfs.Ino) error {
		a, err := t.Stat(ino)
		if out.AttrValid = cacheSeconds; err == nil {
			out.Attr, err = p.pastAttr(t, a)
		}
		return err
	})
}

func (p withPast) GetXAttr(c <-chan struct{}, in *gofuse.InHeader, name string, dest []byte) (uint32, gofuse.Status) {
	switch t, ino, err := p.treeOf(in.NodeId); {
	case in.NodeId == pastRoot:
		return 0, gofuse.ENODATA
	case err != nil:
		return 0, status(err)
	case t == nil:
		return p.fileSystem.GetXAttr(c, in, name, dest)
	default:
		return getXAttr(t, ino, name, dest)
	}
}

func (p withPast) ListXAttr(c <-chan struct{}, in *gofuse.InHeader, dest []byte) (uint32, gofuse.Status) {
	switch t, ino, err := p.treeOf(in.NodeId); {
	case in.NodeId == pastRoot:
		return 0, gofuse.OK
	case err != nil:
		return 0, status(err)
	case t == nil:
		return p.fileSystem.ListXAttr(c, in, dest)
	default:
		return listXAttrs(t, ino, in.Uid, dest)
	}
}

// treeOf gives nil for a node of the present, and for pastRoot.
func (p withPast) treeOf(node uint64) (*nilfs.Tree, nilfs.Ino, error) {
	if !isPast(node) || node == pastRoot {
		return nil, 0, nil
	}
	t, ino, err := p.past.of(node)
	return t.Tree, ino, stale(err)
}

func (p withPast) Readlink(c <-chan struct{}, in *gofuse.InHeader) ([]byte, gofuse.Status) {
	if !isPast(in.NodeId) {
		return p.fileSystem.Readlink(c, in)
	}
	var target string
	st := p.inPast(in.NodeId, func(t moment, ino nilfs.Ino) (err error) {
		target, err = t.ReadLink(ino)
		return err
	})
	return []byte(target), st
}

func (p withPast) Open(c <-chan struct{}, in *gofuse.OpenIn, out *gofuse.OpenOut) gofuse.Status {
	switch {
	case !isPast(in.NodeId):
		return p.fileSystem.Open(c, in, out)
	case in.Flags&unix.O_ACCMODE != unix.O_RDONLY:
		return gofuse.EROFS
	}
	*out = gofuse.OpenOut{Fh: newHandle(), OpenFlags: gofuse.FOPEN_KEEP_CACHE}
	return p.inPast(in.NodeId, func(t moment, ino nilfs.Ino) error {
		if err := p.past.keep(out.Fh, t.no); err != nil {
			return err
		}
		_, err := t.Stat(ino)
		if err != nil {
			p.past.release(out.Fh)
		}
		return err
	})
}

func (p withPast) Release(c <-chan struct{}, in *gofuse.ReleaseIn) {
	if isPast(in.NodeId) {
		p.past.release(in.Fh)
	} else {
		p.fileSystem.Release(c, in)
	}
}

func (p withPast) Read(c <-chan struct{}, in *gofuse.ReadIn, buf []byte) (gofuse.ReadResult, gofuse.Status) {
	if !isPast(in.NodeId) {
		return p.fileSystem.Read(c, in, buf)
	}
	n := 0
	st := p.inPast(in.NodeId, func(t moment, ino nilfs.Ino) (err error) {
		if err = p.past.keep(in.Fh, t.no); err == nil {
			n, err = t.ReadAt(ino, buf[:in.Size], int64(in.Offset))
		}
		return err
	})
	return gofuse.ReadResultData(buf[:n]), st
}

func (p withPast) Lseek(c <-chan struct{}, in *gofuse.LseekIn, out *gofuse.LseekOut) gofuse.Status {
	if !isPast(in.NodeId) {
		return p.fileSystem.Lseek(c, in, out)
	}
	return p.inPast(in.NodeId, func(t moment, ino nilfs.Ino) error { return seek(t.Tree, ino, false, in, out) })
}

func (p withPast) Ioctl(c <-chan struct{}, in *gofuse.IoctlIn, arg []byte, result *gofuse.IoctlOut, out []byte) gofuse.Status {
	if isPast(in.NodeId) {
		return gofuse.Status(syscall.ENOTTY)
	}
	return p.fileSystem.Ioctl(c, in, arg, result, out)
}

func (p withPast) OpenDir(c <-chan struct{}, in *gofuse.OpenIn, out *gofuse.OpenOut) gofuse.Status {
	if in.NodeId == pastRoot {
		return gofuse.OK // with no cache
	}
	return p.fileSystem.OpenDir(c, in, out)
}

func (p withPast) ReadDir(c <-chan struct{}, in *gofuse.ReadIn, out *gofuse.DirEntryList) gofuse.Status {
	if !isPast(in.NodeId) {
		return p.fileSystem.ReadDir(c, in, out)
	}
	return p.listPast(in, out.AddDirEntry)
}

// ReadDirPlus lists the names bare, so that the kernel looks up only what is used.
func (p withPast) ReadDirPlus(c <-chan struct{}, in *gofuse.ReadIn, out *gofuse.DirEntryList) gofuse.Status {
	if !isPast(in.NodeId) {
		return p.fileSystem.ReadDirPlus(c, in, out)
	}
	return p.listPast(in, func(e gofuse.DirEntry) bool { return out.AddDirLookupEntry(e) != nil })
}

func (p withPast) listPast(in *gofuse.ReadIn, add func(gofuse.DirEntry) bool) gofuse.Status {
	if in.NodeId == pastRoot {
		return status(p.listMoments(in.Offset, add))
	}
	return p.inPast(in.NodeId, func(t moment, dir nilfs.Ino) error {
		return list(t.Tree, dir, int64(in.Offset), func(e gofuse.DirEntry) bool {
			if e.Ino, _ = pastNode(t.no, nilfs.Ino(e.Ino)); e.Name == ".." && dir == nilfs.RootIno {
				e.Ino = pastRoot
			}
			return add(e)
		})
	})
}

// listMoments puts the two dots at the positions 0 and 1, and each checkpoint at one more than its number.
func (p withPast) listMoments(pos uint64, add func(gofuse.DirEntry) bool) error {
	dots := []gofuse.DirEntry{{Name: ".", Ino: pastRoot, Off: 1}, {Name: "..", Ino: uint64(nilfs.RootIno), Off: 2}}
	for _, e := range dots[min(pos, uint64(len(dots))):] {
		if e.Mode = unix.S_IFDIR; !add(e) {
			return nil
		}
	}
	var last gofuse.DirEntry
	for cp, err := range nilfs.AllCheckpoints(p.volume, nilfs.CheckpointNo(max(pos, 1)-1)) {
		if err != nil {
			return err
		}
		e := gofuse.DirEntry{Name: p.past.Name(cp), Mode: unix.S_IFDIR, Off: uint64(cp.No) + 2}
		if e.Ino, _ = pastNode(cp.No, nilfs.RootIno); last.Name != "" && last.Name != e.Name && !add(last) {
			return nil
		}
		last = e
	}
	if last.Name != "" {
		add(last)
	}
	return nil
}
