package volume

import (
	"context"
	"crypto/rand"
	"errors"
	"os"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Detach turns a block-for-block copy of another image into a volume of its own, of at least
// size bytes, whose only state is that of one checkpoint. The copy may be of a mounted image, as
// of one instant. Its clean segments become holes. After a failure or a crash it is of no use.
func (i Image) Detach(ctx context.Context, no nilfs.CheckpointNo, size int64) error {
	v, err := i.OpenEngine(nilfs.Options{Manual: true})
	if err != nil {
		return err
	}
	if err := errors.Join(v.keepOnly(ctx, no, size), v.Close()); err != nil {
		return err
	}
	return i.renewUUID()
}

func (v *Volume) keepOnly(ctx context.Context, no nilfs.CheckpointNo, size int64) error {
	if err := v.Grow(ctx, size, func(f *os.File, _, to int64) error { return f.Truncate(to) }); err != nil {
		return err
	}
	before, err := v.Engine().Rollback(no)
	if err != nil {
		return err
	}
	if err := v.dropBefore(before + 1); err != nil {
		return err
	}
	return v.Engine().Trim()
}

// dropBefore deletes all checkpoints before one, and leaves no snapshot.
func (v *Volume) dropBefore(first nilfs.CheckpointNo) error {
	list, err := List(v)
	if err != nil {
		return err
	}
	var older []nilfs.CheckpointNo
	for _, cp := range list {
		if cp.Snapshot {
			if err := v.SetSnapshot(cp.No, false); err != nil {
				return err
			}
		}
		if cp.No < first {
			older = append(older, cp.No)
		}
	}
	if err := v.Control.DeleteCheckpoints(older); err != nil {
		return err
	}
	return v.Settle()
}

// renewUUID needs an image that was closed cleanly. Streams name a checkpoint by its volume's
// UUID and its number, so two volumes with one UUID could be taken for each other.
func (i Image) renewUUID() error {
	var id [16]byte
	rand.Read(id[:])
	id[6], id[8] = id[6]&0x0f|0x40, id[8]&0x3f|0x80
	return i.SetUUID(id)
}

// SetUUID needs an image that was closed cleanly, and that nothing else has open.
func (i Image) SetUUID(id [16]byte) error {
	sb, size, err := i.Superblock()
	if err != nil {
		return err
	}
	sb.UUID = id
	f, err := os.OpenFile(string(i), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, first := f.WriteAt(sb.Encode(), ondisk.SuperblockOffset)
	_, second := f.WriteAt(sb.Encode(), ondisk.SecondSuperblockOffset(size))
	return errors.Join(first, second, f.Sync(), f.Close())
}
