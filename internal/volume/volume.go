package volume

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
)

// Volume is an open volume in whatever state it is. It is safe for concurrent use.
type Volume struct {
	nilfs.Control
	// Order, if set, speeds up finding a moment for a snapshot. It needs the image's Lock.
	Order *when.Order

	locks      func() (*lockFile, error) // lazy: listing a kernel mount needs no right to its image
	flush      func() error              // hands over the kernel's dirty pages; nil unless mounted read-write
	pause      pauser                    // nil unless mounted read-write
	path       string                    // of the image; a kernel mount may lack it
	device     *mount.Device             // nil unless the kernel has it mounted
	writable   bool
	checkpoint nilfs.CheckpointNo // of a mount that shows only that
	closers    []io.Closer
}

// Open opens what a person has named: a mount point of either backend, or else
// an image, as Image.OpenInProcess does.
func Open(pathOrDir string, write bool) (*Volume, error) {
	info, err := os.Stat(pathOrDir)
	if err != nil {
		return nil, err
	}
	if info.IsDir() {
		return OpenMount(pathOrDir, "")
	}
	return Image(pathOrDir).OpenInProcess(write)
}

// Engine gives the engine that runs the volume in this process, and nil for a mount.
func (v *Volume) Engine() *nilfs.Volume {
	engine, _ := v.Control.(*nilfs.Volume)
	return engine
}

// Close makes an image's changes durable and lets go of it. A mount stays.
func (v *Volume) Close() (err error) {
	for _, c := range slices.Backward(v.closers) {
		err = errors.Join(err, c.Close())
	}
	v.closers = nil
	return err
}

// Sync is Control's Sync, and on a mount includes pages dirtied through mmap.
// A volume that is read-only has nothing to write, and gives its newest checkpoint.
//
// Writing those pages may have to wait for the cleaner, so inside Exclusive
// call v.Control.Sync instead.
func (v *Volume) Sync() (nilfs.CheckpointNo, error) {
	if !v.writable {
		stat, err := v.CheckpointStat()
		return stat.Newest, err
	}
	if v.flush != nil {
		if err := v.flush(); err != nil {
			return 0, err
		}
	}
	return v.Control.Sync()
}

// Writable reports whether the volume can be changed through v.
func (v *Volume) Writable() bool { return v.writable }

func find(c nilfs.Control, no nilfs.CheckpointNo) (nilfs.Checkpoint, error) {
	list, err := c.Checkpoints(no, 1)
	if err != nil {
		return nilfs.Checkpoint{}, err
	}
	if len(list) == 0 || list[0].No != no {
		return nilfs.Checkpoint{}, fmt.Errorf("checkpoint %d: %w", no, nilfs.ErrNoCheckpoint)
	}
	return list[0], nil
}

// Exclusive runs f under the maintenance lock, which is not reentrant.
func (v *Volume) Exclusive(ctx context.Context, f func() error) error {
	unlock, err := v.lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	return f()
}

// Awaited reports, inside Exclusive, whether another change waits for its turn. Readers do not count.
func (v *Volume) Awaited() (bool, error) {
	image, err := v.locks()
	if err != nil {
		return false, err
	}
	return image.barred(queueByte, shared)
}

// SyncAndLock syncs the volume and takes the maintenance lock. The order matters:
// writing the kernel's dirty pages may have to wait for the cleaner.
func (v *Volume) SyncAndLock(ctx context.Context) (unlock func(), _ error) {
	if err := v.refuseFrozen(ctx); err != nil {
		return nil, err
	}
	if _, err := v.Sync(); err != nil {
		return nil, err
	}
	return v.lock(ctx)
}

func (v *Volume) lock(ctx context.Context) (unlock func(), _ error) {
	if !v.writable {
		return nil, nilfs.ErrReadOnly
	}
	// A row of passes must end with ctx even if it never has to wait.
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	locks, err := v.locks()
	if err != nil {
		return nil, err
	}
	// Locks belong to an open file, so goroutines need one each.
	mine, err := locks.reopen(os.O_RDWR)
	if err != nil {
		return nil, err
	}
	unlock = func() { _ = mine.Close() } // nothing was written through it
	if err := mine.enter(ctx, exclusive); err != nil {
		unlock()
		return nil, err
	}
	return unlock, nil
}

// Pin keeps a checkpoint as a Past does, for a reader that notices by itself if it goes even so.
func (v *Volume) Pin(no nilfs.CheckpointNo) (unpin func(), _ error) {
	locks, err := v.locks()
	if err != nil {
		return nil, err
	}
	mine, err := locks.reopen(os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	return mine.pinAll(no)
}

// LiftQuota lets a mount take more than its claim's size, until restore is called.
func (v *Volume) LiftQuota() (restore func() error, _ error) {
	if client, ok := v.Control.(*fuse.Client); ok {
		if restore, err := client.LiftQuota(); !errors.Is(err, errors.ErrUnsupported) {
			return restore, err
		}
	}
	return func() error { return nil }, nil // neither the kernel nor an older server has one
}

// BeginUndo makes Undoing true until the Past is closed.
func (p *Past) BeginUndo() error { return p.reader.locks.set(undoingByte, shared) }

// Undoing reports whether files are being put back that were promised the rest of the volume's credit.
func (v *Volume) Undoing() (bool, error) {
	image, err := v.locks()
	if err != nil {
		return false, err
	}
	return image.held(undoingByte)
}

// Pinned reports whether a Past is reading the checkpoint. Inside Exclusive,
// no new pin appears.
func (v *Volume) Pinned(no nilfs.CheckpointNo) (bool, error) {
	image, err := v.locks()
	if err != nil {
		return false, err
	}
	return image.pinned(no)
}

// Pins lists the checkpoints that are Pinned.
func (v *Volume) Pins() ([]nilfs.CheckpointNo, error) {
	image, err := v.locks()
	if err != nil {
		return nil, err
	}
	return image.pins(maintenanceByte+1, weakPinsByte)
}

// WeakPins lists the checkpoints that someone would like to find later. Deleting one only causes more work.
func (v *Volume) WeakPins() ([]nilfs.CheckpointNo, error) {
	image, err := v.locks()
	if err != nil {
		return nil, err
	}
	return image.weakPins()
}

// DeleteCheckpoints is Control's, except that pinned checkpoints stay too,
// with nilfs.ErrBusy. Call it inside Exclusive, and sync before leaving.
func (v *Volume) DeleteCheckpoints(nos []nilfs.CheckpointNo) error {
	var busy error
	free := make([]nilfs.CheckpointNo, 0, len(nos))
	for _, no := range nos {
		switch pinned, err := v.Pinned(no); {
		case err != nil:
			return err
		case !pinned:
			free = append(free, no)
		case busy == nil:
			busy = fmt.Errorf("checkpoint %d is being read: %w", no, nilfs.ErrBusy)
		}
	}
	if err := v.Control.DeleteCheckpoints(free); err != nil {
		return err
	}
	return busy
}

// OpenPast opens one of the volume's checkpoints, as Image.OpenPast
// does. For 0 it syncs, and opens the present as it then is.
func (v *Volume) OpenPast(ctx context.Context, no nilfs.CheckpointNo) (*Past, error) {
	if v.checkpoint != 0 {
		if no != 0 && no != v.checkpoint {
			return nil, fmt.Errorf("checkpoint %d: %w", no, nilfs.ErrNoCheckpoint)
		}
		no = v.checkpoint
	}
	image, err := v.locks()
	if err != nil {
		return nil, err
	}
	if no == 0 {
		if _, err := v.Sync(); err != nil {
			return nil, err
		}
	}
	return Image(image.path).OpenPast(ctx, no)
}

// Device opens the volume's image for reading its raw blocks.
func (v *Volume) Device() (*nilfs.Image, error) {
	image, err := v.locks()
	if err != nil {
		return nil, err
	}
	return nilfs.OpenImage("/proc/self/fd/"+strconv.Itoa(int(image.file.Fd())), nilfs.ReadBeside)
}

// Image gives the volume's image.
func (v *Volume) Image() (Image, error) {
	image, err := v.locks()
	if err != nil {
		return "", err
	}
	return Image(image.path), nil
}

// Whole reports whether the volume shows all its history, and not one checkpoint alone.
func (v *Volume) Whole() bool { return v.checkpoint == 0 }
