package fuse

import gofuse "github.com/hanwen/go-fuse/v2/fuse"

// guarded runs each request that reads a checkpoint inside Options.Guard. The
// mount is read-only, so the kernel sends none that write.
type guarded struct {
	*fileSystem
	guard func(func() error) error
}

func (g guarded) run(request func() gofuse.Status) (st gofuse.Status) {
	if err := g.guard(func() error { st = request(); return nil }); err != nil {
		return status(err)
	}
	return st
}

func (g guarded) Lookup(c <-chan struct{}, in *gofuse.InHeader, name string, out *gofuse.EntryOut) gofuse.Status {
	return g.run(func() gofuse.Status { return g.fileSystem.Lookup(c, in, name, out) })
}

func (g guarded) GetAttr(c <-chan struct{}, in *gofuse.GetAttrIn, out *gofuse.AttrOut) gofuse.Status {
	return g.run(func() gofuse.Status { return g.fileSystem.GetAttr(c, in, out) })
}

func (g guarded) Readlink(c <-chan struct{}, in *gofuse.InHeader) (target []byte, _ gofuse.Status) {
	st := g.run(func() (st gofuse.Status) { target, st = g.fileSystem.Readlink(c, in); return st })
	return target, st
}

func (g guarded) GetXAttr(c <-chan struct{}, in *gofuse.InHeader, name string, dest []byte) (size uint32, _ gofuse.Status) {
	st := g.run(func() (st gofuse.Status) { size, st = g.fileSystem.GetXAttr(c, in, name, dest); return st })
	return size, st
}

func (g guarded) ListXAttr(c <-chan struct{}, in *gofuse.InHeader, dest []byte) (size uint32, _ gofuse.Status) {
	st := g.run(func() (st gofuse.Status) { size, st = g.fileSystem.ListXAttr(c, in, dest); return st })
	return size, st
}

func (g guarded) Read(c <-chan struct{}, in *gofuse.ReadIn, buf []byte) (data gofuse.ReadResult, _ gofuse.Status) {
	st := g.run(func() (st gofuse.Status) { data, st = g.fileSystem.Read(c, in, buf); return st })
	return data, st
}

func (g guarded) Lseek(c <-chan struct{}, in *gofuse.LseekIn, out *gofuse.LseekOut) gofuse.Status {
	return g.run(func() gofuse.Status { return g.fileSystem.Lseek(c, in, out) })
}

func (g guarded) ReadDir(c <-chan struct{}, in *gofuse.ReadIn, out *gofuse.DirEntryList) gofuse.Status {
	return g.run(func() gofuse.Status { return g.fileSystem.ReadDir(c, in, out) })
}

func (g guarded) ReadDirPlus(c <-chan struct{}, in *gofuse.ReadIn, out *gofuse.DirEntryList) gofuse.Status {
	return g.run(func() gofuse.Status { return g.fileSystem.ReadDirPlus(c, in, out) })
}

func (g guarded) StatFs(c <-chan struct{}, in *gofuse.InHeader, out *gofuse.StatfsOut) gofuse.Status {
	return g.run(func() gofuse.Status { return g.fileSystem.StatFs(c, in, out) })
}

func (g guarded) Ioctl(c <-chan struct{}, in *gofuse.IoctlIn, arg []byte, result *gofuse.IoctlOut, out []byte) gofuse.Status {
	request := func() gofuse.Status { return g.fileSystem.Ioctl(c, in, arg, result, out) }
	if in.Cmd == ioctlIdentify { // reads nothing, and its caller may be what the guard waits for
		return request()
	}
	return g.run(request)
}

// There is nothing to sync in a checkpoint.
func (guarded) Fsync(<-chan struct{}, *gofuse.FsyncIn) gofuse.Status    { return gofuse.OK }
func (guarded) FsyncDir(<-chan struct{}, *gofuse.FsyncIn) gofuse.Status { return gofuse.OK }
