package snapshotter

import (
	"context"
	"errors"
	"fmt"

	"github.com/nilfs-csi/nilfs-csi/internal/target"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// What is read in one step, between which the source's cleaner may run.
const (
	stepBytes   = 1 << 20
	stepEntries = 128
)

// copyCheckpoint fills a freshly formatted image with one checkpoint of
// another, and leaves no other state in it.
func copyCheckpoint(ctx context.Context, source string, no nilfs.CheckpointNo, destination string) error {
	past, err := target.OpenPast(ctx, source, no)
	if err != nil {
		return err
	}
	defer past.Close()
	image, err := nilfs.OpenImage(destination, nilfs.ReadWrite)
	if err != nil {
		return err
	}
	v, err := nilfs.Open(image, nilfs.Options{Manual: true})
	if err != nil {
		return errors.Join(err, image.Close())
	}
	c := copier{past, v.Present(), make([]byte, stepBytes), map[nilfs.Ino]linked{}, map[nilfs.Ino]bool{}}
	if err = c.root(ctx); err == nil {
		err = forgetHistory(v)
	}
	if err != nil {
		v.Abort()
		return errors.Join(err, image.Close())
	}
	return errors.Join(v.Close(), image.Close())
}

func forgetHistory(v *nilfs.Volume) error {
	newest, err := v.Sync()
	if err != nil {
		return err
	}
	var older []nilfs.CheckpointNo
	for no := nilfs.CheckpointNo(1); no < newest; no++ {
		older = append(older, no)
	}
	return v.DeleteCheckpoints(older)
}

type copier struct {
	from *target.Past
	to   *nilfs.Tree
	buf  []byte
	// links holds only the files of which some names are still to come.
	links map[nilfs.Ino]linked
	// above holds the directories being copied, to catch a damaged tree's cycle.
	above map[nilfs.Ino]bool
}

type linked struct {
	copy    nilfs.Ino
	missing uint32
}

type child struct {
	name   string
	attr   nilfs.Attr
	target string
}

func (c *copier) root(ctx context.Context) error {
	var a nilfs.Attr
	err := c.from.Do(ctx, func(t *nilfs.Tree) (err error) {
		a, err = t.Stat(nilfs.RootIno)
		return err
	})
	if err == nil {
		err = c.directory(ctx, nilfs.RootIno, nilfs.RootIno)
	}
	if err != nil {
		return err
	}
	return c.setAttr(nilfs.RootIno, a)
}

func (c *copier) directory(ctx context.Context, from, to nilfs.Ino) error {
	if c.above[from] {
		return ondisk.Corruptf("directory %d contains itself", from)
	}
	c.above[from] = true
	defer delete(c.above, from)
	for pos := int64(0); ; {
		var children []child
		err := c.from.Do(ctx, func(t *nilfs.Tree) (err error) {
			children, pos, err = readChildren(t, from, pos)
			return err
		})
		if err != nil || len(children) == 0 {
			return err
		}
		for _, ch := range children {
			if err := c.child(ctx, to, ch); err != nil {
				return fmt.Errorf("%q: %w", ch.name, err)
			}
		}
	}
}

func readChildren(t *nilfs.Tree, dir nilfs.Ino, pos int64) (children []child, next int64, err error) {
	for e, err := range t.ReadDir(dir, pos) {
		if err != nil {
			return nil, 0, err
		}
		if next = e.Next; e.Name == "." || e.Name == ".." {
			continue
		}
		ch := child{name: e.Name}
		if ch.attr, err = t.Stat(e.Ino); err == nil && ch.attr.Mode.Type() == ondisk.ModeSymlink {
			ch.target, err = t.ReadLink(e.Ino)
		}
		if err != nil {
			return nil, 0, fmt.Errorf("%q: %w", e.Name, err)
		}
		if children = append(children, ch); len(children) == stepEntries {
			break
		}
	}
	return children, next, nil
}

func (c *copier) child(ctx context.Context, dir nilfs.Ino, ch child) error {
	a := ch.attr
	if l, ok := c.links[a.Ino]; ok {
		if _, err := c.to.Link(dir, ch.name, l.copy); err != nil {
			return err
		}
		return c.named(l, a)
	}
	made, err := c.to.Create(dir, ch.name, nilfs.NewFile{Mode: a.Mode, UID: a.UID, GID: a.GID, Device: a.Device, Target: ch.target})
	if err != nil {
		return err
	}
	names := a.Links
	switch a.Mode.Type() {
	case ondisk.ModeDir:
		names, err = 1, c.directory(ctx, a.Ino, made.Ino)
	case ondisk.ModeRegular:
		err = c.data(ctx, a, made.Ino)
	}
	if err != nil {
		return err
	}
	return c.named(linked{made.Ino, names}, a)
}

// named counts one more name of a file. Each changes its ctime.
func (c *copier) named(l linked, a nilfs.Attr) error {
	if l.missing > 1 {
		c.links[a.Ino] = linked{l.copy, l.missing - 1}
	} else {
		delete(c.links, a.Ino)
	}
	return c.setAttr(l.copy, a)
}

func (c *copier) data(ctx context.Context, a nilfs.Attr, to nilfs.Ino) error {
	for off, end := int64(0), int64(0); off < a.Size; {
		n := 0
		err := c.from.Do(ctx, func(t *nilfs.Tree) (err error) {
			if off == end {
				if off, end, err = t.NextData(a.Ino, off); err != nil {
					return err
				}
			}
			n, err = t.ReadAt(a.Ino, c.buf[:min(end-off, stepBytes)], off)
			return err
		})
		if err != nil || n == 0 {
			return err
		}
		if _, err := c.to.WriteAt(to, c.buf[:n], off); err != nil {
			return err
		}
		off += int64(n)
	}
	return nil
}

func (c *copier) setAttr(ino nilfs.Ino, a nilfs.Attr) error {
	perm := a.Mode & ondisk.ModePerm
	change := nilfs.AttrChange{Perm: &perm, UID: &a.UID, GID: &a.GID, Flags: &a.Flags, MTime: &a.MTime, CTime: &a.CTime}
	if a.Mode.Type() == ondisk.ModeRegular {
		change.Size = &a.Size
	}
	_, err := c.to.SetAttr(ino, change)
	return err
}
