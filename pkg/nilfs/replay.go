package nilfs

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/redo"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// backlog is what a redo log has beyond an image's newest checkpoint.
type backlog struct {
	log     Device // nil if there is none
	header  redo.Header
	records redo.Records
}

func findBacklog(dev Device, head *chain.Head) (b backlog, err error) {
	redoer, ok := dev.(Redoer)
	if !ok {
		return b, nil
	}
	if err = b.read(redoer, head); errors.Is(err, ErrCorrupt) {
		err = fmt.Errorf("%w: %w", ErrRedoLost, err)
	}
	return b, err
}

func (b *backlog) read(dev Redoer, head *chain.Head) (err error) {
	mount := redo.MountOf(head.Super())
	expected := !head.Clean() && dev.ExpectedRedo() == mount.String()
	if b.log, err = dev.Redo(); err != nil {
		return err
	}
	if b.log != nil {
		b.header, err = redo.ReadHeader(b.log)
	}
	switch {
	case errors.Is(err, ErrCorrupt) && head.Clean():
		return nil
	case err != nil:
		return err
	case expected && b.header.Mount != mount:
		return ondisk.Corruptf("the image was not unmounted, and its redo log is missing")
	case !b.header.Open(), b.header.Mount.UUID != mount.UUID:
		return nil
	}
	size, err := b.log.Size()
	if err != nil {
		return err
	}
	all, err := redo.Read(b.log, size, b.header)
	switch {
	case err != nil:
		return err
	case b.header.Mount != mount && all.Len() > 0:
		return ondisk.Corruptf("the image was written without its redo log after a crash, or is an older copy")
	}
	b.records, err = all.After(head.Checkpoint)
	return err
}

// PendingRedo counts the changes that only a device's redo log has. It reports
// whether the device has to be opened for writing, and closed, before a program
// that knows no redo log may write it.
func PendingRedo(dev Device) (changes int, unfinished bool, _ error) {
	if _, ok := dev.(Redoer); !ok {
		return 0, false, nil
	}
	size, err := dev.Size()
	if err != nil {
		return 0, false, err
	}
	head, err := chain.Find(dev, size)
	if err != nil {
		return 0, false, err
	}
	b, err := findBacklog(dev, head)
	return b.records.Len(), b.header.Open(), err
}

// replayRedo repeats the changes, each at its own time and in its own checkpoint.
// A crash meanwhile thus leaves the image tied to the log as before.
func (v *Volume) replayRedo(records redo.Records) error {
	if records.Len() == 0 {
		return nil
	}
	clock, generation := v.opts.Now, v.generation
	var at time.Time
	v.opts.Now, v.replaying = func() time.Time { return at }, true
	defer func() {
		v.opts.Now, v.replaying, v.generation = clock, false, generation
		v.present.ifile.cursor = uint64(ondisk.FirstUserIno)
	}()
	err := records.Each(func(c *redo.Change) error {
		if at.IsZero() {
			at = c.Time
		}
		for v.nextCheckpoint() < c.Checkpoint {
			v.edits++
			if err := v.commit(); err != nil {
				return err
			}
		}
		at = c.Time
		v.mu.Unlock() // nobody else has the volume yet
		defer v.mu.Lock()
		return v.present.repeat(c)
	})
	if err != nil {
		return err
	}
	v.edits++
	return inOrder(v.commit, func() error { return v.updateSuperblock(true) }, func() error { return v.queue.Sync(v.queue.Last()) })
}

func (t *Tree) repeat(c *redo.Change) (err error) {
	switch c.Kind {
	case redo.Write:
		_, err = t.WriteAt(c.Ino, c.Data, c.Offset)
	case redo.PunchHole:
		err = t.PunchHole(c.Ino, c.Offset, c.Size)
	case redo.SetAttr:
		change := AttrChange{Perm: &c.Mode, UID: &c.UID, GID: &c.GID, Flags: &c.Flags, MTime: &c.MTime, CTime: &c.CTime}
		if c.Mode.Type() == ondisk.ModeRegular {
			change.Size = &c.Size
		}
		_, err = t.SetAttr(c.Ino, change)
	case redo.Create:
		err = t.withNumber(c, func() (a Attr, _ error) {
			n := NewFile{Mode: c.Mode, UID: c.UID, GID: c.GID, Device: c.Device, Target: string(c.Data)}
			if c.Name == "" {
				return t.CreateUnnamed(c.Dir, n)
			}
			return t.Create(c.Dir, c.Name, n)
		})
	case redo.Whiteout:
		err = t.withNumber(c, func() (a Attr, _ error) {
			if err := t.RenameLeavingWhiteout(c.Dir, c.Name, c.NewDir, c.NewName, true, c.UID, c.GID); err != nil {
				return a, err
			}
			return t.Lookup(c.Dir, c.Name)
		})
	case redo.Exchange:
		err = t.Exchange(c.Dir, c.Name, c.NewDir, c.NewName)
	case redo.Link:
		_, err = t.LinkHeld(c.Dir, c.Name, c.Ino)
	case redo.Unlink, redo.Rmdir:
		err = t.remove(c.Dir, c.Name, c.Kind == redo.Rmdir)
	case redo.Rename:
		err = t.Rename(c.Dir, c.Name, c.NewDir, c.NewName, true)
	case redo.MakeStore:
		err = t.change(growing, RootIno, t.get, func(*file) error { return t.repeatMakeStore([3]Ino{c.Dir, c.Ino, c.NewDir}) })
	case redo.SetXAttr:
		err = t.SetXAttr(c.Ino, c.Name, string(c.Data))
	case redo.RemoveXAttr:
		err = t.RemoveXAttr(c.Ino, c.Name)
	case redo.SetATime:
		err = t.SetATime(c.Ino, c.MTime)
	case redo.Delete:
		err = t.change(freeing, c.Ino, t.get, func(f *file) error {
			if f.Links > 0 {
				return syscall.EBUSY
			}
			return t.delete(f)
		})
	default:
		err = syscall.EINVAL
	}
	if refusal, ok := err.(syscall.Errno); ok && refusal != syscall.ENOSPC { //nolint:errorlint // a wrapped one is the device's
		return fmt.Errorf("%w: %w", ErrRedoLost, ondisk.Corruptf("it does not fit the image: %v", refusal))
	}
	return err
}

func (t *Tree) repeatMakeStore(numbers [3]Ino) error {
	place, err := t.findStore()
	switch {
	case err != nil:
		return err
	case place.dir != 0 || slices.Min(numbers[:]) < ondisk.FirstUserIno || slices.Max(numbers[:]) > maxEditedIno:
		return syscall.EINVAL
	}
	return t.makeStore(numbers)
}

// withNumber gives the file that create makes the number by which later records, and the kernel, know it.
func (t *Tree) withNumber(c *redo.Change, create func() (Attr, error)) error {
	if c.Ino < ondisk.FirstUserIno || c.Ino > maxEditedIno {
		return syscall.EINVAL
	}
	t.ifile.cursor, t.v.generation = uint64(c.Ino), c.Generation-1
	a, err := create()
	if err == nil && a.Ino != c.Ino {
		return syscall.EEXIST
	}
	return err
}
