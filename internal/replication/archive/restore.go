package archive

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sync/errgroup"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

// Restore makes a new image that has one moment and no other. It appears whole or not at
// all. Progress is given each byte that is read.
func (a *Archive) Restore(ctx context.Context, no nilfs.CheckpointNo, to volume.Image, progress io.Writer) error {
	return to.Assemble(ctx, func(b *volume.Assembly) error { return a.Apply(ctx, no, b, progress) })
}

// Apply adds to an assembly the streams that lead to a moment.
func (a *Archive) Apply(ctx context.Context, no nilfs.CheckpointNo, b *volume.Assembly, progress io.Writer) error {
	i, found := a.head.index(no)
	if !found || a.head.hides(a.head.Points[i]) {
		return fmt.Errorf("cp:%d is %w of the archive: %w", no, when.ErrOutOfRange, nilfs.ErrNoCheckpoint)
	}
	chain, err := a.head.chain(a.head.Points[i])
	if err != nil {
		return err
	}
	return a.apply(ctx, chain, b.Apply, progress)
}

// Replay hands over the streams that lead to the newest moment, less the first few.
func (a *Archive) Replay(ctx context.Context, skip int, to func(context.Context, *stream.Reader) error, progress io.Writer) error {
	if len(a.head.Points) == 0 {
		return fmt.Errorf("the archive has no whole copy: %w", nilfs.ErrNoCheckpoint)
	}
	chain, err := a.head.chain(a.head.Points[len(a.head.Points)-1])
	if err != nil {
		return err
	}
	return a.apply(ctx, chain[skip:], to, progress)
}

// Verify restores every moment, into images in dir that it then checks and removes.
func (a *Archive) Verify(ctx context.Context, dir string, progress io.Writer) error {
	children := map[nilfs.CheckpointNo][]point{}
	for _, p := range a.head.Points {
		if _, err := a.head.chain(p); err != nil {
			return err
		}
		children[p.Base] = append(children[p.Base], p)
	}
	var descend func(p point) []point
	descend = func(p point) []point {
		all := []point{p}
		for _, child := range children[p.Checkpoint] {
			all = append(all, descend(child)...)
		}
		return all
	}
	for _, full := range children[0] {
		b := &volume.Assembly{Image: volume.Image(filepath.Join(dir, "image"))}
		err := a.apply(ctx, descend(full), b.Apply, progress)
		if err == nil {
			err = b.Check(ctx)
		}
		if removeErr := os.Remove(string(b.Image)); err != nil || removeErr != nil {
			return cmp.Or(err, removeErr)
		}
	}
	return nil
}

func (a *Archive) apply(ctx context.Context, points []point, to func(context.Context, *stream.Reader) error, progress io.Writer) error {
	var names []string
	for _, p := range points {
		names = append(names, p.parts()...)
	}
	parts, stop := a.download(ctx, names)
	defer stop()
	in := bufio.NewReaderSize(io.TeeReader(parts, progress), 256<<10)
	for _, p := range points {
		r, err := stream.NewReader(in)
		if err == nil && (r.At.Volume != a.head.Volume || r.At.Checkpoint != p.Checkpoint || r.From.Checkpoint != p.Base) {
			err = damagedf("its stream is of cp:%d", r.At.Checkpoint)
		}
		if err == nil {
			err = to(ctx, r)
		}
		if err != nil {
			return fmt.Errorf("cp:%d: %w", p.Checkpoint, err)
		}
	}
	return nil
}

// download reads some parts ahead. A failure shows where its part would begin.
func (a *Archive) download(ctx context.Context, names []string) (_ io.Reader, stop func()) {
	type result struct {
		data []byte
		err  error
	}
	ctx, cancel := context.WithCancel(ctx)
	r, w := io.Pipe()
	ahead := make(chan chan result, parallelParts)
	var running errgroup.Group
	running.Go(func() error {
		defer close(ahead)
		for i := 0; i < len(names) && ctx.Err() == nil; i++ {
			done := make(chan result, 1)
			ahead <- done
			running.Go(func() error {
				data, err := a.part(ctx, names[i])
				done <- result{data, err}
				return nil
			})
		}
		return nil
	})
	running.Go(func() (err error) {
		for done := range ahead {
			if part := <-done; err == nil && part.err != nil {
				err = part.err
				_ = w.CloseWithError(err) // it never fails
			} else if err == nil {
				_, err = w.Write(part.data)
			}
		}
		return w.CloseWithError(ctx.Err())
	})
	return r, func() {
		cancel()
		_ = r.Close()      // it never fails
		_ = running.Wait() // nor do these
	}
}

func (a *Archive) part(ctx context.Context, name string) ([]byte, error) {
	sealed, _, err := a.store.Get(ctx, name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, damagedf("the object %s is missing, unless its moment has just expired", name)
	} else if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrStore, err)
	}
	return a.sealer.open(name, sealed)
}
