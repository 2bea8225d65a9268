// Package replica connects streams to images: it sends from a volume that may
// be in use, and receives into a file that may not exist yet.
package replica

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

// maxImage is the largest image that a stream can ask for.
const maxImage = 1 << 50

// Send writes the checkpoint of at as a stream. Of the source, the caller gives
// only From and Plain.
func Send(ctx context.Context, w io.Writer, at *volume.Past, source stream.Source) error {
	if source.From != 0 {
		err := at.Guard(ctx, func() error {
			_, err := at.Pin(source.From)
			return err
		})
		if err != nil {
			return err
		}
	}
	source.Volume, source.At = at.Volume(), at.Checkpoint()
	source.Guard = func(read func() error) error { return at.Guard(ctx, read) }
	return stream.Send(ctx, w, source)
}

// SendImage is Send for a checkpoint of an image, which may be mounted.
func SendImage(ctx context.Context, w io.Writer, image string, at nilfs.CheckpointNo, source stream.Source) error {
	past, err := volume.OpenPast(ctx, image, at)
	if err != nil {
		return err
	}
	return errors.Join(Send(ctx, w, past, source), past.Close())
}

// Each hands over the streams that follow each other on in: at least one.
func Each(in *bufio.Reader, apply func(*stream.Reader) error) error {
	for count := 1; ; count++ {
		r, err := stream.NewReader(in)
		if err == nil {
			err = apply(r)
		}
		if err != nil && count > 1 {
			err = fmt.Errorf("stream %d: %w", count, err)
		}
		if err != nil {
			return err
		}
		if _, err := in.Peek(1); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// Receive applies a stream to an unmounted image. For a full stream it creates
// an absent one, of the given size or else about the source's, and removes that
// again if it fails.
func Receive(ctx context.Context, r *stream.Reader, path string, size int64, o stream.Options) (no nilfs.CheckpointNo, err error) {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return receiveNew(ctx, r, path, size, o)
	}
	image, err := volume.Claim(path, true)
	if err != nil {
		return 0, err
	}
	no, err = r.Apply(ctx, image, o)
	return no, errors.Join(err, image.Close())
}

func receiveNew(ctx context.Context, r *stream.Reader, path string, size int64, o stream.Options) (nilfs.CheckpointNo, error) {
	format := nilfs.FormatOptions{BlockSize: int(min(r.BlockSize, 4096))}
	switch {
	case r.Incremental():
		return 0, fmt.Errorf("%w: it is incremental, and %s does not exist", stream.ErrWrongBase, path)
	case size == 0 && max(r.Size, r.Live) > maxImage:
		return 0, fmt.Errorf("%w: it asks for an image of %d bytes", stream.ErrDamaged, max(r.Size, r.Live))
	case size == 0:
		size = max(r.Size, nilfs.SizeFor(r.Live+r.Live/4, format))
	}
	if _, err := volume.Format(path, size, format); err != nil {
		return 0, err
	}
	no, err := Receive(ctx, r, path, size, o)
	if err != nil {
		return 0, errors.Join(err, os.Remove(path))
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return 0, err
	}
	return no, errors.Join(dir.Sync(), dir.Close())
}
