package history

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

// Backup writes one of a volume's snapshots as a stream, and with from only the
// change since another. Both go by the names in the requests that made them.
func (s *Service) Backup(ctx context.Context, key ids.Key, from, at string, w io.Writer) (err error) {
	checkpoint := func(name string) (nilfs.CheckpointNo, error) {
		r, err := s.pool.Snapshot(ids.KeyOf(ids.Snapshot, name, 0))
		if err != nil || r.Volume != key {
			return 0, fmt.Errorf("a snapshot %.80q of this volume %w", name, pool.ErrNotFound)
		}
		return r.Checkpoint, nil
	}
	var source stream.Source
	if from != "" {
		if source.From, err = checkpoint(from); err != nil {
			return fmt.Errorf("%w, so there is nothing to build on: make a full backup, without --from", err)
		}
	}
	no, err := checkpoint(at)
	if err != nil {
		return err
	}
	return s.pool.Image(key).Send(ctx, w, no, source)
}

// Import fills an empty volume from a chain of streams, and gives their number
// and the time of the last. No pod gets the volume meanwhile.
func (s *Service) Import(ctx context.Context, key ids.Key, in io.Reader) (streams int, last time.Time, err error) {
	_, unlock, err := s.lockUnmounted(ctx, key)
	if err != nil {
		return 0, last, err
	}
	defer unlock()
	image := s.pool.Image(key)
	var base nilfs.CheckpointNo
	err = volume.EachStream(bufio.NewReaderSize(in, 256<<10), func(r *stream.Reader) error {
		if streams == 0 && r.Incremental() {
			return fmt.Errorf("%w: the first stream must be a full one", stream.ErrWrongBase)
		}
		no, err := image.Receive(ctx, r, 0, stream.Options{})
		if err != nil {
			return err
		}
		old := base
		base, streams, last = no, streams+1, time.Unix(r.At.Time, 0).UTC()
		return discard(ctx, image, old)
	})
	return streams, last, errors.Join(err, discard(context.WithoutCancel(ctx), image, base))
}

// discard unmarks a link of the chain that has served, and frees what only the
// links so far hold.
func discard(ctx context.Context, image volume.Image, link nilfs.CheckpointNo) error {
	if link == 0 {
		return nil
	}
	t, err := image.OpenInProcess(true)
	if err != nil {
		return err
	}
	if err = t.Mark(ctx, link, false); err == nil {
		_, err = cleaner.Clean(ctx, t, cleaner.Settings{})
	}
	return errors.Join(err, t.Close())
}
