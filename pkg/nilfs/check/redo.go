package check

import (
	"errors"
	"fmt"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/redo"
)

// withoutRedo hides a device's redo log.
type withoutRedo struct{ nilfs.Device }

// examineRedo counts the changes that only the redo log has, and tries them in
// memory. lost says why they cannot be had.
func examineRedo(dev nilfs.Device) (changes int, lost, err error) {
	if changes, _, err = nilfs.PendingRedo(dev); err == nil && changes > 0 {
		var v *nilfs.Volume
		if v, err = nilfs.Open(dev, nilfs.Options{ReadOnly: true}); err == nil {
			_, err = v.Present().Stat(nilfs.RootIno)
			v.Abort()
		}
	}
	switch {
	case errors.Is(err, nilfs.ErrRedoLost), changes > 0 && errors.Is(err, nilfs.ErrCorrupt):
		return changes, err, nil
	case errors.Is(err, nilfs.ErrCorrupt), errors.Is(err, nilfs.ErrNotNILFS), errors.Is(err, nilfs.ErrNoSpace):
		return changes, nil, nil // that is the image's own trouble
	}
	return changes, nil, err
}

func (c *checker) checkRedo(dev nilfs.Device) error {
	changes, lost, err := examineRedo(dev)
	if lost != nil {
		c.problem(nil, "%v", lost)
	} else if changes > 0 {
		c.note(nil, "the redo log has %d changes after the newest checkpoint, which the next writer brings in", changes)
	}
	return err
}

// replayRedo brings in the redo log if that can be done. A repair would break its tie to the image.
func replayRedo(dev nilfs.Device) (done []Finding, lost, err error) {
	changes, lost, err := examineRedo(dev)
	if err != nil || lost != nil || changes == 0 {
		return nil, lost, err
	}
	v, err := nilfs.Open(dev, nilfs.Options{Manual: true})
	if errors.Is(err, nilfs.ErrNoSpace) {
		v, err = nilfs.Open(dev, nilfs.Options{Manual: true, Grow: true})
	}
	if err == nil {
		err = v.Close()
	}
	if errors.Is(err, nilfs.ErrCorrupt) {
		return nil, err, nil
	}
	return []Finding{{Message: fmt.Sprintf("%d changes were brought in from the redo log", changes)}}, nil, err
}

// dropRedo has a repaired image go on without whatever its redo log has.
func dropRedo(dev nilfs.Device) error {
	redoer, ok := dev.(nilfs.Redoer)
	if !ok {
		return nil
	}
	size, err := dev.Size()
	if err != nil {
		return err
	}
	head, err := chain.Find(dev, size)
	if err != nil {
		return err
	}
	if err := redoer.ExpectRedo(""); err != nil {
		return err
	}
	log, err := redoer.Redo()
	if log == nil {
		return err
	}
	return redo.Finish(log, redo.MountOf(head.Super()))
}
