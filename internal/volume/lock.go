package volume

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/keylock"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// calls serialises the calls that this process makes about each volume.
var calls keylock.Set[Image]

// Lock waits until no other call of this process is working on the volume,
// which need not exist. It also guards the volume's records in a pool.
func (i Image) Lock(ctx context.Context) (unlock func(), err error) { return calls.Lock(ctx, i) }

// WaitUnlocked waits until nobody has the image mounted or open for writing,
// and fails with nilfs.ErrLocked if that takes longer than patience.
func (i Image) WaitUnlocked(ctx context.Context, patience time.Duration) error {
	return awaitFlock(ctx, string(i), patience)
}

// LockStart takes the lock that a FUSE server inherits, and keeps until it has
// mounted the image or failed. It is on the image's directory.
func (i Image) LockStart() (Flock, error) {
	return flock(context.Background(), filepath.Dir(string(i)), mount.Grace)
}

// AwaitStart waits until no FUSE server is about to mount the image. One that a
// killed process started would else mount behind the back of the next.
func (i Image) AwaitStart(ctx context.Context, patience time.Duration) error {
	return awaitFlock(ctx, filepath.Dir(string(i)), patience)
}

// Flock is an open file with an exclusive flock.
type Flock struct{ File *os.File }

// Unlock does not rely on closing, since a child between fork and exec shares the file.
func (l Flock) Unlock() error {
	return errors.Join(unix.Flock(int(l.File.Fd()), unix.LOCK_UN), l.File.Close())
}

func flock(ctx context.Context, path string, patience time.Duration) (Flock, error) {
	f, err := os.Open(path)
	if err != nil {
		return Flock{}, err
	}
	err = mount.Retry(ctx, patience, unix.EWOULDBLOCK, func() error { return unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) })
	if errors.Is(err, unix.EWOULDBLOCK) {
		err = fmt.Errorf("%s is %w", path, nilfs.ErrLocked)
	}
	if err != nil {
		return Flock{}, errors.Join(err, f.Close())
	}
	return Flock{f}, nil
}

func awaitFlock(ctx context.Context, path string, patience time.Duration) error {
	l, err := flock(ctx, path, patience)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return l.Unlock()
}
