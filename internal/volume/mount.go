package volume

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/kernel"
)

// OpenMount opens the root of a mount of either backend. It fails unless that
// is a mount of image; if image is empty, it finds the image.
func OpenMount(dir string, image Image) (*Volume, error) {
	root, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	v := &Volume{closers: []io.Closer{root}}
	if err := v.openMount(root, string(image)); err != nil {
		return nil, errors.Join(err, v.Close())
	}
	if v.checkpoint != 0 {
		v.Control, v.writable = oneCheckpoint{v.Control, v.checkpoint}, false
	}
	if !v.writable {
		v.flush, v.pause = nil, nil
	}
	return v, nil
}

func (v *Volume) openMount(root *os.File, image string) error {
	m, err := mount.Containing(root)
	if err != nil {
		return err
	}
	if !m.IsVolume() {
		return fmt.Errorf("%s is a directory, but not a NILFS2 mount", root.Name())
	}
	var st unix.Stat_t
	if err := unix.Fstat(int(root.Fd()), &st); err != nil {
		return &os.PathError{Op: "stat", Path: root.Name(), Err: err}
	}
	if nilfs.Ino(st.Ino) != nilfs.RootIno {
		return fmt.Errorf("%s is inside a volume, but not its root (the mount is at %s)", root.Name(), m.Path)
	}
	if image != "" {
		if serves, err := m.Serves(image); !serves {
			return errors.Join(fmt.Errorf("%s is not a mount of %s", root.Name(), image), err)
		}
	}
	v.writable = m.Writable()
	if m.Backend() == mount.FUSE {
		return v.openFUSE(root.Name(), image)
	}
	return v.openKernel(root, m, image)
}

func (v *Volume) openFUSE(dir, image string) error {
	id, err := fuse.Identify(dir)
	if err != nil {
		return err
	}
	if image == "" {
		image = id.Image
	}
	// Locks on a file that has since taken the image's name would keep nobody out.
	if same, err := id.Serves(image); !same {
		return errors.Join(fmt.Errorf("%s is not a mount of %s", dir, image), err)
	}
	if v.checkpoint = id.Checkpoint; v.checkpoint != 0 {
		// The server knows no more than the image does.
		inner, err := Image(image).OpenInProcess(false)
		if err != nil {
			return err
		}
		v.Control, v.locks, v.closers = inner.Control, inner.locks, append(v.closers, inner)
		return nil
	}
	client, err := id.Dial()
	if err != nil {
		return err
	}
	v.Control, v.closers = client, append(v.closers, client)
	v.path = image
	v.flush, v.pause = func() error { return client.FlushMappings(dir) }, client.Hold
	v.findImage(func() (string, error) { return image, nil })
	return nil
}

func (v *Volume) openKernel(root *os.File, m mount.Entry, image string) error {
	client, err := kernel.Open(root.Name())
	if err != nil {
		return err
	}
	device := m.Device()
	v.Control, v.closers = client, append(v.closers, client)
	v.path, v.checkpoint, v.device, v.pause = image, m.Checkpoint(), &device, v.freezer(client)
	v.flush = func() error { return os.NewSyscallError("syncfs", unix.Syncfs(int(root.Fd()))) }
	v.findImage(func() (string, error) {
		if image != "" {
			return image, nil
		}
		return device.Path()
	})
	return nil
}

// Probe reads the counters of a mount. It is far cheaper to open than a Volume,
// since it does not make sure which image is behind the mount. A probe of a
// kernel mount keeps that busy until it is closed; one of a FUSE mount does not.
type Probe interface {
	nilfs.Control
	io.Closer
}

// OpenProbe opens a probe of the mount at dir.
func OpenProbe(dir string) (Probe, mount.Backend, error) {
	k, err := kernel.Open(dir)
	if !errors.Is(err, nilfs.ErrNotNILFS) {
		return k, mount.Kernel, err
	}
	id, err := fuse.Identify(dir)
	if err != nil {
		return nil, mount.FUSE, err
	}
	client, err := id.Dial()
	return client, mount.FUSE, err
}

// findImage arranges to open the image when it is first needed.
func (v *Volume) findImage(path func() (string, error)) {
	var opened *lockFile
	v.locks = sync.OnceValues(func() (*lockFile, error) {
		p, err := path()
		if err == nil {
			opened, err = openLockFile(p)
		}
		return opened, err
	})
	v.closers = append(v.closers, closerFunc(func() error {
		if opened == nil {
			return nil
		}
		return opened.Close()
	}))
}

type closerFunc func() error

func (f closerFunc) Close() error { return f() }

// oneCheckpoint is the Control of a mount of a checkpoint, which reveals no other.
type oneCheckpoint struct {
	nilfs.Control
	no nilfs.CheckpointNo
}

func (c oneCheckpoint) CheckpointStat() (nilfs.CheckpointStat, error) {
	snapshots, err := c.Snapshots(0, 1)
	return nilfs.CheckpointStat{Newest: c.no, Checkpoints: 1, Snapshots: uint64(len(snapshots))}, err
}

func (c oneCheckpoint) Checkpoints(from nilfs.CheckpointNo, limit int) ([]nilfs.Checkpoint, error) {
	if from > c.no || limit < 1 {
		return nil, nil
	}
	cp, err := find(c.Control, c.no)
	if err != nil {
		return nil, err
	}
	return []nilfs.Checkpoint{cp}, nil
}

func (c oneCheckpoint) Snapshots(from nilfs.CheckpointNo, limit int) ([]nilfs.Checkpoint, error) {
	list, err := c.Checkpoints(from, limit)
	if len(list) == 0 || !list[0].Snapshot {
		return nil, err
	}
	return list, nil
}
