package volume

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/nilfs-csi/nilfs-csi/internal/volume/export"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

// maxImage is the largest image that a stream can ask for.
const maxImage = 1 << 50

// Send writes the checkpoint as a stream. Of the source, the caller gives
// only From, Plain and Damaged.
func (p *Past) Send(ctx context.Context, w io.Writer, source stream.Source) error {
	if source.From != 0 {
		err := p.Guard(ctx, func() error {
			_, err := p.Pin(source.From)
			return err
		})
		if err != nil {
			return err
		}
	}
	source.Volume, source.At = p.Volume(), p.Checkpoint()
	source.Guard = func(read func() error) error { return p.Guard(ctx, read) }
	return export.NameDamage(ctx, p, stream.Send(ctx, w, source))
}

// Send is Past.Send for a checkpoint of the image, which may be mounted.
func (i Image) Send(ctx context.Context, w io.Writer, at nilfs.CheckpointNo, source stream.Source) error {
	past, err := i.OpenPast(ctx, at)
	if err != nil {
		return err
	}
	return errors.Join(past.Send(ctx, w, source), past.Close())
}

// EachStream hands over the streams that follow each other on in: at least one.
func EachStream(in *bufio.Reader, apply func(*stream.Reader) error) error {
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
func (i Image) Receive(ctx context.Context, r *stream.Reader, size int64, o stream.Options) (no nilfs.CheckpointNo, err error) {
	if _, err := os.Lstat(string(i)); errors.Is(err, fs.ErrNotExist) {
		return i.receiveNew(ctx, r, size, o)
	}
	image, err := i.OpenDevice(true)
	if err != nil {
		return 0, err
	}
	no, err = r.Apply(ctx, image, o)
	return no, errors.Join(err, image.Close())
}

func formatToReceive(h stream.Header) nilfs.FormatOptions {
	return nilfs.FormatOptions{BlockSize: int(min(h.BlockSize, 4096))}
}

func sizeToReceive(h stream.Header) int64 {
	return max(h.Size, nilfs.SizeFor(min(h.Live+h.Live/4, maxImage), formatToReceive(h)))
}

func (i Image) receiveNew(ctx context.Context, r *stream.Reader, size int64, o stream.Options) (nilfs.CheckpointNo, error) {
	path := string(i)
	switch {
	case r.Incremental():
		return 0, fmt.Errorf("%w: it is incremental, and %s does not exist", stream.ErrWrongBase, path)
	case size == 0 && max(r.Size, r.Live) > maxImage:
		return 0, fmt.Errorf("%w: it asks for an image of %d bytes", stream.ErrDamaged, max(r.Size, r.Live))
	case size == 0:
		size = sizeToReceive(r.Header)
	}
	if _, err := i.Format(size, formatToReceive(r.Header)); err != nil {
		return 0, err
	}
	no, err := i.Receive(ctx, r, size, o)
	if err != nil {
		return 0, errors.Join(err, os.Remove(path))
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return 0, err
	}
	return no, errors.Join(dir.Sync(), dir.Close())
}
