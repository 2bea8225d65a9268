package pool

import (
	"context"
	"errors"
	"fmt"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

// ErrShared means that a volume has no image of its own to change.
var ErrShared = errors.New("is a read-only restore that shows its snapshot in place: it has no history, and can only be read or cloned")

// CheckOwnImage fails with ErrShared if the volume's image, and so its past, is another's.
func (v Volume) CheckOwnImage() error {
	if v.Shared() {
		return fmt.Errorf("volume %s %w", v.Key, ErrShared)
	}
	return nil
}

// OpenVolume opens a volume for changing it, deleted or not and mounted or not.
// An image that is too full to open grows at the pool's expense.
func (p *Pool) OpenVolume(ctx context.Context, key ids.Key) (*volume.Volume, error) {
	e, err := p.usable(key)
	if err != nil {
		return nil, err
	}
	if err := e.CheckOwnImage(); err != nil {
		return nil, err
	}
	if e.standby {
		return p.Image(key).OpenReplica()
	}
	v, err := p.Image(key).OpenGrowing(ctx, p.Budget(e.Volume))
	if err != nil {
		return nil, err
	}
	v.Order = &e.order
	return v, nil
}

// FlushDisk is Image.FlushDisk for a block volume, and does nothing to any other.
func (p *Pool) FlushDisk(v Volume) error {
	if !v.Block {
		return nil
	}
	return p.Image(v.Key).FlushDisk()
}

// FitDisk gives a block volume's disk the size in its record, and does nothing to any other.
func (p *Pool) FitDisk(v Volume) error {
	if !v.Block {
		return nil
	}
	err := p.Image(v.Key).FitDisk(v.Size)
	if errors.Is(err, volume.ErrWrongDisk) {
		return fmt.Errorf("block volume %s %w", v.Key, err)
	}
	return err
}
