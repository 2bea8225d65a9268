package export

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// maxNamed is how many files an error names.
const maxNamed = 5

// NameDamage adds to an error about a damaged log which files have data there.
// Any other error comes back as it is.
func NameDamage(ctx context.Context, src Source, err error) error {
	damage, ok := errors.AsType[*nilfs.ChecksumError](err)
	if !ok {
		return err
	}
	names := Names(ctx, src, damage.Files[:min(len(damage.Files), maxNamed)])
	if len(names) == 0 {
		return fmt.Errorf("%w: it holds metadata, which fsck --repair can check and mend", err)
	}
	return fmt.Errorf("%w: it holds data of %q", err, names)
}

// Names gives one path of each of some files, as far as it can find them.
func Names(ctx context.Context, src Source, files []nilfs.Ino) (names []string) {
	missing, seen := map[nilfs.Ino]bool{}, map[nilfs.Ino]bool{}
	for _, ino := range files {
		missing[ino] = true
	}
	for dirs := []file{{".", nilfs.Attr{Ino: nilfs.RootIno}}}; len(dirs) > 0 && len(missing) > 0; dirs = dirs[1:] {
		for pos, more := int64(0), true; more; {
			var children []file
			err := src.Do(ctx, func(t *nilfs.Tree) (err error) {
				children, pos, err = list(t, dirs[0], pos)
				return err
			})
			more = err == nil && len(children) == stepEntries
			for _, child := range children {
				if missing[child.Ino] {
					names = append(names, child.name)
					delete(missing, child.Ino)
				}
				if child.Mode.Type() == ondisk.ModeDir && !seen[child.Ino] {
					dirs, seen[child.Ino] = append(dirs, child), true
				}
			}
		}
	}
	slices.Sort(names)
	return names
}
