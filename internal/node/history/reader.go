package history

import (
	"context"
	"errors"
	"io"
	"iter"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/export"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
)

// Reader answers for one image, in a pool or not, which it opens for each question.
// Unless the question needs the present, it may leave out what cannot be synced.
type Reader func(ctx context.Context, needPresent bool) (*volume.Past, error)

// ReaderOf is for an image that no driver looks after.
func ReaderOf(image volume.Image) Reader {
	return func(ctx context.Context, needPresent bool) (*volume.Past, error) {
		if err := image.Sync(); err != nil && needPresent {
			return nil, err
		}
		return image.OpenPast(ctx, 0)
	}
}

// Resolve finds the checkpoint that a moment stands for, and keeps that within reach.
func (open Reader) Resolve(ctx context.Context, at when.When) (r kubectlapi.Resolved, err error) {
	now := time.Now().UTC()
	err = open.read(ctx, at.IsPresent(), func(past *volume.Past) error {
		return past.Guard(ctx, func() error {
			a, err := at.Resolve(past.History(), now)
			if r.Point, r.Distance = kubectlapi.PointOf(a.Checkpoint), a.Distance; err == nil {
				keepListed(ctx, past, a.No)
			}
			return err
		})
	})
	return r, err
}

// keepListed is no Hold, since whoever may view a namespace can ask.
func keepListed(ctx context.Context, past *volume.Past, nos ...nilfs.CheckpointNo) {
	if err := past.KeepListed(ctx, nos); err != nil {
		klog.V(2).InfoS("Cannot keep listed checkpoints", "err", err)
	}
}

// Diff yields what differs between two moments, by path.
func (open Reader) Diff(ctx context.Context, from, at when.When, yield func(diff.Entry) error) error {
	now := time.Now().UTC()
	var entries iter.Seq2[diff.Entry, error]
	err := open.read(ctx, from.IsPresent() || at.IsPresent(), func(past *volume.Past) error {
		err := past.Guard(ctx, func() (err error) {
			from, err = from.OrCreation(past.Volume(), now)
			return err
		})
		if err != nil {
			return err
		}
		before, err := recall(ctx, past, from, now)
		if err != nil {
			return err
		}
		after, err := recall(ctx, past, at, now)
		if err != nil {
			return err
		}
		entries, err = diff.Entries(ctx, before.Tree(), after.Tree(), past.Guard)
		return err
	})
	if err != nil {
		return err
	}
	for e, err := range entries {
		if err == nil {
			err = yield(e)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Export writes a tar archive of a path at some moment. Its names lead from the
// volume's root, and sockets are left out. If the moment or the path is at
// fault, nothing is written.
func (open Reader) Export(ctx context.Context, at when.When, path string, w io.Writer) error {
	now := time.Now().UTC()
	return open.read(ctx, at.IsPresent(), func(past *volume.Past) error {
		src, err := recall(ctx, past, at, now)
		if err != nil {
			return err
		}
		return export.Tar(ctx, w, src, export.Options{Paths: []string{path}})
	})
}

func recall(ctx context.Context, past *volume.Past, at when.When, now time.Time) (volume.Recollection, error) {
	r, err := past.Recall(ctx, at, now)
	if r.Unheld != nil {
		klog.ErrorS(r.Unheld, "Cannot hold a checkpoint that is being read", "checkpoint", r.No)
	}
	return r, err
}

func (open Reader) read(ctx context.Context, needPresent bool, f func(*volume.Past) error) error {
	past, err := open(ctx, needPresent)
	if err != nil {
		return err
	}
	return errors.Join(f(past), past.Close())
}
