package volume

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"sync"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/mounttable"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/kernel"
)

// OpenMount opens the root of a mount of either backend. It fails unless that
// is a mount of image; if image is empty, it finds the image.
func OpenMount(dir, image string) (*Volume, error) {
	root, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	t := &Volume{closers: []io.Closer{root}}
	if err := t.openMount(root, image); err != nil {
		return nil, errors.Join(err, t.Close())
	}
	if t.checkpoint != 0 {
		t.Control, t.writable = oneCheckpoint{t.Control, t.checkpoint}, false
	}
	if !t.writable {
		t.flush, t.hold = nil, nil
	}
	return t, nil
}

func (t *Volume) openMount(root *os.File, image string) error {
	m, err := mountOf(root)
	if err != nil {
		return err
	}
	if m.FSType != "nilfs2" && m.FSType != fuse.FSType {
		return fmt.Errorf("%s is a directory, but not a NILFS2 mount", root.Name())
	}
	var st unix.Stat_t
	if err := unix.Fstat(int(root.Fd()), &st); err != nil {
		return &os.PathError{Op: "stat", Path: root.Name(), Err: err}
	}
	if nilfs.Ino(st.Ino) != nilfs.RootIno {
		return fmt.Errorf("%s is inside a volume, but not its root (the mount is at %s)", root.Name(), m.Mountpoint)
	}
	t.writable = strings.HasPrefix(m.Options, "rw") && strings.HasPrefix(m.VFSOptions, "rw")
	if m.FSType == fuse.FSType {
		return t.openFUSE(root.Name(), image)
	}
	return t.openKernel(root, m, image)
}

// mountOf goes by mount ID, since all mounts of a device share one st_dev.
func mountOf(f *os.File) (*mountinfo.Info, error) {
	fdinfo, err := os.ReadFile(fmt.Sprintf("/proc/self/fdinfo/%d", f.Fd()))
	if err != nil {
		return nil, err
	}
	_, rest, _ := strings.Cut(string(fdinfo), "mnt_id:")
	var id int
	if _, err := fmt.Sscan(rest, &id); err != nil {
		return nil, fmt.Errorf("find the mount of %s: %w", f.Name(), err)
	}
	mounts, err := mounttable.Read()
	if err != nil {
		return nil, err
	}
	for _, m := range mounts {
		if m.ID == id {
			return m, nil
		}
	}
	return nil, fmt.Errorf("%s is not on any mount that is visible here", f.Name())
}

func (t *Volume) openFUSE(dir, image string) error {
	id, err := fuse.Identify(dir)
	if err != nil {
		return err
	}
	if image == "" {
		image = id.Image
	}
	if same, err := id.Serves(image); !same {
		return errors.Join(fmt.Errorf("%s is not a mount of %s", dir, image), err)
	}
	if t.checkpoint = id.Checkpoint; t.checkpoint != 0 {
		// The server knows no more than the image does.
		inner, err := OpenImage(image, false)
		if err != nil {
			return err
		}
		t.Control, t.image, t.closers = inner.Control, inner.image, append(t.closers, inner)
		return nil
	}
	client, err := id.Dial()
	if err != nil {
		return err
	}
	t.Control, t.closers = client, append(t.closers, client)
	t.path = image
	t.flush, t.hold = func() error { return client.FlushMappings(dir) }, client.Hold
	t.findImage(func() (string, error) { return image, nil })
	return nil
}

func (t *Volume) openKernel(root *os.File, m *mountinfo.Info, image string) error {
	dev := unix.Mkdev(uint32(m.Major), uint32(m.Minor))
	if image != "" && !isDevice(image, dev) {
		node, err := deviceNode(m.Source, dev)
		if err != nil {
			return err
		}
		if loop, err := loopStatus(node, dev); !backs(image, loop) {
			return errors.Join(fmt.Errorf("%s is not a mount of %s", root.Name(), image), err)
		}
	}
	for option := range strings.SplitSeq(m.VFSOptions, ",") {
		if number, ok := strings.CutPrefix(option, "cp="); ok {
			no, err := strconv.ParseUint(number, 10, 64)
			if err != nil {
				return fmt.Errorf("the options of %s: %w", root.Name(), err)
			}
			t.checkpoint = nilfs.CheckpointNo(no)
		}
	}
	client, err := kernel.Open(root.Name())
	if err != nil {
		return err
	}
	t.Control, t.closers = client, append(t.closers, client)
	t.device, t.hold = &mountedDevice{m.Source, dev}, t.freezer(client)
	t.flush = func() error { return os.NewSyscallError("syncfs", unix.Syncfs(int(root.Fd()))) }
	t.findImage(func() (string, error) {
		if image != "" {
			return image, nil
		}
		return deviceNode(m.Source, dev)
	})
	return nil
}

// findImage arranges to open the image when it is first needed.
func (t *Volume) findImage(path func() (string, error)) {
	var opened *lockFile
	t.image = sync.OnceValues(func() (*lockFile, error) {
		p, err := path()
		if err == nil {
			opened, err = openLockFile(p)
		}
		return opened, err
	})
	t.closers = append(t.closers, closerFunc(func() error {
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
