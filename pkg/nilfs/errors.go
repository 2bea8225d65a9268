package nilfs

import (
	"errors"
	"io/fs"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Errors to match with errors.Is. File operations fail with the
// syscall.Errno that POSIX gives, such as ENOENT or ENOTEMPTY.
var (
	// ErrNotNILFS means that neither superblock has the magic number.
	ErrNotNILFS = ondisk.ErrNoMagic
	// ErrCorrupt means that the bytes on the device break the format.
	ErrCorrupt = ondisk.ErrCorrupt
	// ErrUnsupported means that the device uses a feature newer than this code.
	ErrUnsupported = chain.ErrUnsupported
	// ErrLocked means that the image is mounted or open for writing elsewhere.
	ErrLocked = errors.New("in use: it is mounted or open for writing elsewhere")
	// ErrNotBlank means that Format found data that it will not overwrite.
	ErrNotBlank = errors.New("not blank")
	// ErrRedoLost means that the redo log is missing, damaged or not the image's own,
	// so that synced changes may be lost. It comes together with ErrCorrupt.
	ErrRedoLost = errors.New("changes after the newest checkpoint may be lost")
	// ErrPanicked means that the volume has stopped because an operation panicked.
	ErrPanicked = errors.New("an operation panicked")
	// ErrNoCheckpoint means that a checkpoint never existed or is deleted.
	ErrNoCheckpoint = errors.New("no such checkpoint")
	// ErrBusy means that a checkpoint is a snapshot, the newest one or being
	// read, or that a segment is still needed.
	ErrBusy error = syscall.EBUSY
	// ErrNoSpace means that too few segments are clean.
	ErrNoSpace error = syscall.ENOSPC
	// ErrReadOnly means that the volume was opened or mounted read-only.
	ErrReadOnly error = syscall.EROFS
	// ErrClosed means that the volume or tree was closed.
	ErrClosed = fs.ErrClosed
)

func isMissing(err error) bool { return errors.Is(err, ErrNoCheckpoint) }

// inOrder runs steps until one fails.
func inOrder(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}
