package snapshotter

import (
	"bufio"
	"context"
	"errors"
	"io"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

// ErrTooSmall means that a source holds more than its copy has room for.
var ErrTooSmall = errors.New("the source's files do not fit: ask for a larger volume")

// Sender writes a full stream, and stops when its context ends.
type Sender func(context.Context, io.Writer) error

// Receive creates the volume v from a stream. The volume exists only once it is
// whole. As with pool.Create, the caller sees to it that v is new.
func (s *Snapshotter) Receive(ctx context.Context, v pool.Volume, send Sender) (pool.Volume, error) {
	return s.pool.Create(v, func(_ ids.Key, image volume.Image) error { return fill(ctx, image, send) })
}

// send writes the checkpoint that a reference holds.
func (s *Snapshotter) send(ctx context.Context, w io.Writer, r pool.Ref, source stream.Source) error {
	return s.pool.Image(r.Volume).Send(ctx, w, r.Checkpoint, source)
}

// fill puts one checkpoint into a freshly formatted image, and leaves no other
// state in it.
func fill(ctx context.Context, image volume.Image, send Sender) error {
	in, out := io.Pipe()
	sending, stop := context.WithCancel(ctx)
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		out.CloseWithError(send(sending, out))
	}()
	defer func() {
		stop()
		in.CloseWithError(context.Canceled)
		<-sent
	}()
	r, err := stream.NewReader(bufio.NewReaderSize(in, 256<<10))
	if err != nil {
		return err
	}
	no, err := image.Receive(ctx, r, 0, stream.Options{Unmarked: true})
	if volume.OutOfRoom(err) {
		return ErrTooSmall
	} else if err != nil {
		return err
	}
	// The sender ends, and lets go of its source, before anyone hears of success.
	if _, err := io.Copy(io.Discard, in); err != nil {
		return err
	}
	t, err := image.OpenInProcess(true)
	if err != nil {
		return err
	}
	return errors.Join(t.Control.DeleteCheckpoints([]nilfs.CheckpointNo{no - 1}), t.Close())
}
