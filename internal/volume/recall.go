package volume

import (
	"context"
	"errors"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Recollection is a moment that a person has asked for, open for reading.
type Recollection struct {
	when.Answer
	// Unheld says why the checkpoint could not be held, if it could not.
	Unheld error
	past   *Past
	tree   *nilfs.Tree
}

// Recall resolves a moment, pins its checkpoint and, unless it is the present, holds that.
func (p *Past) Recall(ctx context.Context, at when.When, now time.Time) (r Recollection, err error) {
	r.past = p
	// In one step, so that the cleaner cannot thin out what has been found.
	err = p.Guard(ctx, func() (err error) {
		if r.Answer, err = at.Resolve(p.History(), now); err == nil {
			r.tree, err = p.Pin(r.No)
		}
		return err
	})
	if err == nil && !at.IsPresent() {
		r.Unheld = p.holdRead(ctx, r.No)
	}
	return r, err
}

// Tree gives the checkpoint's files, to be read inside the Past's Guard.
func (r Recollection) Tree() *nilfs.Tree { return r.tree }

// Volume is Past.Volume.
func (r Recollection) Volume() *nilfs.Volume { return r.past.Volume() }

// Do is Past.Do for this checkpoint.
func (r Recollection) Do(ctx context.Context, step func(*nilfs.Tree) error) error {
	return r.past.Guard(ctx, func() error { return step(r.tree) })
}

// Resolve syncs the volume and resolves a moment. A mount of one checkpoint reveals no other.
func (v *Volume) Resolve(ctx context.Context, at when.When, now time.Time) (a when.Answer, err error) {
	if v.checkpoint != 0 {
		a, err = at.Resolve(v.Control, now)
		a.Between = "" // what came after it cannot be seen from here
		return a, err
	}
	if _, err := v.Sync(); err != nil && at.IsPresent() {
		return a, err
	}
	image, err := v.locks()
	if err != nil {
		return a, err
	}
	if !v.writable {
		_ = Image(image.path).Sync() // it may be mounted elsewhere, which a reader may have no right to reach
	}
	// Unlike a Past, a reader opens even if the newest checkpoint is damaged.
	r, err := openReader(ctx, image.path, nilfs.Options{})
	if err != nil {
		return a, err
	}
	err = r.do(ctx, func() (err error) {
		a, err = at.Resolve((&Past{reader: r}).History(), now)
		return err
	})
	return a, errors.Join(err, r.Close())
}
