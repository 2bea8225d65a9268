package kubectlapi

import (
	"archive/tar"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"path"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
)

// Caller is the client's side of the API.
type Caller interface {
	// Open starts an operation. Reading its reply fails unless that is whole.
	Open(ctx context.Context, op Operation, claim string, q Query) (io.ReadCloser, error)
}

// Reply writes what CallAll reads, unless there is an error in its place.
func Reply[T any](out *json.Encoder, err error, items ...T) error {
	for i := 0; err == nil && i < len(items); i++ {
		err = out.Encode(items[i])
	}
	return err
}

// CallAll performs an operation that replies with a T on each line.
func CallAll[T any](ctx context.Context, c Caller, op Operation, claim string, q Query) ([]T, error) {
	reply, err := c.Open(ctx, op, claim, q)
	if err != nil {
		return nil, err
	}
	defer reply.Close()
	all := []T{}
	for lines := json.NewDecoder(reply); ; {
		var item T
		if err := lines.Decode(&item); errors.Is(err, io.EOF) {
			return all, nil
		} else if err != nil {
			return nil, err
		}
		all = append(all, item)
	}
}

// Call performs an operation that replies with one T.
func Call[T any](ctx context.Context, c Caller, op Operation, claim string, q Query) (none T, _ error) {
	all, err := CallAll[T](ctx, c, op, claim, q)
	if err != nil {
		return none, err
	}
	if len(all) != 1 {
		return none, fmt.Errorf("the reply to %s has %d parts", op, len(all))
	}
	return all[0], nil
}

// OpenFile gives the contents of the regular file that a query names. Reading fails unless all of it arrives.
func OpenFile(ctx context.Context, c Caller, claim string, q Query) (io.ReadCloser, error) {
	reply, err := c.Open(ctx, OpExport, claim, q)
	if err != nil {
		return nil, err
	}
	archive := tar.NewReader(reply)
	h, err := archive.Next()
	switch name := path.Clean(q.Path); {
	case err != nil && !errors.Is(err, io.EOF):
	case err == nil && h.Typeflag == tar.TypeReg && path.Clean(h.Name) == name:
		return struct {
			io.Reader
			io.Closer
		}{io.MultiReader(archive, drained{reply}), reply}, nil
	case err == nil && h.Typeflag == tar.TypeSymlink && path.Clean(h.Name) == name:
		err = fmt.Errorf("%q is a symbolic link to %q", name, h.Linkname)
	case name == "." || err == nil && h.Typeflag == tar.TypeDir:
		err = fmt.Errorf("%q is a directory", name)
	default:
		err = fmt.Errorf("%q is not a regular file", name)
	}
	return nil, errors.Join(err, reply.Close())
}

// drained gives no data, and only the error, if any, with which a reply ends.
type drained struct{ reply io.Reader }

func (d drained) Read([]byte) (int, error) {
	if _, err := io.Copy(io.Discard, d.reply); err != nil {
		return 0, err
	}
	return 0, io.EOF
}

// Portable gives a WHEN, as it was typed in the zone of now, in a form that means the
// same in a Query. An age stays one, so that this machine's clock plays no part.
func Portable(typed string, now time.Time) (string, error) {
	if _, err := when.Parse(typed, nil); err == nil {
		return typed, nil
	}
	w, err := when.Parse(typed, now.Location())
	if err != nil {
		return "", err
	}
	t, ok := w.Moment(now)
	if !ok {
		return "", errors.New("the clocks change at that time today; add an offset such as +02:00")
	}
	return t.Format(time.RFC3339Nano), nil
}
