package pool

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

// ErrMustCopy means that a volume cannot share its source's blocks.
var ErrMustCopy = errors.New("it cannot share its source's blocks")

// fileSystem gives the magic number of the pool's file system, or 0.
func (p *Pool) fileSystem() uint32 {
	var st unix.Statfs_t
	if unix.Statfs(p.dir, &st) != nil {
		return 0
	}
	return uint32(st.Type)
}

// MayClone reports whether Clone is worth trying for a new volume.
func (p *Pool) MayClone(v Volume) bool {
	kind := p.fileSystem()
	return kind == unix.XFS_SUPER_MAGIC || kind == unix.BTRFS_SUPER_MAGIC && v.Settings.Thin
}

// Clone is Create for a volume whose image begins as a reflink of another's. It has only the
// checkpoint of the reference that withSource gives to its argument, and holds meanwhile.
// Whatever fails in that argument is ErrMustCopy.
func (p *Pool) Clone(ctx context.Context, v Volume, withSource func(key ids.Key, clone func(Ref) error) error) (Volume, error) {
	made, err := p.create(v, func(v *Volume, image string) error {
		return withSource(v.Key, func(r Ref) error {
			if err := p.clone(ctx, *v, volume.Image(image), r); err != nil {
				return fmt.Errorf("%w: %v", ErrMustCopy, err) //nolint:errorlint // the copy will say what is wrong
			}
			return nil
		})
	})
	if err == nil {
		select {
		case p.cloned <- struct{}{}:
		default:
		}
	}
	return made, err
}

func (p *Pool) clone(ctx context.Context, v Volume, image volume.Image, r Ref) error {
	source, err := p.Stored(r.Volume)
	if err != nil {
		return err
	}
	due, size, err := p.planClone(v, source)
	if err != nil {
		return err
	}
	f, err := os.OpenFile(string(image), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	// From the instant of the reflink, a write to either image needs a new block.
	reserved := !v.Settings.Thin || !source.Settings.Thin
	b := ballast(filepath.Join(filepath.Dir(string(image)), ballastFile))
	if reserved {
		err = b.create(size+unshareSlack, p.enlarge(false))
	} else if err = p.enlarge(true)(f, 0, size); err == nil {
		err = f.Truncate(0)
	}
	if err != nil {
		return err
	}
	if err := reflink(f, p.Image(source.Key)); err != nil {
		return err
	}
	if err := image.Detach(ctx, r.Checkpoint, due); err != nil || !reserved {
		return err
	}
	if err := p.View().allocating(func() error { return b.fit(f, !v.Settings.Thin) }); err != nil || v.Settings.Thin {
		return err
	}
	return image.ReserveRedo(v.Settings.redoSize(v.Size), p.enlarge(false))
}

// planClone gives the size that a clone is entitled to, and the one that it starts with.
// What its source has beyond the first becomes its loan.
func (p *Pool) planClone(v, source Volume) (due, size int64, _ error) {
	sb, size, err := p.Image(source.Key).Superblock()
	if err != nil {
		return 0, 0, err
	}
	lending, err := p.View().Lending()
	if err != nil {
		return 0, 0, err
	}
	g := sb.Geometry()
	due = v.Settings.ImageSize(v.Size, g)
	switch asked := v.Settings.BlocksPerSegment; {
	case !source.Settings.Thin && p.fileSystem() != unix.XFS_SUPER_MAGIC:
		return 0, 0, errors.New("only XFS can give a thick volume its own blocks back")
	case g.BlockSize != v.Settings.BlockSize || asked != 0 && asked != g.BlocksPerSegment:
		return 0, 0, errors.New("the source has blocks or segments of another size")
	case size-due > min(v.LoanLimit(), lending.Spare):
		return 0, 0, errors.New("the source is larger by more than the clone can borrow")
	case len(p.View().Status(source.Key).Damaged) > 0 || !p.View().Damage(source.Key).Time.IsZero():
		return 0, 0, errors.New("damage has been found in the source, and only a copy checks what it reads")
	}
	return due, max(size, due), nil
}

// reflink gives an empty file the blocks of an image, as they are at one instant.
func reflink(f *os.File, image volume.Image) error {
	source, err := os.Open(string(image))
	if err != nil {
		return err
	}
	defer source.Close()
	return os.NewSyscallError("reflink", unix.IoctlFileClone(int(f.Fd()), int(source.Fd())))
}
