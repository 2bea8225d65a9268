package check

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/xattr"
)

// storeFaults has the engine read the store of extended attributes of some checkpoints,
// since that is ordinary files. It is for a volume that is otherwise sound.
func storeFaults(ctx context.Context, dev nilfs.Device, trees []nilfs.CheckpointNo, report func(nilfs.CheckpointNo, error)) error {
	v, err := nilfs.Open(dev, nilfs.Options{ReadOnly: true, NoRecovery: true})
	if err != nil {
		return err
	}
	defer v.Abort()
	for _, no := range trees {
		t, err := v.Glance(no)
		if err == nil {
			err = t.CheckStore()
		}
		if errors.Is(err, nilfs.ErrCorrupt) {
			report(no, err)
		} else if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

// checkStores only notes a fault in the past, which nothing can mend.
func (c *checker) checkStores(dev nilfs.Device) error {
	if c.faults > 0 || len(c.stores) == 0 {
		return nil
	}
	return storeFaults(c.ctx, dev, c.stores, func(no nilfs.CheckpointNo, fault error) {
		if no == c.head.Checkpoint {
			c.problem(&subject{checkpoint: no}, "%v", fault)
		} else {
			c.note(&subject{checkpoint: no}, "%v", fault)
		}
	})
}

func repairStore(ctx context.Context, dev nilfs.Device, o *Outcome, options []Option) error {
	for _, loss := range o.Losses {
		all := Finding{Checkpoint: loss.Checkpoint, Path: "/", Message: "the extended attributes and ACLs of any file may be missing or wrong"}
		if strings.HasPrefix(loss.Path, "/"+xattr.DirName) && !slices.Contains(o.Losses, all) {
			o.Losses = append(o.Losses, all)
		}
	}
	if !slices.Contains(o.after.stores, o.After.Newest) {
		if o.after.strayStore == nil {
			return nil
		}
		if err := renameStore(dev, o.after.strayStore); err != nil {
			return err
		}
		o.Repairs = append(o.Repairs, o.after.strayStore.finding("it is the store of extended attributes, and has its name back"))
		after, err := run(ctx, dev, options)
		if err != nil {
			return err
		}
		o.After = &after.report
	}
	var found []Finding
	err := storeFaults(ctx, dev, []nilfs.CheckpointNo{o.After.Newest}, func(no nilfs.CheckpointNo, fault error) {
		found = append(found, (&subject{checkpoint: no}).finding("%v", fault))
	})
	if err != nil || found == nil {
		return err
	}
	o.Before.Problems = append(o.Before.Problems, found...)
	v, err := nilfs.Open(dev, nilfs.Options{Manual: true})
	if err != nil {
		return err
	}
	lost, err := v.Present().RebuildStore()
	if err := errors.Join(err, v.Close()); err != nil {
		return err
	}
	o.Repairs = append(o.Repairs, Finding{Message: "the store of extended attributes was rebuilt"})
	for _, ino := range lost {
		if ino == 0 {
			o.Losses = append(o.Losses, Finding{Message: "the extended attributes and ACLs of all files"})
		} else {
			o.Losses = append(o.Losses, Finding{Ino: ino, Message: "its extended attributes and ACLs"})
		}
	}
	o.After, err = Run(ctx, dev, options...)
	return err
}

func renameStore(dev nilfs.Device, stray *subject) error {
	v, err := nilfs.Open(dev, nilfs.Options{Manual: true})
	if err != nil {
		return err
	}
	return errors.Join(v.Present().Rename(stray.parent.ino, stray.name, nilfs.RootIno, xattr.DirName, false), v.Close())
}
