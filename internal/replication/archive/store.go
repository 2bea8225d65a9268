package archive

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"strings"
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

// OpenStore takes s3://BUCKET/PREFIX or file:///DIR. It makes no request. For a bucket,
// getenv gives the usual AWS_ variables.
func OpenStore(location string, getenv func(string) string) (Store, error) {
	u, err := url.Parse(location)
	switch {
	case err != nil || u.Scheme == "" || u.Opaque != "":
	case u.User != nil:
		return nil, errors.New("the archive's URL must hold no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	case strings.ContainsAny(location, "?#"):
		return nil, errors.New("the archive's URL must have no ? or #: set AWS_ENDPOINT_URL and AWS_REGION")
	case u.Scheme == "s3" && u.Host != "":
		return openBucket(u.Host, strings.Trim(u.Path, "/"), getenv)
	case u.Scheme == "file" && u.Host == "" && filepath.IsAbs(u.Path):
		return directory(u.Path), nil
	}
	return nil, errors.New("an archive's URL is s3://BUCKET/PREFIX or file:///DIR")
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
