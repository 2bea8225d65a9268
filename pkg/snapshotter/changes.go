package snapshotter

import (
	"context"
	"errors"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Changes yields in order, at most limit at a time, the ranges in which a block
// volume's snapshot may differ from an earlier one, or where it has data if base
// is zero. It leaves out those that end at or before from, and reads no data.
func (s *Snapshotter) Changes(ctx context.Context, base, at pool.Ref, from int64, limit int, yield func([]nilfs.Range) error) (err error) {
	past, err := s.pool.Image(at.Volume).OpenPast(ctx, at.Checkpoint)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, past.Close()) }()
	var old *nilfs.Tree
	var before, after nilfs.Attr
	err = past.Do(ctx, func(t *nilfs.Tree) (err error) {
		if after, err = diskIn(t); err != nil || base.Checkpoint == 0 {
			return err
		}
		if old, err = past.Pin(base.Checkpoint); err == nil {
			before, err = diskIn(old)
		}
		return err
	})
	if err != nil {
		return err
	}
	// A rollback may have shortened the file, or taken it back to before it was made.
	common := min(after.Size, at.Size)
	if before.Ino == 0 {
		old = nil
	} else if before.Ino != after.Ino {
		common = 0
	}
	for from < common {
		var list []nilfs.Range
		if err := past.Do(ctx, func(t *nilfs.Tree) (err error) {
			list, err = t.ChangedRanges(old, after.Ino, from, limit)
			return err
		}); err != nil {
			return err
		}
		last := len(list) < limit
		if list = slices.DeleteFunc(list, func(r nilfs.Range) bool { return r.Start >= common }); len(list) == 0 {
			break
		}
		from = min(list[len(list)-1].End, common)
		list[len(list)-1].End = from
		if err := yield(list); err != nil {
			return err
		}
		if last {
			break
		}
	}
	if rest := (nilfs.Range{Start: max(from, common), End: min(max(before.Size, after.Size), at.Size)}); rest.Start < rest.End {
		return yield([]nilfs.Range{rest})
	}
	return nil
}
