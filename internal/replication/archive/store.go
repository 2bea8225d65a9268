package archive

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
)

// errConflict means that an object is not as a conditional write expects it.
var errConflict = errors.New("it has changed")

// Version tells one content of an object from any other. The empty one stands for no object.
type Version string

// Store holds the objects of one archive. Any request may be lost, or take effect although it fails.
type Store interface {
	// Get fails with fs.ErrNotExist.
	Get(ctx context.Context, name string) ([]byte, Version, error)
	Put(ctx context.Context, name string, data []byte) error
	// Replace is Put, but fails with errConflict unless the object has that version.
	Replace(ctx context.Context, name string, data []byte, old Version) (Version, error)
	// Delete succeeds if there is no such object.
	Delete(ctx context.Context, name string) error
	// List gives the names in a directory, with that and a slash before each.
	List(ctx context.Context, dir string) ([]string, error)
}

// Tree is a Store with others in its directories.
type Tree interface {
	Store
	Sub(dir string) Tree
	Dirs(ctx context.Context) ([]string, error)
}

// checkConditions makes sure that the store can keep a second writer out.
func checkConditions(ctx context.Context, s Store, name string) error {
	first, err := s.Replace(ctx, name, []byte(rand.Text()), "")
	if err == nil {
		_, err = s.Replace(ctx, name, []byte(rand.Text()), first)
	}
	for _, stale := range []Version{first, ""} {
		if err != nil {
			break
		}
		if _, err = s.Replace(ctx, name, []byte(rand.Text()), stale); err == nil {
			err = fmt.Errorf("%w: the store ignores conditional writes, so it could not keep two writers apart", errRefused)
		} else if errors.Is(err, errConflict) {
			err = nil
		}
	}
	return errors.Join(err, s.Delete(ctx, name))
}
