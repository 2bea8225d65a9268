package check

import (
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
)

// Recent checks that mounting a volume would discard nothing. It reads the
// superblocks, the logs since the newer of them and a few blocks of metadata,
// and after a crash the redo log, whatever the volume's size. An error that wraps nilfs.ErrCorrupt means that
// the volume needs Repair.
//
// The kernel makes no such check: where a checkpoint that a superblock vouches
// for is damaged, it goes back to an older one.
func Recent(dev nilfs.Device) error {
	size, err := dev.Size()
	if err != nil {
		return err
	}
	head, err := chain.Find(dev, size)
	if err != nil {
		return err
	}
	if err := head.Loss(); err != nil {
		return err
	}
	if _, _, err := nilfs.PendingRedo(dev); err != nil {
		return err
	}
	v, err := nilfs.Open(withoutRedo{dev}, nilfs.Options{ReadOnly: true})
	if err != nil {
		return err
	}
	defer v.Abort()
	_, err = v.Present().Stat(nilfs.RootIno)
	return err
}
