package history

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/export"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// stepEntries is how many names are read while the cleaner has to wait.
const stepEntries = 1024

// List gives a directory's files at some moment, by name. For any other path it gives that file, under the name ".".
func (open Reader) List(ctx context.Context, at when.When, name string) (files []kubectlapi.File, err error) {
	now := time.Now().UTC()
	err = open.read(ctx, at.IsPresent(), func(past *volume.Past) error {
		src, err := recall(ctx, past, at, now)
		if err == nil {
			files, err = list(ctx, src, name)
		}
		return err
	})
	return files, err
}

func list(ctx context.Context, src export.Source, name string) (files []kubectlapi.File, _ error) {
	add := func(t *nilfs.Tree, name string, a nilfs.Attr) (err error) {
		f := kubectlapi.File{
			Name: diff.Path(name), Type: diff.TypeOf(a.Mode), Size: a.Size, Modified: a.MTime.UTC(), Mode: fmt.Sprintf("%04o", uint32(a.Mode&ondisk.ModePerm)), UID: a.UID, GID: a.GID,
		}
		var target string
		switch f.Type {
		case diff.Directory:
			f.Size = 0
		case diff.Symlink:
			target, err = t.ReadLink(a.Ino)
		}
		f.Target = diff.Path(target)
		files = append(files, f)
		return err
	}
	var dir nilfs.Attr
	err := src.Do(ctx, func(t *nilfs.Tree) (err error) {
		if dir, err = t.Resolve(path.Clean("/" + name)[1:]); err == nil && dir.Mode.Type() != ondisk.ModeDir {
			return add(t, ".", dir)
		}
		return err
	})
	for pos, more := int64(0), dir.Mode.Type() == ondisk.ModeDir; err == nil && more; {
		err = src.Do(ctx, func(t *nilfs.Tree) error {
			end := len(files) + stepEntries
			for e, err := range t.ReadDir(dir.Ino, pos) {
				if err != nil {
					return err
				} else if strings.Contains(e.Name, "/") {
					return ondisk.Corruptf("the name %q holds a slash", e.Name)
				} else if pos = e.Next; e.Name == "." || e.Name == ".." {
					continue
				}
				a, err := t.Stat(e.Ino)
				if err == nil {
					err = add(t, e.Name, a)
				}
				if err != nil || len(files) == end {
					return err
				}
			}
			more = false
			return nil
		})
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%q: %w; %s", name, err, export.RootHint)
	} else if err != nil {
		return nil, fmt.Errorf("%q: %w", name, err)
	}
	slices.SortFunc(files, func(a, b kubectlapi.File) int { return cmp.Compare(a.Name, b.Name) })
	return files, nil
}
