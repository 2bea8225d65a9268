package snapshotter

import (
	"context"
	"errors"
	"io/fs"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Share creates the read-only volume v, which shows a snapshot in its own image
// and holds a reference to it. A block volume that is larger than the snapshot's
// disk needs a copy after all. As with pool.Create, the caller sees to it that v is new.
func (s *Snapshotter) Share(ctx context.Context, v pool.Volume, snapshot ids.Key) (pool.Volume, error) {
	source := Source{Snapshot: snapshot}
	if v.Block {
		if size, err := s.diskSize(ctx, snapshot); err != nil {
			return v, err
		} else if size != v.Size {
			return s.Copy(ctx, v, source)
		}
	}
	var r pool.Ref
	v, err := s.pool.Share(v, func(key ids.Key) (_ pool.Ref, err error) {
		r, err = s.addSourceRef(ctx, pool.Ref{Kind: pool.Reader, Key: key}, source)
		return r, err
	})
	if err != nil && r.Checkpoint != 0 {
		err = errors.Join(err, s.release(ctx, r))
	}
	return v, err
}

func (s *Snapshotter) diskSize(ctx context.Context, snapshot ids.Key) (size int64, _ error) {
	r, err := s.pool.Snapshot(snapshot)
	if err != nil {
		return 0, err
	}
	past, err := s.pool.Image(r.Volume).OpenPast(ctx, r.Checkpoint)
	if err != nil {
		return 0, err
	}
	err = past.Do(ctx, func(t *nilfs.Tree) error {
		disk, err := diskIn(t)
		size = disk.Size
		return err
	})
	return size, errors.Join(err, past.Close())
}

// diskIn gives nothing for a block volume that had never been published.
func diskIn(t *nilfs.Tree) (nilfs.Attr, error) {
	a, err := t.Lookup(nilfs.RootIno, mount.DiskFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nilfs.Attr{}, nil
	}
	return a, err
}

// Unshare lets go of what a deleted volume showed, if anything.
func (s *Snapshotter) Unshare(ctx context.Context, volume ids.Key) (err error) {
	for _, r := range s.pool.RefsFor(volume) {
		err = errors.Join(err, s.release(ctx, r))
	}
	return err
}
